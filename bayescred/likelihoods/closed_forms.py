"""The count models that need no quadrature, and so are spared its long compile."""

from typing import Any

import numpy as np

from bayescred.likelihoods.count_integrals import CountIntegrals, Noise
from bayescred.likelihoods.effects import SMALLEST_VARIANCE, rising
from bayescred.likelihoods.histories import Histories
from bayescred.likelihoods.mixtures import gamma_mixture_quantile
from bayescred.likelihoods.threads import slices
from bayescred.likelihoods.vector_math import exp, kernel, log1p


class NoSharedEffect(CountIntegrals):
    """A GLM's rows are independent. Poisson is the NB at an overdispersion too small to matter."""

    def _integrals(
        self, part: Histories, log_rate: np.ndarray, variances: np.ndarray, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value = np.empty((len(log_rate), len(part)))
        by_rate = np.zeros((len(log_rate), log_rate.shape[1] * gradient))
        by_variance = np.zeros((len(log_rate), 3, len(part) * gradient))
        for draws in slices(len(log_rate), 30_000 // (len(part.claims) + 1)):
            alpha = np.maximum(variances[draws, 1:2], SMALLEST_VARIANCE)
            odds = np.exp(log_rate[draws]).take(part.pattern, axis=1) * part.offset * alpha
            logs, size = np.log1p(odds), part.claims + 1 / alpha
            value[draws] = -(part.row_sums @ (size * logs).T).T
            if gradient:
                pull = size * odds / (1 + odds)
                weighted = pull * part.copies[part.owner]
                by_rate[draws] = [-np.bincount(part.pattern, w, len(part.design)) for w in weighted]
                by_variance[draws, 1] = (part.row_sums @ (logs / alpha - pull).T).T
        return value, by_rate, by_variance


@kernel
def _poisson_gamma(
    book: Any,
    totals: Any,
    log_rate: Any,
    rate: Any,
    shared_var: Any,
    value: Any,
    expected: Any,
) -> None:
    """The conjugate case: -(N + 1/v) log(1 + v L), and each history's expected claims L."""
    start, pattern, offset = book[0], book[1], book[2]
    for draw in range(value.shape[0]):
        v, own, out = shared_var[draw], expected[draw], value[draw]
        for j in range(len(rate)):
            rate[j] = exp(log_rate[draw, j])
        for h in range(len(own)):
            total = 0.0
            for r in range(np.uint64(start[h]), np.uint64(start[h + 1])):
                total += rate[np.uint64(pattern[r])] * offset[r]
            own[h] = total
        for h in range(len(own)):
            out[h] = -(totals[h] + 1 / v) * log1p(v * own[h])


class PoissonGamma(CountIntegrals):
    """The conjugate case: the effect given N claims and mean L is Gamma(a + N, a + L)."""

    def _integrals(
        self, part: Histories, log_rate: np.ndarray, variances: np.ndarray, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        v = np.maximum(variances[:, :1], SMALLEST_VARIANCE)
        value, expected = np.empty((2, len(v), len(part)))
        log_rate, scratch = np.ascontiguousarray(log_rate), np.empty(log_rate.shape[1])
        _poisson_gamma(part.arrays, part.totals, log_rate, scratch, v[:, 0], value, expected)
        totals, level = part.total_levels
        constant, slope = rising(totals, v)
        value += constant.take(level, axis=1)
        if not gradient:
            return value, np.empty(0), np.empty(0)
        mean = (1 + v * part.totals) / (1 + v * expected)
        by_variance = np.zeros((len(v), 3, len(part)))
        by_variance[:, 0] = slope[:, level] + np.log1p(v * expected) / v - mean * expected
        return value, -np.exp(log_rate) * ((mean * part.copies) @ part.exposures), by_variance

    def _gamma(
        self, part: Histories, rate: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        a = 1 / np.maximum(variances[:, 0], SMALLEST_VARIANCE)
        return a + part.totals[:, None], a + part.exposures @ rate.T

    def moments(self, part: Histories, rate: np.ndarray, variances: np.ndarray) -> np.ndarray:
        shape, scale = self._gamma(part, rate, variances)
        return np.stack([shape / scale, shape / scale**2])

    def quantiles(
        self,
        part: Histories,
        rate: np.ndarray,
        variances: np.ndarray,
        users: np.ndarray,
        new_rates: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, np.ndarray]:
        moments = self.moments(part, rate, variances)
        history = np.repeat(np.arange(len(part)), np.diff(users))
        mean, variance = moments[:, history]
        ends = [gamma_mixture_quantile(new_rates * mean, mean**2 / variance, p) for p in probs]
        return moments, np.column_stack(ends)

    def sample(
        self,
        part: Histories,
        rate: np.ndarray,
        variances: np.ndarray,
        users: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        shape, scale = (np.repeat(a, np.diff(users), 0) for a in self._gamma(part, rate, variances))
        return rng.gamma(shape) / scale


def integrals_for(effect: str | None, noise: Noise) -> CountIntegrals:
    if effect is None and noise != "saturated":
        return NoSharedEffect(effect, noise)
    conjugate = (effect, noise) == ("gamma", "poisson")
    return (PoissonGamma if conjugate else CountIntegrals)(effect, noise)
