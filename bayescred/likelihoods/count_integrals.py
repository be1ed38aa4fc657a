"""One count model's integrals over one part of a book, for a batch of parameter draws.

`variances` has a row per draw: shared_var, overdispersion, saturated_var.
"""

import threading
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayescred.likelihoods import quadrature
from bayescred.likelihoods.effects import LAWS, SMALLEST_VARIANCE, rising
from bayescred.likelihoods.histories import Histories
from bayescred.likelihoods.marginal_kernel import LANES, marginal
from bayescred.likelihoods.posterior_kernel import MOMENTS, QUANTILES, SAMPLES, posterior

Noise = Literal["poisson", "nb", "saturated"]
_KINDS = {
    "poisson": quadrature.POISSON,
    "nb": quadrature.NEGATIVE_BINOMIAL,
    "saturated": quadrature.TABULATED,
}
# Step factor, smallest weight kept, whether moments are wanted. A gradient at a small variance is a
# difference of near-equal terms, and quantiles interpolate between nodes, so both need more.
_VALUE, _GRADIENT = (1.0, 1e-6, 0.0), (0.8, 1e-13, 0.0)
_ACCURACY = {MOMENTS: (0.9, 1e-8, 1.0), QUANTILES: (0.5, 1e-7, 1.0), SAMPLES: (0.5, 1e-7, 0.0)}
_NO_TABLE = np.zeros((1, 3, 1, 8))
_scratch = threading.local()


def _workspace(rows: int, lanes: int) -> tuple[np.ndarray, ...]:
    work = getattr(_scratch, "work", None)
    if work is None or len(work[0]) < rows + quadrature.GROUP or work[0].shape[1] != lanes:
        work = _scratch.work = quadrature.workspace(rows, lanes)
    return work


