"""What an entry in the registry of effect laws, `effects.LAWS`, declares."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.parameters import ROOT_HALF_NORMAL, VARIANCE, Derived, Parameter, Prior

_COMPLEX_STEP = 1e-20

SHARED_VAR = Parameter(
    "shared_var",
    "variance between risks",
    constraint=VARIANCE,
    prior=ROOT_HALF_NORMAL,
    start=0.7,
    at_zero="shared_var is estimated at zero, so every risk pays the manual premium.",
)


class Coefficients(NamedTuple):
    """The log density of x = log(theta), which must be concave, is

    constant + linear x + square x^2 + up (e^x - 1 - x) + down (e^-x - 1 + x).
    """

    constant: np.ndarray | float = 0.0
    linear: np.ndarray | float = 0.0
    square: np.ndarray | float = 0.0
    up: np.ndarray | float = 0.0
    down: np.ndarray | float = 0.0

    def log_kernel(self, x: np.ndarray) -> np.ndarray:
        """The log density, less its constant."""
        curve = self.up * (np.expm1(x) - x) + self.down * (np.expm1(-x) + x)
        return self.linear * x + self.square * x**2 + curve


class LinearMoments(NamedTuple):
    """The moments at which Bühlmann's formula gives a law's credibility."""

    mean: np.ndarray | float
    variance: np.ndarray  # over the mean squared


class ClosedForm(Enum):
    """Code that holds for one law alone. That law's entry lists it."""

    POISSON_GAMMA = auto()  # the negative binomial, whether of a history or of one row
    DRIFT = auto()
    GAMMA_AMOUNTS = auto()
    TWEEDIE = auto()
    TOMBERLIN = auto()


@dataclass(frozen=True)
class OtherScale:
    """A function of the spread, which results show and which can be given a prior. The two
    conversions act on tensors, and are first given the module `pytensor.tensor`."""

    shown: Derived
    from_spread: Callable
    to_spread: Callable
    least: float = 0
    prior: Prior | None = None  # if the default is on this scale
    implied_prior: str = ""  # otherwise, in words, what the spread's default means here


@dataclass(frozen=True)
class LatentForm:
    """The law as a PyMC distribution, given its parameter: on the other scale, if it has one."""

    distribution: str
    arguments: Callable[..., dict[str, object]]
    # For a non-centred form: theta, given `pytensor.tensor`, that variable and the parameter.
    to_effect: Callable | None = None


@dataclass(frozen=True)
class EffectLaw:
    """Its functions take an array of spreads. `log_density` and `log_variance` must accept complex
    ones, by which they are differentiated."""

    title: str
    log_density: Callable[[np.ndarray], Coefficients]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    spread: Parameter = SHARED_VAR
    measure: str = "variance"  # what the equation calls `parameter`
    other_scale: OtherScale | None = None
    variance: Callable[[np.ndarray], np.ndarray] = lambda spread: spread  # it may be infinite
    # One over the curvature of the log density at its mode.
    log_variance: Callable[[np.ndarray], np.ndarray] = lambda spread: spread
    exact_slopes: Callable[[np.ndarray], Coefficients] | None = None  # see `slopes`
    matched_moments: Callable[[np.ndarray], LinearMoments] | None = None  # if its own mislead
    # Given the draws of the spread, and in words the risks that have little history.
    findings: Callable[[np.ndarray, str], list[Finding]] = lambda spread, thin_risks: []
    latent: LatentForm | None = None
    closed_forms: tuple[ClosedForm, ...] = ()

    @property
    def parameter(self) -> Parameter | Derived:
        """The one that results lead with."""
        if self.other_scale and not self.spread.meaning:
            return self.other_scale.shown
        return self.spread

    @property
    def derived(self) -> list[Derived]:
        return [self.other_scale.shown] if self.other_scale else []

    @property
    def equation(self) -> str:
        parameter = f"{self.measure} {self.parameter.name}"
        return f"risk effect ~ {self.title} law with mean 1 and {parameter}"

    @cached_property
    def has_power_tail(self) -> bool:
        """Whether the density falls only as a power of theta."""
        density = self.log_density(np.array(0.5))
        return not (density.square or density.up)

    def slopes(self, spread: np.ndarray) -> Coefficients:
        """Of the coefficients, in the log of the spread."""
        if self.exact_slopes:
            return self.exact_slopes(spread)
        moved = self.log_density(spread * (1 + 1j * _COMPLEX_STEP))
        return Coefficients(*(np.imag(own) / _COMPLEX_STEP for own in moved))

    def linear_moments(self, spread: np.ndarray) -> LinearMoments:
        if self.matched_moments:
            return self.matched_moments(spread)
        return LinearMoments(1.0, self.variance(spread))
