"""The part of a Tweedie density that does not depend on its mean (Dunn and Smyth, 2005).

For y > 0 it is the sum over the number of claims j of

    exp(j z - lgamma(j + 1) - lgamma(j alpha)) / y,    alpha = (2 - power) / (power - 1).

The terms are log-concave in j, so they are summed outwards from the largest. Where they span many
j, every few are enough: the sum is then a trapezoid rule.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.numerics.compiling import inline, kernel
from bayescred.numerics.vector_math import exp

_TABULATED = 512  # claim counts whose gamma functions are found once for all the rows
_STRIDE = 0.6  # in standard deviations of j; the rule's error is then below 1e-9
_NEGLIGIBLE = -27.0  # the log of a term, over the largest
_MOST_CLAIMS = 1e12  # past it, rounding swamps the terms' differences
_ASYMPTOTIC = 8.0  # digamma's series is good to 1e-11 from here


class Series(NamedTuple):
    """By row."""

    value: np.ndarray
    by_log_dispersion: np.ndarray
    by_power: np.ndarray


@inline
def _digamma(x: float) -> float:
    out = 0.0
    while x < _ASYMPTOTIC:
        out -= 1 / x
        x += 1
    r = 1 / (x * x)
    return out + math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))


@inline
def _gammas(j: float, alpha: float, logs: np.ndarray, slopes: np.ndarray) -> tuple[float, float]:
    """lgamma(j + 1) + lgamma(j alpha), and its slope in alpha."""
    if j <= len(logs):
        return logs[np.uint64(j - 1)], slopes[np.uint64(j - 1)]
    return math.lgamma(j + 1) + math.lgamma(j * alpha), j * _digamma(j * alpha)


@kernel
def _sum_terms(
    z: np.ndarray,
    peak: np.ndarray,
    alpha: float,
    logs: np.ndarray,
    slopes: np.ndarray,
    log_sum: np.ndarray,
    mean_claims: np.ndarray,
    mean_slope: np.ndarray,
) -> None:
    for row in range(len(z)):
        if not (peak[row] < _MOST_CLAIMS and abs(z[row]) < np.inf):
            log_sum[row] = mean_claims[row] = mean_slope[row] = np.nan
            continue
        centre = max(1.0, np.floor(peak[row] + 0.5))
        stride = max(1.0, np.floor(_STRIDE * np.sqrt(centre / (1 + alpha))))
        at_centre, slope = _gammas(centre, alpha, logs, slopes)
        mass, claims = 1.0, centre
        for step in (stride, -stride):
            j = centre + step
            while j >= 1:
                own, own_slope = _gammas(j, alpha, logs, slopes)
                log_term = (j - centre) * z[row] - (own - at_centre)
                if not log_term > _NEGLIGIBLE:
                    break
                term = exp(log_term)
                mass += term
                claims += term * j
                slope += term * own_slope
                j += step
        log_sum[row] = centre * z[row] - at_centre + math.log(mass * stride)
        mean_claims[row], mean_slope[row] = claims / mass, slope / mass


def series(log_y: np.ndarray, log_dispersion: np.ndarray, power: float) -> Series:
    """`log_dispersion` is each row's own, after dividing by its weight."""
    if not 1 < power < 2:
        return Series(*np.full((3, len(log_y)), np.nan))
    above, below = power - 1, 2 - power
    alpha = below / above
    log_ratio = log_y - log_dispersion - np.log(above)
    z = alpha * log_ratio - log_dispersion - np.log(below)
    peak = np.exp(below * log_y - log_dispersion) / below
    j = np.arange(1.0, np.fmin(_TABULATED, 2 * peak.max(initial=0) + 40))
    logs = special.gammaln(j + 1) + special.gammaln(j * alpha)
    log_sum, claims, by_alpha = np.empty((3, len(z)))
    _sum_terms(z, peak, alpha, logs, j * special.digamma(j * alpha), log_sum, claims, by_alpha)
    by_power = (by_alpha - claims * log_ratio) / above**2 + claims * (1 / below - alpha / above)
    return Series(log_sum - log_y, -claims / above, by_power)