@dataclass(frozen=True)
class CountIntegrals:
    effect: str | None
    noise: Noise

    def _parameters(self, variances: np.ndarray, floor: float = 0.0) -> np.ndarray:
        out = np.zeros((quadrature.PARAMETERS, len(variances)))
        shared = np.maximum(variances[:, 0], SMALLEST_VARIANCE)
        if self.effect:
            for row, values in enumerate(LAWS[self.effect].coefficients(shared)):
                out[row] = values
        out[quadrature.VARIANCE] = np.maximum(variances[:, 0], floor)
        out[quadrature.ALPHA] = np.maximum(variances[:, 1], SMALLEST_VARIANCE)
        out[quadrature.SIZE] = 1 / out[quadrature.ALPHA]
        return out

    def _tables(
        self, part: Histories, top: float, variances: np.ndarray, slopes: bool
    ) -> np.ndarray:
        """With a saturated effect, a row's own integral depends only on its count and its mean.
        Tabulate it (and its two derivatives) once, as an NB with a gamma effect on one row."""
        if self.noise != "saturated":
            return _NO_TABLE
        top = min(np.log(max(top * part.offset.max(initial=0), part.levels[-1] + 1)) + 12, 60.0)
        grid = np.arange(quadrature.TABLE_START, top if top > 0 else 60.0, quadrature.TABLE_STEP)
        single = Histories.of_single_rows(
            np.tile(np.exp(grid), len(part.levels)), np.repeat(part.levels, len(grid))
        )
        # The two variances enter alike. The smaller has the shorter tail, so integrate over it;
        # then the kernel's constant, which is in terms of the larger, needs no change.
        pair = np.sort(variances[:, 1:], axis=1)
        value, _, by_variance = CountIntegrals("gamma", "nb")._integrals(
            single, np.zeros((len(pair), 1)), pair[:, [0, 1, 1]], slopes
        )
        layers = [value, by_variance[:, 1], by_variance[:, 0]] if slopes else [value]
        return np.stack(layers, axis=1).reshape(len(pair), len(layers), len(part.levels), len(grid))

    def _integrals(
        self, part: Histories, log_rate: np.ndarray, variances: np.ndarray, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        draws, patterns = log_rate.shape
        value = np.empty((draws, len(part)))
        by_rate = np.zeros((draws, patterns if gradient else 0))
        by_variance = np.zeros((draws, 3, len(part) if gradient else 0))
        top = np.exp(log_rate.max(initial=-np.inf)) if self.noise == "saturated" else 0.0
        tables = self._tables(part, top, variances, gradient)
        marginal(
            _KINDS[self.noise],
            part.arrays,
            part.copies,
            np.ascontiguousarray(log_rate),
            np.empty(patterns),
            self._parameters(variances),
            tables,
            _GRADIENT if gradient else _VALUE,
            _workspace(part.longest, LANES),
            value,
            by_rate,
            by_variance,
        )
        return value, by_rate, by_variance

    def _row_constants(
        self, part: Histories, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return rising(part.levels, variances[:, 1:].max(axis=1, keepdims=True))

    def pointwise(self, part: Histories, log_rate: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Each history's log-likelihood: draws by histories."""
        value = self._integrals(part, log_rate, variances, False)[0] + part.constants
        value += log_rate @ part.by_design(part.claims).T
        if self.noise != "poisson":
            value += self._row_constants(part, variances)[0] @ part.level_counts.T
        return value

    def total(
        self, part: Histories, log_rate: np.ndarray, variances: np.ndarray, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood, and if asked its derivatives in the log rates and log variances."""
        value = log_rate @ part.design_claims + part.constants @ part.copies
        each, by_rate, by_variance = self._integrals(part, log_rate, variances, gradient)
        value += each @ part.copies
        if gradient:
            by_rate, by_variance = by_rate + part.design_claims, by_variance @ part.copies
        if self.noise != "poisson":
            constant, slope = self._row_constants(part, variances)
            value += constant @ part.level_rows
            if gradient:
                by_variance[:, 1] += slope @ part.level_rows
                swapped = variances[:, 2] > variances[:, 1]
                by_variance[swapped] = by_variance[swapped][:, [0, 2, 1]]
        return value, by_rate, by_variance

    def _posterior(
        self,
        task: int,
        part: Histories,
        rate: np.ndarray,
        variances: np.ndarray,
        users: np.ndarray | None = None,
        given: np.ndarray | None = None,
        probs: tuple[float, ...] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        given = np.empty((0, 0)) if given is None else np.ascontiguousarray(given)
        moments = np.empty((2, len(part) * (task != SAMPLES), len(variances)))
        out = np.empty((len(given), len(probs) or len(variances)))
        tables = self._tables(part, rate.max(initial=0), variances, False)[:, 0]
        posterior(
            _KINDS[self.noise],
            task,
            part.arrays,
            np.ascontiguousarray(rate.T),
            self._parameters(variances, SMALLEST_VARIANCE),
            np.ascontiguousarray(tables).reshape(-1, tables.shape[-1]),
            _ACCURACY[task],
            _workspace(part.longest, len(variances)),
            np.zeros(1, dtype=np.int64) if users is None else users,
            given,
            np.array(probs, dtype=float),
            moments,
            out,
        )
        if not (np.isfinite(moments).all() and np.isfinite(out).all()):
            raise FloatingPointError(
                "The shared effect cannot be integrated at variances up to "
                f"{variances.max(axis=0)}. The fit is degenerate: check the exposures, or use a "
                "tighter prior."
            )
        return moments, out

    def moments(self, part: Histories, rate: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The effect's conditional mean and variance: 2 by histories by draws."""
        return self._posterior(MOMENTS, part, rate, variances)[0]

    def quantiles(
        self,
        part: Histories,
        rate: np.ndarray,
        variances: np.ndarray,
        users: np.ndarray,
        new_rates: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The moments; and for each row of `new_rates`, quantiles of rate times effect, mixed over
        the draws."""
        given = np.log(new_rates)
        moments, logs = self._posterior(QUANTILES, part, rate, variances, users, given, probs)
        return moments, np.exp(logs)

    def sample(
        self,
        part: Histories,
        rate: np.ndarray,
        variances: np.ndarray,
        users: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """One effect for each user of each history: users by draws."""
        uniforms = rng.uniform(1e-9, 1 - 1e-7, (users[-1], len(variances)))
        return np.exp(self._posterior(SAMPLES, part, rate, variances, users, uniforms)[1])
