"""Quantiles and draws of a log-normal effect, given a history of Tweedie rows."""

from typing import NamedTuple

import numpy as np

from bayescred.likelihoods.families.amounts.tweedie_effect import EffectPosterior, mode
from bayescred.numerics import roots
from bayescred.numerics.compiling import helper, inline, kernel
from bayescred.numerics.vector_math import exp

_NODES = 48  # of each distribution function, which is then good to about 1e-5
_DEPTH = 16.0  # the grid ends where the log density has fallen this far
_SHOULDER = 1.2  # in standard deviations: where the sampler's envelope touches the density
_TOLERANCE = 1e-6  # a last Newton step, over the width of all the grids


class _Grids(NamedTuple):
    """One history's distribution function of x at each draw."""

    low: np.ndarray
    step: np.ndarray
    below: np.ndarray  # draws by nodes
    density: np.ndarray  # per step


def _end(law: EffectPosterior, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Where the density becomes negligible. By concavity, Newton's steps stay outside."""
    floor, x = law.log_density(centre)[0] - _DEPTH, centre + reach
    for _ in range(3):
        value, slope = law.log_density(x)
        x = x - (value - floor) / slope
    return x


@helper
def _tabulate(law: EffectPosterior, history: int, centre: np.ndarray, grids: _Grids) -> None:
    """The trapezoid rule with Euler and Maclaurin's correction."""
    for draw in range(len(grids.low)):
        claimed, expected = law.claimed[history, draw], law.expected[history, draw]
        fall, s = law.power[history, draw] - 1, law.variance[history, draw]
        rise, step, x = 1 - fall, grids.step[draw], centre[history, draw]
        peak = -claimed * exp(-fall * x) - expected * exp(rise * x) - (x + s / 2) ** 2 / (2 * s)
        below, density = grids.below[draw], grids.density[draw]
        for node in range(_NODES):
            x = grids.low[draw] + node * step
            down, up, gap = claimed * exp(-fall * x), expected * exp(rise * x), x + s / 2
            density[node] = found = exp(-down - up - gap * gap / (2 * s) - peak)
            below[node] = -found * (0.5 + step * (fall * down - rise * up - gap / s) / 12)
        mass = 0.0
        for node in range(_NODES):
            mass += density[node]
            below[node] += mass
        for node in range(_NODES):
            below[node] *= 1 / mass
            density[node] *= 1 / mass


@inline
def _mixture(grids: _Grids, log_rate: np.ndarray, at: float) -> tuple[float, float]:
    """The distribution function and density of log rate + x, by Hermite's cubic."""
    below = density = 0.0
    for draw in range(len(log_rate)):
        place = (at - log_rate[draw] - grids.low[draw]) / grids.step[draw]
        if place >= _NODES - 1:
            below += 1.0
        elif place > 0:
            node = int(place)
            t, start = place - node, grids.below[draw, node]
            gain = grids.below[draw, node + 1] - start
            left, right = grids.density[draw, node], grids.density[draw, node + 1]
            square, cube = 3 * gain - 2 * left - right, left + right - 2 * gain
            below += start + t * (left + t * (square + t * cube))
            density += (left + t * (2 * square + 3 * t * cube)) / grids.step[draw]
    return below / len(log_rate), density / len(log_rate)


@helper
def _quantile(grids: _Grids, log_rate: np.ndarray, prob: float) -> float:
    low, high = np.inf, -np.inf
    for draw in range(len(log_rate)):
        start = log_rate[draw] + grids.low[draw]
        low, high = min(low, start), max(high, start + (_NODES - 1) * grids.step[draw])
    search, tolerance = roots.RootSearch((low + high) / 2, low, high), _TOLERANCE * (high - low)
    for step in range(roots.MOST_STEPS):
        below, density = _mixture(grids, log_rate, search.at)
        local = roots.Local(below - prob, density, 0.0)
        search, moving = roots.advance_one(search, local, step, tolerance)
        if not moving:
            break
    return search.at


@kernel
def _quantiles(
    law: EffectPosterior,
    centre: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    history: np.ndarray,
    log_rate: np.ndarray,
    probs: np.ndarray,
    grids: _Grids,
    out: np.ndarray,
) -> None:
    for entry in range(len(history)):
        own = history[entry]
        if entry == 0 or own != history[entry - 1]:
            for draw in range(len(grids.low)):
                grids.low[draw] = low[own, draw]
                grids.step[draw] = (high[own, draw] - low[own, draw]) / (_NODES - 1)
            _tabulate(law, own, centre, grids)
        for place in range(len(probs)):
            out[entry, place] = _quantile(grids, log_rate[entry], probs[place])


def quantiles(
    law: EffectPosterior, history: np.ndarray, rate: np.ndarray, probs: tuple[float, ...]
) -> np.ndarray:
    """Of `rate` (entries by draws) times theta, mixed over the draws: entries by probs. `law` is
    histories by draws."""
    centre, curvature = mode(law)
    reach = np.sqrt(2 * _DEPTH / curvature)
    low, high = _end(law, centre, -reach), _end(law, centre, reach)
    draws, out = rate.shape[1], np.empty((len(history), len(probs)))
    grids = _Grids(*np.empty((2, draws)), *np.empty((2, draws, _NODES)))
    log_rate, history = np.ascontiguousarray(np.log(rate)), np.ascontiguousarray(history, np.int64)
    _quantiles(law, centre, low, high, history, log_rate, np.array(probs), grids, out)
    return np.exp(out)


def sample(law: EffectPosterior, rng: np.random.Generator) -> np.ndarray:
    """Exact draws of theta, by rejection. A concave log density lies below its tangents, and one
    on each side of the mode makes a tent that accepts about three draws in four."""
    shape, law = law.power.shape, law.flat()
    centre, curvature = mode(law)
    shoulder = _SHOULDER / np.sqrt(curvature)
    left, climb = law.log_density(centre - shoulder)
    right, descent = law.log_density(centre + shoulder)
    ridge = (right - left - shoulder * (climb + descent)) / (climb - descent)  # from the centre
    top = left + climb * (ridge + shoulder)
    out, todo = np.full(len(centre), np.nan), np.flatnonzero(np.isfinite(top))
    while len(todo):
        on_left = rng.random(len(todo)) * (climb[todo] - descent[todo]) < -descent[todo]
        drop = rng.standard_exponential(len(todo))
        out[todo] = x = (
            centre[todo] + ridge[todo] - drop / np.where(on_left, climb[todo], descent[todo])
        )
        shortfall = top[todo] - drop - law.take(todo).log_density(x)[0]
        todo = todo[rng.standard_exponential(len(todo)) < shortfall]
    return np.exp(out).reshape(shape)
