"""The laws of a risk's own effect, theta. Each has mean 1, and one parameter: its *spread*."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.likelihoods.parameters import (
    LOGNORMAL_VARIANCE,
    ROOT_HALF_NORMAL,
    VARIANCE,
    Derived,
    Parameter,
)

SMALLEST_VARIANCE = 1e-14  # stands in for zero, where a formula divides by the variance
_STIRLING_SHAPE = 100  # above this shape the exact forms cancel, and Stirling's series is exact

SHARED_VAR = Parameter(
    "shared_var",
    "variance between risks",
    constraint=VARIANCE,
    prior=ROOT_HALF_NORMAL,
    start=0.7,
    at_zero="shared_var is estimated at zero, so every risk pays the manual premium.",
)
SHARED_SIGMA = Derived(
    "shared_sigma", "s.d. of a risk's log effect", lambda draws: np.sqrt(np.log1p(draws.shared_var))
)
# The inverse gamma's variance can be infinite, so it is held as 1 / (shape - 1). That is close to
# the variance when it is small, and zero for no effect.
SHARED_SPREAD = replace(
    SHARED_VAR,
    name="shared_spread",
    meaning="",
    at_zero="shared_shape is estimated as infinite, so every risk pays the manual premium.",
)
SHARED_SHAPE = Derived(
    "shared_shape",
    "shape of a risk's effect; the lower, the heavier its tail",
    lambda draws: 1 + 1 / np.maximum(draws.shared_spread, SMALLEST_VARIANCE),
    lacks_mean=True,
)


class Density(NamedTuple):
    """The log density of x = log(theta) is

    constant + linear x + square x^2 + up (e^x - 1 - x) + down (e^-x - 1 + x).
    """

    constant: np.ndarray | float = 0.0
    linear: np.ndarray | float = 0.0
    square: np.ndarray | float = 0.0
    up: np.ndarray | float = 0.0
    down: np.ndarray | float = 0.0


class StandIn(NamedTuple):
    """The moments at which Bühlmann's formula gives a law's credibility."""

    mean: np.ndarray | float
    variance: np.ndarray  # over the mean squared


@dataclass(frozen=True)
class EffectLaw:
    title: str
    # At each spread: the density's coefficients, and their slopes in the log of the spread.
    # The coefficients must accept complex numbers.
    log_density: Callable[[np.ndarray], tuple[Density, Density]]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    spread: Parameter = SHARED_VAR
    derived: tuple[Derived, ...] = ()
    # One over the curvature of that density at its mode. It must accept complex numbers.
    log_variance: Callable[[np.ndarray], np.ndarray] = lambda spread: spread
    variance: Callable[[np.ndarray], np.ndarray] = lambda spread: spread  # it may be infinite
    stand_in: Callable[[np.ndarray], StandIn] = lambda spread: StandIn(1.0, spread)


def _gamma(v: np.ndarray) -> tuple[Density, Density]:
    a = 1 / v
    constant = np.where(
        a > _STIRLING_SHAPE,
        -0.5 * np.log(2 * np.pi * v) - v / 12 + v**3 / 360 - v**5 / 1260,
        a * np.log(a) - a - special.loggamma(a),
    )
    slope = np.where(
        a > _STIRLING_SHAPE,
        -0.5 - v / 12 + v**3 / 120 - v**5 / 252,
        a * (special.digamma(a) - np.log(a)),
    )
    return Density(constant, up=-a), Density(slope, up=a)


def _lognormal(v: np.ndarray) -> tuple[Density, Density]:
    s, s_slope = np.log1p(v), v / (1 + v)  # the variance of log(theta)
    density = Density(-0.5 * np.log(2 * np.pi * s) - s / 8, linear=-0.5, square=-0.5 / s)
    return density, Density(-(0.5 / s + 1 / 8) * s_slope, square=0.5 * s_slope / s**2)


def _inverse_gaussian(v: np.ndarray) -> tuple[Density, Density]:
    half = 0.5 / v
    density = Density(-0.5 * np.log(2 * np.pi * v), linear=-0.5, up=-half, down=-half)
    return density, Density(-0.5, up=half, down=half)


def _inverse_gamma(s: np.ndarray) -> tuple[Density, Density]:
    """With shape a = 1 + 1 / s and scale a - 1, whose constant is that of a gamma of variance s."""
    density, slopes = _gamma(s)
    return Density(density.constant, linear=-1, down=-1 / s), Density(slopes.constant, down=1 / s)


def _inverse_gamma_variance(s: np.ndarray) -> np.ndarray:
    """1 / (shape - 2)."""
    with np.errstate(divide="ignore"):
        return np.divide(s, np.maximum(1 - s, 0))


def _matching_lognormal(s: np.ndarray) -> StandIn:
    """The one whose log has the same mean and variance. An inverse gamma's own moments come from
    risks too rare to say anything of this one; as they grow, Z ceases to depend on exposure."""
    shape = 1 + 1 / np.maximum(s, SMALLEST_VARIANCE)
    log_mean, log_variance = np.log(shape - 1) - special.digamma(shape), special.polygamma(1, shape)
    return StandIn(np.exp(log_mean + log_variance / 2), np.expm1(log_variance) * (s > 0))


LAWS = {
    "gamma": EffectLaw("a gamma", _gamma, lambda rng, v: rng.gamma(1 / v, v)),
    "lognormal": EffectLaw(
        "a log-normal",
        _lognormal,
        lambda rng, v: rng.lognormal(-np.log1p(v) / 2, np.log1p(v) ** 0.5),
        replace(SHARED_VAR, constraint=LOGNORMAL_VARIANCE),
        (SHARED_SIGMA,),
        lambda v: np.log(1 + v),
    ),
    "inverse_gaussian": EffectLaw(
        "an inverse Gaussian",
        _inverse_gaussian,
        lambda rng, v: rng.wald(1, 1 / v),
        log_variance=lambda v: v / np.sqrt(1 + v**2 / 4),
    ),
    "inverse_gamma": EffectLaw(
        "an inverse gamma",
        _inverse_gamma,
        lambda rng, s: 1 / rng.gamma(1 + 1 / s, s),
        SHARED_SPREAD,
        (SHARED_SHAPE,),
        lambda s: s / (1 + s),
        _inverse_gamma_variance,
        _matching_lognormal,
    ),
}


def draw_effect(
    law: str | None, spread: np.ndarray | float, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    if law is None or not np.any(spread):
        return np.ones(shape)
    return LAWS[law].draw(rng, np.broadcast_to(np.maximum(spread, SMALLEST_VARIANCE), shape))


def rising(claims: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """sum over j < claims of log(1 + j variance), and its derivative in log(variance)."""
    size = 1 / np.maximum(variance, SMALLEST_VARIANCE)
    top, log_ratio = claims + size, np.log1p(claims / size)
    by_series = size > 10 * _STIRLING_SHAPE  # fewer terms are kept here
    value = np.where(
        by_series,
        (top - 0.5) * log_ratio - claims + (1 / top - 1 / size) / 12,
        special.gammaln(top) - special.gammaln(size) - claims * np.log(size),
    )
    gap = np.where(
        by_series,
        log_ratio + claims / (2 * size * top) + (size**-2.0 - top**-2.0) / 12,
        special.digamma(top) - special.digamma(size),
    )
    return value, claims - size * gap
