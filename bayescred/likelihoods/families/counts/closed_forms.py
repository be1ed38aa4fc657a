"""The count models that need no quadrature, and so are spared its long compile."""

from typing import NamedTuple

import numpy as np

from bayescred.likelihoods.families.counts.histories import CountHistories, KernelRows
from bayescred.likelihoods.families.counts.integrals import (
    CountIntegrals,
    Integrals,
    Noise,
    Variances,
)
from bayescred.likelihoods.families.counts.interpolated import InterpolatedPoisson
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import SMALLEST_VARIANCE, law_of, rising
from bayescred.likelihoods.families.family import EffectMoments
from bayescred.numerics.compiling import kernel
from bayescred.numerics.mixtures import gamma_mixture_quantiles
from bayescred.numerics.running.threads import slices
from bayescred.numerics.vector_math import exp, log1p

_CACHED_CELLS = 30_000  # draws times rows at once, so that NumPy's temporaries stay in cache


class NoSharedEffect(CountIntegrals):
    """A GLM's rows are independent. Poisson is the NB at an overdispersion too small to matter."""

    def integrate(
        self, part: CountHistories, log_rate: np.ndarray, variances: Variances, gradient: bool
    ) -> Integrals:
        value = np.empty((len(log_rate), len(part)))
        by_rate = np.zeros((len(log_rate), part.patterns * gradient))
        by_variance = Variances(*np.zeros((3, len(log_rate), len(part) * gradient)))
        for draws in slices(len(log_rate), _CACHED_CELLS // (len(part.response) + 1)):
            alpha = np.maximum(variances.overdispersion[draws, None], SMALLEST_VARIANCE)
            odds = np.exp(log_rate[draws]).take(part.pattern, axis=1) * part.offset * alpha
            logs, size = np.log1p(odds), part.response + 1 / alpha
            value[draws] = -(part.row_sums @ (size * logs).T).T
            if gradient:
                pull = size * odds / (1 + odds)
                by_rate[draws] = [-part.pattern_totals(own) for own in pull]
                by_variance.overdispersion[draws] = (part.row_sums @ (logs / alpha - pull).T).T
        return Integrals(value, by_rate, by_variance)


class _Conjugate(NamedTuple):
    """What the kernel fills. The slopes have no columns unless they are wanted."""

    value: np.ndarray  # draws by histories, as is the next
    by_shared: np.ndarray
    by_log_rate: np.ndarray  # draws by patterns
    rate: np.ndarray  # scratch, by pattern
    expected: np.ndarray  # scratch, by history, as is the next
    pull: np.ndarray


@kernel
def _poisson_gamma(
    rows: KernelRows,
    totals: np.ndarray,
    copies: np.ndarray,
    log_rate: np.ndarray,
    shared_var: np.ndarray,
    out: _Conjugate,
) -> None:
    """-(N + 1/v) log(1 + v L), for a history with N claims where L were expected."""
    start, pattern, offset = rows.start, rows.pattern, rows.offset
    rate, expected, pull = out.rate, out.expected, out.pull
    for draw in range(len(log_rate)):
        v, value, by_shared = shared_var[draw], out.value[draw], out.by_shared[draw]
        by_log_rate = out.by_log_rate[draw]
        for j in range(len(rate)):
            rate[j] = exp(log_rate[draw, j])
        for h in range(len(value)):
            total = 0.0
            for r in range(np.uint64(start[h]), np.uint64(start[h + 1])):
                total += rate[np.uint64(pattern[r])] * offset[r]
            expected[h] = total
        for h in range(len(value)):
            value[h] = -(totals[h] + 1 / v) * log1p(v * expected[h])
        for h in range(len(by_shared)):
            effect = (1 + v * totals[h]) / (1 + v * expected[h])  # its mean, given the history
            by_shared[h] = -value[h] / (1 + v * totals[h]) - effect * expected[h]
            pull[h] = effect * copies[h]
        for h in range(len(by_shared)):
            for r in range(np.uint64(start[h]), np.uint64(start[h + 1])):
                by_log_rate[np.uint64(pattern[r])] -= pull[h] * offset[r]
        for j in range(len(by_log_rate)):
            by_log_rate[j] *= rate[j]


class PoissonGamma(CountIntegrals):
    """The conjugate case: the effect given N claims and mean L is Gamma(a + N, a + L)."""

    def integrate(
        self, part: CountHistories, log_rate: np.ndarray, variances: Variances, gradient: bool
    ) -> Integrals:
        shared_var, draws = np.maximum(variances.shared, SMALLEST_VARIANCE), len(log_rate)
        out = _Conjugate(
            value=np.empty((draws, len(part))),
            by_shared=np.empty((draws, len(part) * gradient)),
            by_log_rate=np.zeros((draws, part.patterns * gradient)),
            rate=np.empty(part.patterns),
            expected=np.empty(len(part)),
            pull=np.empty(len(part)),
        )
        log_rate = np.ascontiguousarray(log_rate)
        _poisson_gamma(part.kernel_rows, part.totals, part.copies, log_rate, shared_var, out)
        totals, level = part.total_levels
        constant, slope = rising(totals, shared_var[:, None])
        value, by_shared = out.value, out.by_shared
        value += constant.take(level, axis=1)
        if gradient:
            by_shared += slope.take(level, axis=1)
        nothing = np.zeros(by_shared.shape)
        return Integrals(value, out.by_log_rate, Variances(by_shared, nothing, nothing))

    def _shape_and_rate(
        self, part: CountHistories, rate: np.ndarray, variances: Variances
    ) -> tuple[np.ndarray, np.ndarray]:
        a = 1 / np.maximum(variances.shared, SMALLEST_VARIANCE)
        return a + part.totals[:, None], a + part.offsets @ rate.T

    def moments(
        self, part: CountHistories, rate: np.ndarray, variances: Variances
    ) -> EffectMoments:
        shape, decay = self._shape_and_rate(part, rate, variances)
        return EffectMoments(shape / decay, shape / decay**2)

    def quantiles(
        self,
        part: CountHistories,
        rate: np.ndarray,
        variances: Variances,
        users: np.ndarray,
        new_rate: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, EffectMoments]:
        moments = self.moments(part, rate, variances)
        history = np.repeat(np.arange(len(part)), np.diff(users))
        mean, variance = moments.mean[history], moments.variance[history]
        return gamma_mixture_quantiles(new_rate * mean, mean**2 / variance, probs), moments

    def sample(
        self,
        part: CountHistories,
        rate: np.ndarray,
        variances: Variances,
        users: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        shape, decay = self._shape_and_rate(part, rate, variances)
        history = np.repeat(np.arange(len(part)), np.diff(users))
        return rng.gamma(shape[history]) / decay[history]


def integrals_for(effect: str | None, noise: Noise) -> CountIntegrals:
    if effect is None and noise != "saturated":
        return NoSharedEffect(effect, noise)
    if noise == "poisson":
        is_conjugate = effect == law_of(ClosedForm.POISSON_GAMMA)
        return (PoissonGamma if is_conjugate else InterpolatedPoisson)(effect, noise)
    return CountIntegrals(effect, noise)
