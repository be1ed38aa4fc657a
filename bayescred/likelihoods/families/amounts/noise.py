"""Amounts whose variance is a power of their mean: their draws and their deviance."""

import numpy as np
from scipy import special

_LARGEST_POISSON_MEAN = 1e18  # NumPy's limit, which a vague prior can reach
_SMALLEST_COST = np.finfo(float).tiny  # a gamma of tiny shape would round to zero
_SMALLEST_SQUARED_CV = 1e-9


def draw_amounts(
    mean: np.ndarray,
    dispersion: np.ndarray | float,
    power: np.ndarray | float,
    rng: np.random.Generator,
    widening: float = 1.0,
) -> np.ndarray:
    """With variance widening * dispersion * mean^power: a scaled Poisson for a power of 1, a gamma
    for 2, and in between a Poisson number of gamma claims. There `widening` changes the spread of
    the claims' sizes, and not their number, which the rows at zero have fixed."""
    if np.all(power == 2) or np.all(power == 1):
        dispersion = dispersion * widening
    if np.all(power == 2):
        return np.maximum(rng.gamma(1 / dispersion, dispersion * mean), _SMALLEST_COST)
    expected = mean ** (2 - power) / (dispersion * (2 - power))
    claims = rng.poisson(np.minimum(expected, _LARGEST_POISSON_MEAN))
    if np.all(power == 1):
        return claims * dispersion
    size = dispersion * (2 - power) * mean ** (power - 1)
    squared_cv = np.maximum(widening / (2 - power) - 1, _SMALLEST_SQUARED_CV)
    return rng.gamma(claims / squared_cv, size * squared_cv)


def tweedie_deviance(actual: np.ndarray, premium: np.ndarray, power: float) -> np.ndarray:
    """At unit weight. It is infinite for a premium that is infinite or not above zero."""
    usable = (premium > 0) & (premium < np.inf)
    mean = np.where(usable, premium, 1)
    if power == 1:
        half = special.kl_div(actual, mean)
    elif power == 2:
        half = actual / mean - 1 - np.log(actual / mean)
    else:
        half = (actual ** (2 - power) / (2 - power) - actual * mean ** (1 - power)) / (1 - power)
        half += mean ** (2 - power) / (2 - power)
    return np.where(usable, 2 * half, np.inf)
