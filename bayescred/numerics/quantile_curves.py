"""Quantiles of an increasing function of independent variables, with no random draws.

Each variable is a smooth curve of its normal score, known by a few quantiles. The function rises
along every line on which all the scores rise together, so the chance that it stays below a value
is a normal probability on each such line. Gauss-Hermite quadrature sums over the lines.
"""

from itertools import product

import numpy as np
from scipy import interpolate, linalg, special

from bayescred.numerics.roots import Local, RootSearch, solve

_SPACING = 0.8  # between the normal scores at which a variable's quantiles are known
_LEAST_REACH, _FARTHEST = 3.5, 6.0  # of those scores; probabilities round to 1 not far beyond
_MARGIN = 1.0  # by which they reach past the score that is wanted
_LINES, _LIGHTEST = 10, 1e-7  # on each axis across them, and the least weight worth a line
_STEP, _LINE_MARGIN = 0.2, 3.5  # along a line
_TOLERANCE = 1e-7  # a last step, over the first bracket
_TINY = 1e-300


def known_scores(prob: float) -> np.ndarray:
    """The normal scores, in mirrored pairs, that carry an interval of `prob`."""
    reach = np.clip(special.ndtri((1 + prob) / 2) + _MARGIN, _LEAST_REACH, _FARTHEST)
    upper = np.arange(_SPACING / 2, reach + _SPACING, _SPACING)
    return np.concatenate([-upper[::-1], upper])


def curve(known: np.ndarray, prob: float, scores: np.ndarray, positive: bool = True) -> np.ndarray:
    """Each row's quantiles at `scores`, from those at `known_scores(prob)`. The logarithm of a
    `positive` variable is the smoother."""
    nodes, at = known_scores(prob), scores.ravel()
    spline = interpolate.CubicSpline(nodes, np.eye(len(nodes)))
    inside = np.clip(at, nodes[0], nodes[-1])
    basis = (spline(inside) + (at - inside)[:, None] * spline(inside, 1)).T
    if not positive:
        return (known @ basis).reshape(-1, *scores.shape)
    top = known.max(axis=1, keepdims=True)
    relative = np.maximum(known / np.maximum(top, _TINY), _TINY)
    return (top * np.exp(np.log(relative) @ basis)).reshape(-1, *scores.shape)


class Lines:
    """`scores` are variables by lines by steps."""

    def __init__(self, variables: int, prob: float) -> None:
        self._probs = (1 - prob) / 2, (1 + prob) / 2
        nodes, weights = special.roots_hermitenorm(_LINES)
        place = np.array(list(product(range(_LINES), repeat=variables - 1)))
        weight = (weights / weights.sum())[place].prod(axis=1)
        kept = weight > _LIGHTEST
        self._weight = weight[kept] / weight[kept].sum()
        steps = int((special.ndtri(self._probs[1]) * np.sqrt(variables) + _LINE_MARGIN) / _STEP)
        self._along = _STEP * np.arange(-steps, steps + 1)
        across = linalg.helmert(variables).T @ nodes[place[kept]].T
        self.scores: np.ndarray = across[:, :, None] + self._along / np.sqrt(variables)

    def interval(self, values: np.ndarray, positive: bool = True) -> np.ndarray:
        """Both ends by row, from the function's values: rows by lines by steps."""
        values = np.log(np.maximum(values, _TINY)) if positive else values
        lines = np.arange(values.shape[1])

        def quantile(prob: float) -> np.ndarray:
            def measure(at: np.ndarray, rows: np.ndarray) -> Local[np.ndarray]:
                passed = (values[rows] < at[:, None, None]).sum(axis=2)
                right = np.clip(passed, 1, len(self._along) - 1)
                low, high = (values[rows[:, None], lines, step] for step in (right - 1, right))
                is_between = (passed == right) & (high > low)
                part = np.where(is_between, (at[:, None] - low) / (high - low), passed > 0)
                score = self._along[right - 1] + _STEP * part
                pace = np.where(is_between, _STEP / (high - low), 0)
                density = pace * np.exp(-score * score / 2) / np.sqrt(2 * np.pi)
                excess = special.ndtr(score) @ self._weight - prob
                return Local(excess, density @ self._weight, np.zeros(len(at)))

            step = np.searchsorted(self._along, special.ndtri(prob))
            near = values[:, :, step - 1 : step + 1]
            low, high = near.min(axis=(1, 2)), near.max(axis=(1, 2))
            start = np.clip(near.mean(axis=2) @ self._weight, low, high)
            return solve(measure, RootSearch(start, low, high), _TOLERANCE * (high - low))

        ends = np.array([quantile(prob) for prob in self._probs])
        return np.where(ends > np.log(2 * _TINY), np.exp(ends), 0) if positive else ends
