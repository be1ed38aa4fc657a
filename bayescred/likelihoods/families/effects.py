"""The laws of a risk's own effect, theta. A new law is one entry in `LAWS`.

Each has mean 1 and one parameter, its *spread*, which is zero for no effect and close to the
variance when it is small.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayescred.likelihoods.families.effect_law import (
    SHARED_VAR,
    ClosedForm,
    Coefficients,
    EffectLaw,
    LatentForm,
    LinearMoments,
    OtherScale,
)
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.parameters import (
    HALF_NORMAL,
    LOGNORMAL_VARIANCE,
    Derived,
)

SMALLEST_VARIANCE = 1e-14  # stands in for zero, where a formula divides by the variance
_STIRLING_SHAPE = 100  # above this shape the exact forms cancel, and Stirling's series is exact
_ENDLESS_SPREAD = 100  # a shape within 0.01 of 1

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


def _gamma(v: np.ndarray) -> Coefficients:
    a = 1 / v
    constant = np.where(
        a > _STIRLING_SHAPE,
        -0.5 * np.log(2 * np.pi * v) - v / 12 + v**3 / 360 - v**5 / 1260,
        a * np.log(a) - a - special.loggamma(a),
    )
    return Coefficients(constant, up=-a)


def _gamma_slopes(v: np.ndarray) -> Coefficients:
    a = 1 / v
    constant = np.where(
        a > _STIRLING_SHAPE,
        -0.5 - v / 12 + v**3 / 120 - v**5 / 252,
        a * (special.digamma(a) - np.log(a)),
    )
    return Coefficients(constant, up=a)


def _lognormal(v: np.ndarray) -> Coefficients:
    s = np.log1p(v)  # the variance of log(theta)
    return Coefficients(-0.5 * np.log(2 * np.pi * s) - s / 8, linear=-0.5, square=-0.5 / s)


def _lognormal_slopes(v: np.ndarray) -> Coefficients:
    s, s_slope = np.log1p(v), v / (1 + v)
    return Coefficients(-(0.5 / s + 1 / 8) * s_slope, square=0.5 * s_slope / s**2)


def _inverse_gaussian(v: np.ndarray) -> Coefficients:
    return Coefficients(-0.5 * np.log(2 * np.pi * v), linear=-0.5, up=-0.5 / v, down=-0.5 / v)


def _inverse_gamma(s: np.ndarray) -> Coefficients:
    """With shape a = 1 + 1 / s and scale a - 1, whose constant is that of a gamma of variance s."""
    return Coefficients(_gamma(s).constant, linear=-1, down=-1 / s)


def _inverse_gamma_variance(s: np.ndarray) -> np.ndarray:
    """1 / (shape - 2)."""
    with np.errstate(divide="ignore"):
        return np.divide(s, np.maximum(1 - s, 0))


def _matching_lognormal(s: np.ndarray) -> LinearMoments:
    """The one whose log has the same mean and variance. An inverse gamma's own moments come from
    risks too rare to say anything of this one; as they grow, Z ceases to depend on exposure."""
    shape = 1 + 1 / np.maximum(s, SMALLEST_VARIANCE)
    log_mean, log_variance = np.log(shape - 1) - special.digamma(shape), special.polygamma(1, shape)
    return LinearMoments(np.exp(log_mean + log_variance / 2), np.expm1(log_variance) * (s > 0))


def _inverse_gamma_findings(spread: np.ndarray, thin_risks: str) -> list[Finding]:
    """`spread` is 1 / (shape - 1) in each draw, and `thin_risks` says whose variance is inf."""
    if np.median(spread) > _ENDLESS_SPREAD:
        fact = (
            "shared_shape is at its bound of 1: the risks differ so widely that their mean is "
            "endless. The manual premium, which a new risk pays, cannot be used, nor can the "
            "relativities or the premium of a risk with little history."
        )
        remedy = (
            "Add the rating factors that set the risks apart, or give them a log-normal effect: "
            "leave risk= out, write its column as a (1 | group) term, and pass effect=None."
        )
        return [Finding(fact, remedy, unusable=True)]
    if not (share := (spread >= 1).mean()):
        return []
    where = f" in {100 * share:.3g}% of the draws" if share < 1 else ""
    fact = (
        f"shared_shape is 2 or less{where}, so the effect's variance is infinite. premium_sd is "
        f"then inf for {thin_risks}."
    )
    remedy = (
        "Premiums and intervals are unaffected; load and judge totals by quantiles, not by "
        "variances."
    )
    return [Finding(fact, remedy, is_fault=False)]


LAWS = {
    "gamma": EffectLaw(
        "a gamma",
        _gamma,
        draw=lambda rng, v: rng.gamma(1 / v, v),
        exact_slopes=_gamma_slopes,
        latent=LatentForm("Gamma", lambda v: {"alpha": 1 / v, "beta": 1 / v}),
        closed_forms=(ClosedForm.POISSON_GAMMA, ClosedForm.DRIFT),
    ),
    "lognormal": EffectLaw(
        "a log-normal",
        _lognormal,
        draw=lambda rng, v: rng.lognormal(-np.log1p(v) / 2, np.log1p(v) ** 0.5),
        spread=replace(SHARED_VAR, constraint=LOGNORMAL_VARIANCE),
        other_scale=OtherScale(
            SHARED_SIGMA,
            from_spread=lambda pt, v: pt.sqrt(pt.log1p(v)),
            to_spread=lambda pt, sigma: pt.expm1(sigma**2),
            prior=HALF_NORMAL,
        ),
        log_variance=lambda v: np.log(1 + v),
        exact_slopes=_lognormal_slopes,
        latent=LatentForm(
            "Normal", lambda sigma: {}, lambda pt, z, sigma: pt.exp(sigma * z - sigma**2 / 2)
        ),
        closed_forms=(ClosedForm.TWEEDIE, ClosedForm.TOMBERLIN),
    ),
    "inverse_gaussian": EffectLaw(
        "an inverse Gaussian",
        _inverse_gaussian,
        draw=lambda rng, v: rng.wald(1, 1 / v),
        log_variance=lambda v: v / np.sqrt(1 + v**2 / 4),
        exact_slopes=lambda v: Coefficients(-0.5, up=0.5 / v, down=0.5 / v),
        latent=LatentForm("Wald", lambda v: {"mu": 1.0, "lam": 1 / v}),
    ),
    "inverse_gamma": EffectLaw(
        "an inverse gamma",
        _inverse_gamma,
        draw=lambda rng, s: 1 / rng.gamma(1 + 1 / s, s),
        spread=SHARED_SPREAD,
        measure="shape",
        other_scale=OtherScale(
            SHARED_SHAPE,
            from_spread=lambda pt, s: 1 + 1 / s,
            to_spread=lambda pt, shape: 1 / (shape - 1),
            least=1,
            # For a large shape the spread is the variance, so this is the other laws' prior.
            implied_prior=f"{HALF_NORMAL} on 1 / sqrt(shared_shape - 1)",
        ),
        variance=_inverse_gamma_variance,
        log_variance=lambda s: s / (1 + s),
        exact_slopes=lambda s: Coefficients(_gamma_slopes(s).constant, down=1 / s),
        matched_moments=_matching_lognormal,
        findings=_inverse_gamma_findings,
        latent=LatentForm("InverseGamma", lambda shape: {"alpha": shape, "beta": shape - 1}),
        closed_forms=(ClosedForm.GAMMA_AMOUNTS,),
    ),
}


def law_of(form: ClosedForm) -> str:
    return next(name for name, law in LAWS.items() if form in law.closed_forms)


def heavier_law(law: str | None) -> str | None:
    """One to suggest when a book's worst risks lie too far out for `law`."""
    if law and LAWS[law].has_power_tail:
        return None
    return next(name for name, own in LAWS.items() if own.has_power_tail)


def draw_effect(
    law: str | None, spread: np.ndarray | float, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    if law is None or not np.any(spread):
        return np.ones(shape)
    return LAWS[law].draw(rng, np.broadcast_to(np.maximum(spread, SMALLEST_VARIANCE), shape))


def draw_gamma(
    variance: np.ndarray | float, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Multipliers with mean 1, which make a Poisson count negative binomial."""
    return draw_effect(law_of(ClosedForm.POISSON_GAMMA), variance, shape, rng)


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
