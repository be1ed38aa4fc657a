"""The result of a classical estimator, and the draws from its sampling distribution."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks
from bayescred.errors import (
    ApproximationWarning,
    BayescredWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    warn,
)
from bayescred.likelihoods.base import Estimate, Rater
from bayescred.likelihoods.estimating.glm import Pooled
from bayescred.likelihoods.findings import Note
from bayescred.likelihoods.labelled import tree
from bayescred.numerics.running.cluster import Client, map_tasks
from bayescred.results.audit.premiums import warn_if_unusable
from bayescred.results.core import fitted_of
from bayescred.results.facts import Facts
from bayescred.results.result import Result


@dataclass(frozen=True)
class Sampling:
    origin: str
    default_draws: int
    draw: Callable[[int, np.random.Generator, Client | None], np.ndarray]  # takes a count first

    def __reduce__(self) -> tuple[Callable[[bytes], "Sampling"], tuple[bytes]]:
        """`draw` is a closure, which the standard pickle cannot take."""
        return _unpickled, (cloudpickle.dumps((self.origin, self.default_draws, self.draw)),)


def _unpickled(pickled: bytes) -> Sampling:
    return Sampling(*cloudpickle.loads(pickled))


def asymptotic(
    to_structures: Callable[[np.ndarray], np.ndarray], size: int, origin: str
) -> Sampling:
    def draw(count: int, rng: np.random.Generator, client: Client | None) -> np.ndarray:
        normals = rng.standard_normal((count, size))
        if size and count > 2 * size:  # with exact moments, the draws' s.d. is the standard error
            normals -= normals.mean(axis=0)
            root = np.linalg.cholesky(normals.T @ normals / (count - 1))
            normals = np.linalg.solve(root, normals.T).T
        with np.errstate(over="ignore"):
            return to_structures(normals)

    return Sampling(origin, 4000, draw)


_STREAM_SIZE = 125  # a random stream takes the memory of about this many numbers
_NINETY_WIDTH = 3.29  # of a normal law's 90% interval, in s.d.
_TRIES, _FEW_FAILURES = 20, 0.01  # for one replicate, and as a share of them all


def replicate[T: (float, np.ndarray)](
    job: Callable[[np.random.Generator], T],
    count: int,
    rng: np.random.Generator,
    client: Client | None,
) -> list[T]:
    """`job` with `count` independent streams, which are the same wherever it runs. A simulated
    book that cannot be fitted is replaced by another."""

    def one(stream: np.random.Generator) -> tuple[T, int]:
        for failures in range(_TRIES):
            with suppress(np.linalg.LinAlgError, DataError), np.errstate(all="ignore"):
                if np.isfinite(found := job(stream)).all():
                    return found, failures
        raise DataError(
            "Hardly any book that is simulated from this fit can be fitted again, so there is no "
            "bootstrap. Merge thin rating levels, or use a larger book."
        )

    def several(streams: list[np.random.Generator]) -> list[tuple[T, int]]:
        with warnings.catch_warnings():
            # A replicate on the boundary is part of the distribution, not news.
            warnings.simplefilter("ignore", BayescredWarning)
            return [one(stream) for stream in streams]

    checks.room(count, _STREAM_SIZE, "The bootstrap", "Use fewer replicates.")
    streams = rng.spawn(count)
    batches = [streams[first : first + 20] for first in range(0, count, 20)]
    done = [found for batch in map_tasks(several, batches, client) for found in batch]
    if (failed := sum(failures for _, failures in done)) > _FEW_FAILURES * count:
        warn(
            f"{failed:,} of the bootstrap's {count + failed:,} simulated books could not be fitted "
            "and were replaced, so it understates the uncertainty. Merge thin rating levels, or "
            "use a larger book.",
            ApproximationWarning,
        )
    return [found for found, _ in done]


def bootstrap(refit: Callable[[np.random.Generator], np.ndarray]) -> Sampling:
    return Sampling("parametric bootstrap", 400, lambda *args: np.array(replicate(refit, *args)))


def with_unknown_rates(
    rater: Rater, structure: np.ndarray, book: Pooled, rng: np.random.Generator
) -> np.ndarray:
    """A replicate, moved at random where the book has no claims. A level with none gets none in
    any simulated book either, so its coefficient would look well known."""
    moved = structure.copy()
    normals = rng.standard_normal(book.axes.flat.shape[1:])
    moved[rater.layout.columns["beta"]] += book.axes.unknown(normals)
    return moved


class ClassicalResult(Result):
    """A point estimate, with everything a `Result` offers.

    Premium intervals treat the structural parameters as known. The draws in `.idata` are made on
    first use, and come from the estimator's sampling distribution: they are not a posterior.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> result.converged
    True
    >>> error = result.standard_errors["shared_var"]
    """

    _ESTIMATED = True

    def __init__(
        self,
        rater: Rater,
        structures: np.ndarray,
        facts: Facts,
        idata: xr.DataTree | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        super().__init__(rater, structures, facts, idata)
        self._sampling = sampling

    @property
    def idata(self) -> xr.DataTree:
        if self._idata is None:
            self._idata = self.resample()
        return self._idata

    def resample(
        self, draws: int | None = None, *, seed: int = 0, client: Client | None = None
    ) -> xr.DataTree:
        """Fresh draws from the sampling distribution.

        Parameters
        ----------
        draws
            How many random draws to make.
        seed
            The same seed gives the same random draws.
        client
            A Dask client, to spread a bootstrap's refits.
        """
        if self._sampling is None:
            raise TypeError("A loaded result keeps the draws it was saved with, in .idata.")
        count = self._sampling.default_draws if draws is None else draws
        checks.at_least("draws", count, 4)
        checks.room(count, self._rater.layout.size + 1, "Resampling", "Use fewer draws.")
        structures = self._sampling.draw(count, np.random.default_rng(seed), client)
        origin = f"sampling distribution ({self._sampling.origin}), not a posterior"
        shape = (4, count // 4) if count % 4 == 0 else (1, count)
        layout = self._rater.layout
        return tree(layout.named(structures), shape, layout.coords, layout.dims, origin)

    def _interval(self, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """At the edge of a range all the draws lie to one side, so it reaches to the estimate."""
        lower, upper = super()._interval(prob)
        return np.fmin(lower, self._estimates.values), np.fmax(upper, self._estimates.values)

    @property
    def converged(self) -> bool:
        """False if an iteration stopped short; closed forms are always True."""
        return self._facts.converged

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, constants included."""
        if self._facts.loglik is None:
            raise AttributeError(f"{self._facts.method} does not maximise a likelihood.")
        return self._facts.loglik

    @property
    def standard_errors(self) -> pd.Series:
        """The s.d. of each parameter's sampling distribution. Where a few wild replicates would
        swamp a bootstrap's, it comes from the width of the 90% interval."""
        return self.summary()["std_error"]

    def _spread(self, draws: np.ndarray) -> np.ndarray:
        """A few replicates at an edge can make an s.d. wider than the whole 90% interval. It is
        then that of a normal law with the same interval."""
        sd, (lower, upper) = super()._spread(draws), np.quantile(draws, [0.05, 0.95], axis=(1, 2))
        if "bootstrap" not in self._posterior.attrs["draws_from"]:
            return sd
        return np.where((upper > lower) & (sd > upper - lower), (upper - lower) / _NINETY_WIDTH, sd)

    def _details(self) -> dict[str, str]:
        out = {"Log-likelihood": f"{self.loglik:,.3f}"} if self._facts.loglik is not None else {}
        return out | {"Intervals": self.idata["posterior"].attrs["draws_from"]}


