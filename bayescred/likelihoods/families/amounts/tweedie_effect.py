"""A log-normal effect under Tweedie rows. With x = log(theta), a history's likelihood is

    exp(-claimed e^((1 - power) x) - expected e^((2 - power) x)),    x ~ Normal(-s / 2, s),

apart from a factor free of x. The product is log-concave and analytic, so the trapezoid rule on a
grid centred at its mode converges geometrically. A *lane* is one history at one draw; inner loops
run over lanes, so that they vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayescred.numerics.compiling import Record, helper, kernel
from bayescred.numerics.quadrature import MOST_LANES, aligned, lane_record
from bayescred.numerics.vector_math import exp

_FINENESS = 0.85  # the step, in standard deviations; the error is then near 1e-10
_SKEW_ALLOWANCE = 3.0  # it caps the step where an exponential cuts the integrand off
_NEGLIGIBLE = 1e-11  # the smallest weight kept
_MOST_NODES = 2000  # on each side
_NEWTON_REACH = 2.0  # the longest step towards the mode, in the faster exponent
_MODE_TOLERANCE = 1e-3  # a squared step, in standard deviations; the grid need only be near

_LANES = lane_record(
    *("claimed", "expected", "fall", "rise", "variance"),  # fall is power - 1, and rise 2 - power
    *("mode", "curvature", "step", "peak", "at_mode_down", "at_mode_up"),
    *("down", "up", "down_ratio", "up_ratio"),  # e^(-fall x) and e^(rise x), and their strides
    *("mass", "sum_down", "sum_up", "sum_power", "sum_flat", "sum_sharp"),
)


class EffectPosterior(NamedTuple):
    """The law of x given a history. The fields have one shape, and each entry is a lane."""

    claimed: np.ndarray
    expected: np.ndarray
    power: np.ndarray
    variance: np.ndarray  # s

    @classmethod
    def of(
        cls,
        claimed: np.ndarray,
        expected: np.ndarray,
        power: np.ndarray | float,
        variance: np.ndarray,
    ) -> "EffectPosterior":
        fields = np.broadcast_arrays(claimed, expected, power, variance)
        return cls(*(np.array(own, float, order="C") for own in fields))

    def take(self, index: np.ndarray) -> "EffectPosterior":
        return EffectPosterior(*(own[index] for own in self))

    def flat(self) -> "EffectPosterior":
        return EffectPosterior(*(own.ravel() for own in self))

    def log_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Up to a constant; and its slope."""
        fall, rise, gap = self.power - 1, 2 - self.power, x + self.variance / 2
        down, up = self.claimed * np.exp(-fall * x), self.expected * np.exp(rise * x)
        value = -down - up - gap**2 / (2 * self.variance)
        return value, fall * down - rise * up - gap / self.variance


class EffectIntegral(NamedTuple):
    """The log of the likelihood's mean over x, and its slopes."""

    value: np.ndarray
    by_claimed: np.ndarray
    by_expected: np.ndarray
    by_power: np.ndarray  # at fixed `claimed` and `expected`
    by_variance: np.ndarray


class EffectMode(NamedTuple):
    x: np.ndarray
    curvature: np.ndarray


@helper
def _find_modes(lane: Record, law: EffectPosterior, first: int, n: int) -> None:
    """Load the lanes, and climb by Newton's method from the prior's mode."""
    for i in range(n):
        at = first + i
        lane.claimed[i], lane.expected[i] = law.claimed[at], law.expected[at]
        lane.fall[i], lane.rise[i] = law.power[at] - 1, 2 - law.power[at]
        lane.variance[i], lane.mode[i] = law.variance[at], -law.variance[at] / 2
    for _ in range(200):
        moving = 0
        for i in range(n):
            x, fall, rise, s = lane.mode[i], lane.fall[i], lane.rise[i], lane.variance[i]
            down, up = lane.claimed[i] * exp(-fall * x), lane.expected[i] * exp(rise * x)
            lane.curvature[i] = curvature = fall * fall * down + rise * rise * up + 1 / s
            step = (fall * down - rise * up - x / s - 0.5) / curvature
            moving += step * step * (curvature + 1) > _MODE_TOLERANCE
            # Damped smoothly, so that a step cannot overshoot for ever.
            lane.mode[i] = x + step / (1 + abs(step) * max(fall, rise) / _NEWTON_REACH)
        if not moving:
            break


