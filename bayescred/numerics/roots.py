"""The one solver for the ends of intervals: Halley's method inside a shrinking bracket.

`advance` is a single step, in code that runs both on NumPy's arrays and, compiled, on one number.
`solve` takes many rows' steps side by side, and a kernel loops over `advance_one` itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from bayescred.numerics.compiling import helper

# Between two modes Halley's steps can cycle, so bisection finishes what they leave.
_HALLEY_STEPS, MOST_STEPS = 20, 80
# A Halley step leaves an error near its own cube, and a bisection one near its own size.
_BISECTION_TOLERANCE = 1e-4


class RootSearch[T: (float, np.ndarray)](NamedTuple):
    """The present guess, and a bracket around the root of a rising function."""

    at: T
    low: T
    high: T


class Local[T: (float, np.ndarray)](NamedTuple):
    """A distribution function at the guess, less the probability that is wanted."""

    excess: T
    density: T
    slope: T  # of the density; zero makes the step Newton's


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:  # numbers or arrays
    return np.where(condition, chosen, otherwise)


@overload(_where)
def _where_compiled(condition, chosen, otherwise):  # type: ignore[no-untyped-def]
    """Numba wants the same signature here as in the lambda, so neither has annotations."""
    return lambda condition, chosen, otherwise: chosen if condition else otherwise


def advance[T: (float, np.ndarray)](
    search: RootSearch[T], local: Local[T], step: int, tolerance: T
) -> tuple[RootSearch[T], bool | np.ndarray]:
    """The search after its step number `step`, and whether that moved by more than `tolerance`."""
    low = _where(local.excess > 0, search.low, search.at)
    high = _where(local.excess > 0, search.at, search.high)
    newton = local.excess / local.density
    correction = newton * local.slope / (2 * local.density)
    # Far from the root the correction could reverse the step, so it is limited.
    correction = _where(correction > 0.5, 0.5, _where(correction < -0.5, -0.5, correction))
    trial = search.at - newton / (1 - correction)
    inside = (trial >= low) & (trial <= high) & (step < _HALLEY_STEPS)
    trial = _where(inside, trial, (low + high) / 2)
    least = _where(inside, tolerance, tolerance * _BISECTION_TOLERANCE)
    return RootSearch(trial, low, high), abs(trial - search.at) > least


advance_one = helper(advance)


def solve(
    measure: Callable[[np.ndarray, np.ndarray], Local[np.ndarray]],
    start: RootSearch[np.ndarray],
    tolerance: np.ndarray,
) -> np.ndarray:
    """A root for each row. `measure(guesses, rows)` is asked only about the rows still moving."""
    roots, rows = start.at.copy(), np.flatnonzero(start.high > start.low)
    search = RootSearch(*(own[rows] for own in start))
    for step in range(MOST_STEPS):
        if not len(rows):
            break
        with np.errstate(all="ignore"):
            search, moving = advance(search, measure(search.at, rows), step, tolerance[rows])
        roots[rows] = search.at
        rows, search = rows[moving], RootSearch(*(own[moving] for own in search))
    return roots