def classical_result[R: ClassicalResult](
    kind: type[R],
    facts: Facts,
    rater: Rater,
    structures: np.ndarray,
    sampling: Sampling,
    boundary: Sequence[str] = (),
) -> R:
    """Warn of an estimate that is on a boundary or did not converge, and keep that in its notes."""
    harmless = [own.zero_note for own in rater.layout.stored.values() if own.dispensable]
    for text in boundary:
        warn(text, BoundaryWarning)
        facts.notes.append(Note("harmless bound" if text in harmless else "bound", text))
    if not facts.converged:
        text = f"{facts.method} did not converge, so its premiums may be wrong. Simplify the model."
        warn(text, ConvergenceWarning)
        facts.notes.append(Note("convergence", text))
    facts.converged = bool(facts.converged)
    result = kind(rater, np.atleast_2d(structures), facts, sampling=sampling)
    warn_if_unusable(fitted_of(result))
    return result


def result_of_estimate(
    method: str, rater: Rater, found: Estimate, origin: str = "asymptotic"
) -> ClassicalResult:
    return estimated(ClassicalResult, Facts(method), rater, found, origin)


def estimated[R: ClassicalResult](
    kind: type[R], facts: Facts, rater: Rater, found: Estimate, origin: str = "asymptotic"
) -> R:
    facts.converged, facts.loglik = found.converged, float(found.loglik)
    facts.notes += [Note("caution", text) for text in found.cautions]
    sampling = asymptotic(found.sampling, found.dimension, origin)
    return classical_result(kind, facts, rater, found.structures, sampling, found.boundary)