@helper
def _add_side(lane: Record, n: int, direction: float, gradient: bool) -> None:
    """Nodes from the centre outwards, until every lane's weight is negligible."""
    for i in range(n):
        lane.down_ratio[i] = exp(-direction * lane.fall[i] * lane.step[i])
        lane.up_ratio[i] = exp(direction * lane.rise[i] * lane.step[i])
        lane.down[i] = lane.at_mode_down[i] * (lane.down_ratio[i] if direction < 0 else 1.0)
        lane.up[i] = lane.at_mode_up[i] * (lane.up_ratio[i] if direction < 0 else 1.0)
    for node in range(1 if direction < 0 else 0, _MOST_NODES):
        alive = 0
        for i in range(n):
            x, precision = lane.mode[i] + direction * node * lane.step[i], 1 / lane.variance[i]
            down, up = lane.claimed[i] * lane.down[i], lane.expected[i] * lane.up[i]
            gap = x + 0.5 * lane.variance[i]
            weight = exp(-down - up - 0.5 * gap * gap * precision - lane.peak[i])
            live = weight > _NEGLIGIBLE
            weight = weight if live else 0.0
            alive += live
            lane.mass[i] += weight
            if gradient:
                fall, rise = lane.fall[i], lane.rise[i]
                slope, bend = fall * down - rise * up, fall * fall * down + rise * rise * up
                lane.sum_down[i] += weight * lane.down[i]
                lane.sum_up[i] += weight * lane.up[i]
                lane.sum_power[i] += weight * x * (down + up)
                lane.sum_flat[i] += weight * (slope * slope - bend - slope)
                lane.sum_sharp[i] += weight * (gap * gap * precision - gap - 1) * precision
            lane.down[i] *= lane.down_ratio[i] if live else 1.0
            lane.up[i] *= lane.up_ratio[i] if live else 1.0
        if not alive:
            return
    for i in range(n):  # too wide to integrate: never return a truncated answer
        lane.mass[i] = np.nan


@kernel
def _integrate(
    law: EffectPosterior, lanes: np.ndarray, gradient: bool, out: EffectIntegral
) -> None:
    lane = lanes[0]
    for first in range(0, len(law.power), MOST_LANES):
        n = min(MOST_LANES, len(law.power) - first)
        _find_modes(lane, law, first, n)
        for i in range(n):
            x, s, faster = lane.mode[i], lane.variance[i], max(lane.fall[i], lane.rise[i])
            lane.step[i] = _FINENESS / np.sqrt(lane.curvature[i] + _SKEW_ALLOWANCE * faster**2)
            lane.at_mode_down[i] = down = exp(-lane.fall[i] * x)
            lane.at_mode_up[i] = up = exp(lane.rise[i] * x)
            prior = 0.5 * (x + 0.5 * s) ** 2 / s
            lane.peak[i] = -lane.claimed[i] * down - lane.expected[i] * up - prior
            lane.mass[i] = lane.sum_down[i] = lane.sum_up[i] = 0.0
            lane.sum_power[i] = lane.sum_flat[i] = lane.sum_sharp[i] = 0.0
        for direction in (1.0, -1.0):
            _add_side(lane, n, direction, gradient)
        for i in range(n):
            at, mass, s = first + i, lane.mass[i], lane.variance[i]
            out.value[at] = lane.peak[i] + math.log(mass * lane.step[i] / np.sqrt(2 * np.pi * s))
            if gradient:
                out.by_claimed[at] = -lane.sum_down[i] / mass
                out.by_expected[at] = -lane.sum_up[i] / mass
                out.by_power[at] = lane.sum_power[i] / mass
                # Two forms of one slope. The first cancels where the history outweighs the prior,
                # and the second where the prior outweighs the history.
                flat = s * lane.curvature[i] < 2
                out.by_variance[at] = (lane.sum_flat[i] if flat else lane.sum_sharp[i]) / (2 * mass)


@kernel
def _modes(law: EffectPosterior, lanes: np.ndarray, out: EffectMode) -> None:
    lane = lanes[0]
    for first in range(0, len(law.power), MOST_LANES):
        n = min(MOST_LANES, len(law.power) - first)
        _find_modes(lane, law, first, n)
        for i in range(n):
            out.x[first + i], out.curvature[first + i] = lane.mode[i], lane.curvature[i]


def integrate(law: EffectPosterior, gradient: bool = False) -> EffectIntegral:
    """The slopes are filled in only if asked."""
    out = EffectIntegral(*(np.empty(law.power.size) for _ in EffectIntegral._fields))
    _integrate(law.flat(), aligned((1,), _LANES), gradient, out)
    return EffectIntegral(*(own.reshape(law.power.shape) for own in out))


def mode(law: EffectPosterior) -> EffectMode:
    out = EffectMode(np.empty(law.power.size), np.empty(law.power.size))
    _modes(law.flat(), aligned((1,), _LANES), out)
    return EffectMode(*(own.reshape(law.power.shape) for own in out))


def log_tilted(law: EffectPosterior, order: np.ndarray | float) -> np.ndarray:
    """The log of the integral with a factor theta^order, which only shifts the normal."""
    shift = order * law.variance
    shifted = law._replace(
        claimed=law.claimed * np.exp((1 - law.power) * shift),
        expected=law.expected * np.exp((2 - law.power) * shift),
    )
    return integrate(shifted).value + (order - 1) * shift / 2
