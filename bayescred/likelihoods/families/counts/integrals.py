"""A count model's integrals over one part of a book, for a batch of parameter draws."""

import threading
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bayescred.likelihoods.families.counts.histories import CountHistories
from bayescred.likelihoods.families.counts.marginal_kernel import LANES, SUMS, Slopes, marginal
from bayescred.likelihoods.families.counts.posterior_kernel import (
    MOMENTS,
    QUANTILES,
    SAMPLES,
    Request,
    Scratch,
    posterior,
)
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import LAWS, SMALLEST_VARIANCE, law_of
from bayescred.likelihoods.families.family import EffectMoments
from bayescred.numerics import quadrature

Noise = Literal["poisson", "nb", "saturated"]

_VALUE = quadrature.Accuracy(1.0, 1e-6, second_moment=False)
# A gradient at a small variance is a difference of near-equal terms.
_GRADIENT = quadrature.Accuracy(0.8, 1e-13, second_moment=False)
# Quantiles interpolate between nodes, so they need a finer grid.
_ACCURACY = {
    MOMENTS: quadrature.Accuracy(0.9, 1e-8, second_moment=True),
    QUANTILES: quadrature.Accuracy(0.5, 1e-7, second_moment=True),
    SAMPLES: quadrature.Accuracy(0.5, 1e-7, second_moment=False),
}
_TABLE_MARGIN = 12  # how far the table runs past the largest log mean: room for a large effect
_HEAVY_TABLE_MARGIN = 33  # the same for a power tail's moments, whose grid runs that far
_TABLE_END = 60.0  # a log mean that no real book reaches
_UNIFORM_RANGE = (1e-9, 1 - 1e-7)  # the grid holds no more of either tail
_scratch = threading.local()


class Variances(NamedTuple):
    """By draw; or slopes in their logs, by draw and history."""

    shared: np.ndarray
    overdispersion: np.ndarray
    saturated: np.ndarray

    @property
    def total_overdispersion(self) -> np.ndarray:
        """k in Var(N | mean) = mean + k mean^2."""
        return self.overdispersion + self.saturated + self.overdispersion * self.saturated


class Integrals(NamedTuple):
    """The log of each history's integral over theta: draws by histories. The slopes are empty
    unless they were asked for."""

    value: np.ndarray
    by_log_rate: np.ndarray  # draws by patterns, summed over the histories and their copies
    by_log_variance: Variances


class _Tables(NamedTuple):
    """A row for each draw and claim count, and a column for each log mean."""

    value: np.ndarray | None
    by_overdispersion: np.ndarray = np.empty((0, 0))
    by_saturated: np.ndarray = np.empty((0, 0))


def _workspace(rows: int, lanes: int) -> quadrature.Workspace:
    work: quadrature.Workspace | None = getattr(_scratch, "work", None)
    if work is None or len(work.m) < rows + quadrature.TERMS_PER_LOG or work.m.shape[1] != lanes:
        work = _scratch.work = quadrature.workspace(rows, lanes)
    return work


