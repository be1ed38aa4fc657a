"""The maximum of a smooth function whose gradient is cheap in batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Points as rows in; their values and gradients out.
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

COMPLEX_STEP = 1e-30  # nothing is subtracted, so it can be this small
_RESTARTS, _STEPS, _BACKTRACKS = 25, 60, 30
_LONGEST_MOVE = 2.0  # in any coordinate; they are of order one
_SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises
_SADDLE = -1e-3  # a more negative curvature is not rounding error


@dataclass(frozen=True)
class Maximum:
    point: np.ndarray
    value: float
    covariance: np.ndarray  # minus the inverse Hessian, made positive definite
    converged: bool


def jacobian(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Inputs by outputs, exactly, by the complex step. `function` takes points in rows."""
    return function(x + COMPLEX_STEP * 1j * np.eye(len(x))).imag / COMPLEX_STEP


def through(change: Callable[[np.ndarray], np.ndarray], objective: Objective) -> Objective:
    """`objective(change(points))`. The change of coordinates must accept complex input."""

    def composed(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = objective(change(points))
        return value, np.array([jacobian(change, x) @ g for x, g in zip(points, gradient)])

    return composed


def _curvature(
    objective: Objective, x: np.ndarray, gradient: np.ndarray, step: float, central: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and vectors of minus the Hessian."""
    shifts = step * np.eye(len(x))
    if central:
        slopes = objective(x + np.vstack([shifts, -shifts]))[1]
        hessian = (slopes[: len(x)] - slopes[len(x) :]) / (2 * step)
    else:
        hessian = (objective(x + shifts)[1] - gradient) / step
    return np.linalg.eigh(-np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)


def _updated(inverse: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS's update of the inverse Hessian, after a move and the fall in the gradient."""
    bend, image = move @ change, inverse @ change
    cross = np.outer(move, image)
    return inverse + ((1 + change @ image / bend) * np.outer(move, move) - cross - cross.T) / bend


def maximise(
    objective: Objective,
    start: np.ndarray,
    *,
    tolerance: float = 1e-9,
    step: float = 1e-5,
    central: bool = False,
    guess: np.ndarray | None = None,
    trust: bool = False,
) -> Maximum:
    """BFGS, restarted from a measured Hessian until that too says no more than `tolerance` is
    left to gain. Coordinates should be of order one. A `guess` at the covariance spares the
    first Hessian, and with `trust` the last one too.

    SciPy's BFGS starts from the identity and stops on the gradient's size, neither of which suits
    a log-likelihood of a million rows; its line search also fails on infinite values.
    """

    def at(point: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = objective(point[None])
        usable = np.isfinite(values[0]) and np.isfinite(gradients).all()
        return float(values[0]) if usable else -np.inf, gradients[0]

    x = np.array(start, dtype=float)
    value, gradient = at(x)
    inverse = np.eye(len(x))
    if not len(x) or not np.isfinite(value):
        return Maximum(x, value, inverse, not len(x))
    noise = 1e-13 * abs(value) + 1e-12
    for attempt in range(_RESTARTS):
        guessed = guess is not None and not attempt
        if guess is not None and guessed:
            sizes, axes = np.linalg.eigh(np.linalg.inv(guess))
        else:
            sizes, axes = _curvature(objective, x, gradient, step, central and attempt > 0)
        # Along a flat axis, as for a level with no claims, the step is limited and not the others'.
        floor = np.maximum(np.abs(gradient @ axes) / 2, 1e-9 * np.abs(sizes).max() + 1e-12)
        inverse = measured = (axes / np.maximum(np.abs(sizes), floor)) @ axes.T
        if sizes[0] < _SADDLE:  # a saddle has no gradient along its way out
            for length in (0.1, -0.1, 0.01, -0.01):
                trial = at(x + length * axes[:, 0])
                if trial[0] > value + 1e-7 + noise:
                    x, (value, gradient) = x + length * axes[:, 0], trial
                    break
        if gradient @ inverse @ gradient < tolerance + noise and (
            attempt or not (central or guessed)
        ):
            return Maximum(x, value, inverse, True)
        before = value
        for _ in range(_STEPS):
            direction = inverse @ gradient
            gain = gradient @ direction
            if gain < tolerance / 100:
                if guess is not None and guessed and trust:
                    return Maximum(x, value, guess, True)
                break
            length = min(1.0, _LONGEST_MOVE / np.abs(direction).max())
            for _ in range(_BACKTRACKS):
                new_value, new_gradient = at(x + length * direction)
                if new_value >= value + _SUFFICIENT_GAIN * length * gain - noise:
                    break
                length /= 3
            else:
                break
            move, change = length * direction, gradient - new_gradient
            x, value, gradient = x + move, new_value, new_gradient
            if move @ change > 1e-8 * abs(length * gain):
                inverse = _updated(inverse, move, change)
        if attempt and value <= before + noise:  # rounding is all that is left, or we are stuck
            return Maximum(x, value, measured, bool(gradient @ measured @ gradient < 1e-4))
    return Maximum(x, value, inverse, False)
