"""The laws of a shared effect. Each has mean 1 and is indexed by its variance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

SMALLEST_VARIANCE = 1e-14


@dataclass(frozen=True)
class EffectLaw:
    title: str
    # The ten coefficients C0 to D4 of `quadrature`, as rows.
    coefficients: Callable[[np.ndarray], list[np.ndarray | float]]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]


def _gamma(v: np.ndarray) -> list[np.ndarray | float]:
    a = 1 / v
    # Stirling's series where the exact form cancels.
    c0 = np.where(
        a > 100,
        -0.5 * np.log(2 * np.pi * v) - v / 12 + v**3 / 360 - v**5 / 1260,
        a * np.log(a) - a - special.gammaln(a),
    )
    d0 = np.where(
        a > 100, -0.5 - v / 12 + v**3 / 120 - v**5 / 252, a * (special.digamma(a) - np.log(a))
    )
    return [c0, 0, 0, -a, 0, d0, 0, 0, a, 0]


def _lognormal(v: np.ndarray) -> list[np.ndarray | float]:
    s, ds = np.log1p(v), v / (1 + v)
    c0 = -0.5 * np.log(2 * np.pi * s) - s / 8
    return [c0, -0.5, -0.5 / s, 0, 0, -(0.5 / s + 1 / 8) * ds, 0, 0.5 * ds / s**2, 0, 0]


def _inverse_gaussian(v: np.ndarray) -> list[np.ndarray | float]:
    half = 0.5 / v
    return [-0.5 * np.log(2 * np.pi * v), -0.5, 0, -half, -half, -0.5, 0, 0, half, half]


LAWS = {
    "gamma": EffectLaw("gamma", _gamma, lambda rng, v: rng.gamma(1 / v, v)),
    "lognormal": EffectLaw(
        "log-normal", _lognormal, lambda rng, v: rng.lognormal(-np.log1p(v) / 2, np.log1p(v) ** 0.5)
    ),
    "inverse_gaussian": EffectLaw(
        "inverse Gaussian", _inverse_gaussian, lambda rng, v: rng.wald(1, 1 / v)
    ),
}


def draw_effect(
    law: str | None, variance: np.ndarray | float, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    if law is None or not np.any(variance):
        return np.ones(shape)
    return LAWS[law].draw(rng, np.broadcast_to(np.maximum(variance, SMALLEST_VARIANCE), shape))


def total_overdispersion(structures: np.ndarray) -> np.ndarray:
    """k in Var(N | mean) = mean + k mean^2."""
    return structures[:, -2] + structures[:, -1] + structures[:, -2] * structures[:, -1]


def rising(claims: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """sum over j < claims of log(1 + j variance), and its derivative in log(variance)."""
    r = 1 / np.maximum(variance, SMALLEST_VARIANCE)
    top, log_ratio = claims + r, np.log1p(claims / r)
    value = np.where(
        r > 1e3,
        (top - 0.5) * log_ratio - claims + (1 / top - 1 / r) / 12,
        special.gammaln(top) - special.gammaln(r) - claims * np.log(r),
    )
    gap = np.where(
        r > 1e3,
        log_ratio + claims / (2 * r * top) + (r**-2.0 - top**-2.0) / 12,
        special.digamma(top) - special.digamma(r),
    )
    return value, claims - r * gap