@dataclass(frozen=True)
class CountIntegrals:
    """By quadrature, which serves every law and every kind of noise."""

    effect: str | None
    noise: Noise

    @property
    def _kind(self) -> int:
        return quadrature.LOGARITHMIC if self.noise == "nb" else quadrature.LINEAR

    def _settings(self, variances: Variances) -> np.ndarray:
        out = np.zeros(len(variances.shared), quadrature.SETTINGS)
        if self.effect:
            spread = np.maximum(variances.shared, SMALLEST_VARIANCE)
            law = LAWS[self.effect]
            density, slopes = law.log_density(spread), law.slopes(spread)
            for name in quadrature.DENSITY:
                out[name], out[f"{name}_slope"] = getattr(density, name), getattr(slopes, name)
        out["spread"] = variances.shared
        out["alpha"] = np.maximum(variances.overdispersion, SMALLEST_VARIANCE)
        return out

    def _tables(
        self,
        part: CountHistories,
        log_rate: np.ndarray,
        variances: Variances,
        slopes: bool,
        margin: float = _TABLE_MARGIN,
    ) -> _Tables:
        """With a saturated effect, a row's own integral depends only on its count and its mean.
        Tabulate it (and its two derivatives) once, as an NB with a gamma effect on one row."""
        if self.noise != "saturated":
            return _Tables(None)
        largest_mean = np.exp(log_rate.max(initial=-np.inf)) * part.offset.max(initial=0)
        end = np.log(max(largest_mean, part.levels[-1] + 1)) + margin
        end = end if 0 < end < _TABLE_END else _TABLE_END
        grid = np.arange(quadrature.TABLE_START, end, quadrature.TABLE_STEP)
        single = CountHistories.of_single_rows(
            np.tile(np.exp(grid), len(part.levels)), np.repeat(part.levels, len(grid))
        )
        # The two variances enter alike. The smaller has the shorter tail, so integrate over it;
        # then the rows' constant, which is in terms of the larger, needs no change.
        smaller, larger = np.sort([variances.overdispersion, variances.saturated], axis=0)
        found = CountIntegrals(law_of(ClosedForm.POISSON_GAMMA), "nb").integrate(
            single, np.zeros((len(larger), 1)), Variances(smaller, larger, larger), slopes
        )
        layers = [found.value]
        if slopes:
            layers += [found.by_log_variance.overdispersion, found.by_log_variance.shared]
        return _Tables(*(layer.reshape(-1, len(grid)) for layer in layers))

    def integrate(
        self, part: CountHistories, log_rate: np.ndarray, variances: Variances, gradient: bool
    ) -> Integrals:
        """Under the saturated model, the slope called `overdispersion` is that of the larger of
        its two variances."""
        draws, patterns = log_rate.shape
        value = np.empty((draws, len(part)))
        by_rate = np.zeros((draws, patterns if gradient else 0))
        by_variance = Variances(*np.zeros((3, draws, len(part) if gradient else 0)))
        tables = self._tables(part, log_rate, variances, gradient)
        slopes = Slopes(
            by_rate,
            *by_variance,
            copies=part.copies,
            sums=quadrature.aligned((1,), SUMS),
            overdispersion_table=tables.by_overdispersion,
            saturated_table=tables.by_saturated,
        )
        marginal(
            self._kind,
            part.kernel_rows,
            np.ascontiguousarray(log_rate),
            np.empty(patterns),
            self._settings(variances),
            tables.value,
            _GRADIENT if gradient else _VALUE,
            _workspace(part.longest, LANES),
            value,
            slopes,
        )
        return Integrals(value, by_rate, by_variance)

    def _posterior(
        self,
        task: int,
        part: CountHistories,
        rate: np.ndarray,
        variances: Variances,
        users: np.ndarray | None = None,
        given: np.ndarray | None = None,
        probs: tuple[float, ...] = (),
    ) -> Request:
        draws = len(rate)
        assert draws <= quadrature.MOST_LANES
        given = np.empty((0, 0)) if given is None else np.ascontiguousarray(given)
        mean, variance = np.empty((2, len(part) * (task != SAMPLES), draws))
        request = Request(
            task=task,
            users=np.zeros(1, dtype=np.int64) if users is None else users,
            given=given,
            probs=np.array(probs, dtype=float),
            mean=mean,
            variance=variance,
            out=np.empty((len(given), len(probs) or draws)),
        )
        largest = np.log(rate.max(initial=1e-300))
        heavy = self.effect and LAWS[self.effect].has_power_tail and task != SAMPLES
        margin = _HEAVY_TABLE_MARGIN if heavy else _TABLE_MARGIN
        table = self._tables(part, largest, variances, False, margin).value
        posterior(
            self._kind,
            part.kernel_rows,
            np.ascontiguousarray(rate.T),
            self._settings(variances),
            table,
            _ACCURACY[task],
            _workspace(part.longest, draws),
            Scratch(
                quadrature.aligned((quadrature.NODES, draws)), np.empty(draws), np.zeros(draws)
            ),
            request,
        )
        if task != SAMPLES and self.effect:  # the prior has them exactly
            new_risk = np.diff(part.start) == 0
            mean[new_risk], variance[new_risk] = 1.0, LAWS[self.effect].variance(variances.shared)
        if np.isnan(variance).any() or not all(np.isfinite(a).all() for a in (mean, request.out)):
            raise FloatingPointError(
                "The shared effect cannot be integrated at variances up to "
                f"{np.max(variances, axis=1)}. The fit is degenerate: check the exposures, or use "
                "a tighter prior."
            )
        return request

    def moments(
        self, part: CountHistories, rate: np.ndarray, variances: Variances
    ) -> EffectMoments:
        """Histories by draws."""
        found = self._posterior(MOMENTS, part, rate, variances)
        return EffectMoments(found.mean, found.variance)

    def quantiles(
        self,
        part: CountHistories,
        rate: np.ndarray,
        variances: Variances,
        users: np.ndarray,
        new_rate: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, EffectMoments]:
        """For each row of `new_rate`, quantiles of rate times effect, mixed over the draws; and
        the moments. History h serves rows users[h] to users[h + 1] - 1."""
        found = self._posterior(QUANTILES, part, rate, variances, users, np.log(new_rate), probs)
        return np.exp(found.out), EffectMoments(found.mean, found.variance)

    def sample(
        self,
        part: CountHistories,
        rate: np.ndarray,
        variances: Variances,
        users: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """One effect for each user of each history: users by draws."""
        uniforms = rng.uniform(*_UNIFORM_RANGE, (users[-1], len(rate)))
        return np.exp(self._posterior(SAMPLES, part, rate, variances, users, uniforms).out)
