"""Quantiles of mixtures, as rows by probs. Each row of an argument mixes its columns equally."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.numerics.compiling import kernel
from bayescred.numerics.quadrature import past_linear
from bayescred.numerics.roots import Local, RootSearch, solve
from bayescred.numerics.vector_math import exp

_LARGE_SHAPE = 200.0  # past it the series is long, and Temme's expansion is good to 1e-8
_NEGLIGIBLE = 1e-17
_TERMS_AT_ONCE = 8  # of the series, for one division


def normal_mixture_quantiles(
    mean: np.ndarray, sd: np.ndarray, probs: Sequence[float]
) -> np.ndarray:
    def quantile(prob: float) -> np.ndarray:
        def measure(at: np.ndarray, rows: np.ndarray) -> Local[np.ndarray]:
            z = (at[:, None] - mean[rows]) / sd[rows]
            density = np.exp(-z * z / 2) / (sd[rows] * np.sqrt(2 * np.pi))
            below, slope = special.ndtr(z), -density * z / sd[rows]
            return Local(below.mean(axis=1) - prob, density.mean(axis=1), slope.mean(axis=1))

        own = mean + special.ndtri(prob) * sd
        low, high = own.min(axis=1), own.max(axis=1)
        return solve(measure, RootSearch(own.mean(axis=1), low, high), 1e-9 * (high - low))

    return np.column_stack([quantile(prob) for prob in probs])


class _Gammas(NamedTuple):
    """Rows by columns."""

    log_mean: np.ndarray
    shape: np.ndarray
    log_peak: np.ndarray  # of the density of the log


@kernel
def _measure_gammas(
    gammas: _Gammas, at: np.ndarray, rows: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Each row's distribution function at exp(`at`), and its first two derivatives in `at`.

    It works on a row's columns side by side, which is several times as fast as SciPy's `gammainc`.
    """
    x, term, total, density, fall = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    columns = len(x)
    for place in range(len(rows)):
        row, guess = rows[place], at[place]
        log_mean, shape, log_peak = gammas.log_mean[row], gammas.shape[row], gammas.log_peak[row]
        for i in range(columns):
            ratio = exp(guess - log_mean[i])
            fall[i] = past_linear(guess - log_mean[i], ratio)
            density[i] = exp(log_peak[i] - shape[i] * fall[i])
            x[i] = shape[i] * ratio if density[i] > _NEGLIGIBLE else 0.0
        for i in range(columns):
            is_summed = (shape[i] <= _LARGE_SHAPE) & (density[i] > _NEGLIGIBLE)
            total[i] = term[i] = density[i] / shape[i] if is_summed else 0.0
        # The series in x^n / ((shape + 1) ... (shape + n)).
        summed, unfinished = 0.0, columns
        while unfinished:
            unfinished = 0
            for i in range(columns):
                numerator, denominator, power = 0.0, 1.0, term[i]
                for n in range(1, _TERMS_AT_ONCE + 1):
                    power *= x[i]
                    numerator = numerator * (shape[i] + (summed + n)) + power
                    denominator *= shape[i] + (summed + n)
                inverse = 1 / denominator
                total[i] += numerator * inverse
                term[i] = power * inverse
                unfinished += term[i] > _NEGLIGIBLE * total[i]
            summed += _TERMS_AT_ONCE
        below = rise = bend = 0.0
        for i in range(columns):
            if density[i] <= _NEGLIGIBLE:
                below += guess > log_mean[i]
                continue
            rise += density[i]
            bend += density[i] * (shape[i] - x[i])
            below += total[i]
            if shape[i] > _LARGE_SHAPE:  # Temme's uniform expansion, to its second term
                eta = math.copysign(math.sqrt(2 * fall[i]), guess - log_mean[i])
                first = -1 / 3 + eta * (1 / 12 + eta * (-2 / 135 + eta * (1 / 864 + eta / 2835)))
                second = -1 / 540 + eta * (-1 / 288 + eta / 378)
                height = density[i] / (shape[i] - 1 / 12)  # which takes out Stirling's correction
                below += math.erfc(-eta * math.sqrt(shape[i] / 2)) / 2
                below -= height * (first + second / shape[i])
        out[0, place] = below / columns
        out[1, place] = rise / columns
        out[2, place] = bend / columns


def gamma_mixture_quantiles(
    mean: np.ndarray, shape: np.ndarray, probs: Sequence[float]
) -> np.ndarray:
    """Solved for the log, from the one gamma that has the mixture's mean and variance."""
    overall, shape = mean.mean(axis=1, keepdims=True), np.ascontiguousarray(shape)
    relative = np.ascontiguousarray(mean / overall)
    spread = ((relative**2 / shape).mean(axis=1) + relative.var(axis=1))[:, None]
    of_one_gamma = special.gammaincinv(1 / spread, probs) * spread
    if mean.shape[1] == 1:
        return overall * of_one_gamma
    log_shape = np.log(shape)
    log_peak = np.where(  # by Stirling's series where the exact form cancels
        shape > 1e4,
        (log_shape - np.log(2 * np.pi)) / 2 - 1 / (12 * shape),
        shape * (log_shape - 1) - special.gammaln(shape),
    )
    with np.errstate(divide="ignore"):
        gammas, starts = _Gammas(np.log(relative), shape, log_peak), np.log(of_one_gamma)
    scratch = np.empty((5, mean.shape[1]))
    tolerance = 1e-2 / np.sqrt(shape.max(axis=1, initial=1))  # of the narrowest column's s.d.

    def log_quantile(prob: float, start: np.ndarray) -> np.ndarray:
        def measure(at: np.ndarray, rows: np.ndarray) -> Local[np.ndarray]:
            below, density, slope = out = np.empty((3, len(rows)))
            _measure_gammas(gammas, at, rows, scratch, out)
            return Local(below - prob, density, slope)

        low, high = np.full(len(mean), -700.0), np.full(len(mean), -np.log1p(-prob))  # by Markov
        return solve(measure, RootSearch(np.clip(start, low, high), low, high), tolerance)

    return overall * np.exp(np.column_stack(list(map(log_quantile, probs, starts.T))))
