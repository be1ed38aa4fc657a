"""The likelihood with the terms' effects integrated out too, by Laplace's approximation.

Write the terms' coefficients as sigma z - drift sigma^2 / 2, and let f = loglik - |z|^2 / 2, in
which each risk's own effect is already integrated exactly. With z* the mode of f, and
P = I + sigma H sigma,

    log L = f(z*) - log det P / 2.

H is the expected information, as in lme4. The gradient has three parts: that of f, that of log det
P at fixed z*, and the change in log det P as z* moves. The last is the change in f's gradient along
a = f''^-1 b, where b is the slope of -log det P / 2 in z.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayescred.likelihoods.base import Evaluation
from bayescred.likelihoods.estimating.information import Information, Weights
from bayescred.likelihoods.estimating.random_effects import RandomEffects
from bayescred.likelihoods.estimating.working_model import Solution
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.numerics.linear.cross_product import Side
from bayescred.numerics.linear.factorisation import Arrow, Factorisation
from bayescred.numerics.optimise import COMPLEX_STEP

_MODE_TOLERANCE = 1e-10  # of Newton's decrement, in squared standard deviations
_FAR = 1.0  # a larger decrement means that P is worth finding again
_ROUGH, _FINE = 1e-4, 1e-10  # what conjugate gradients leave of the squared residual
_NUDGE = 1e-5  # in a log effect, to measure the curvature of f along a direction
_LONGEST_STEP = 1.5  # in a log effect


@dataclass(frozen=True)
class _State:
    """f and its slopes at one z."""

    z: np.ndarray
    value: float
    by_z: np.ndarray
    by_structure: np.ndarray  # at fixed z


@dataclass(frozen=True)
class Integral:
    structure: np.ndarray
    loglik: float
    gradient: np.ndarray
    mode: np.ndarray  # of z
    mean: np.ndarray  # of z, roughly: the mode plus `a`
    information: Arrow  # H
    precision: Factorisation


class Laplace:
    def __init__(self, likelihood: LogLinkBase, effects: RandomEffects) -> None:
        self.likelihood, self.family, self.effects = likelihood, likelihood.family, effects
        self.columns, self.sigma_columns = effects.columns, effects.sigma_columns
        self.drift, self.part = effects.drift, effects.part
        sides = [Side.of(own, int(first)) for own, first in zip(effects.lookups, effects.firsts)]
        self.information = Information(self.part, sides, len(self.columns), effects.owner)
        self._has_basis = any(own.basis is not None for own in effects.lookups)
        # Each search starts from the last.
        self._latest: Integral | None = None
        self._latest_mode = np.zeros(len(self.columns))
        self._guide: Factorisation | None = None

    @np.errstate(all="ignore")
    def rank_at(self, structure: np.ndarray) -> None:
        """Order the groups' levels by their modes at the start of the search."""
        if not self._has_basis:
            with suppress(np.linalg.LinAlgError):
                self.effects.rank_by(self._mode(structure).z)

    def start_from(self, solution: Solution | None) -> None:
        self._latest, self._latest_mode, self._guide = None, np.zeros(len(self.columns)), None
        if solution is not None:
            if self._has_basis:  # for these, the mode at the start would be dear to find
                self.effects.rank_by(solution.z)
            self._latest_mode, self._guide = solution.z, solution.precision

    def with_effects(self, structure: np.ndarray, z: np.ndarray) -> np.ndarray:
        """For one structure and z, or a row of each for every draw."""
        out, sigma = structure.copy(), structure[..., self.sigma_columns]
        out[..., self.columns] = sigma * z - self.drift * sigma**2 / 2
        return out

    def _through_effects(self, slopes: np.ndarray, sigma: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Slopes in a structure, with those in the log effects handed on to their sigmas."""
        out = slopes + np.bincount(
            self.sigma_columns, slopes[self.columns] * (z - self.drift * sigma), len(slopes)
        )
        out[self.columns] = 0
        return out

    def _at(self, structure: np.ndarray, z: np.ndarray) -> _State:
        sigma = structure[self.sigma_columns]
        [value], [slopes] = self.likelihood.loglik_and_gradient(
            self.with_effects(structure, z)[None]
        )
        by_z = sigma * slopes[self.columns] - z
        return _State(z, value - z @ z / 2, by_z, self._through_effects(slopes, sigma, z))

    def _means(self, whole: np.ndarray) -> np.ndarray:
        histories = self.part.histories
        return self.part.rates(whole[None])[0, histories.pattern] * histories.offset

    def _weights(self, mean: np.ndarray, whole: np.ndarray) -> Weights:
        return Weights.of(self.family, self.part, mean, self.likelihood.read(whole))

    def pattern_information(self, whole: np.ndarray) -> np.ndarray:
        """On each pattern's log rate, less what the risks' own effects could explain."""
        histories, weights = self.part.histories, self._weights(self._means(whole), whole)
        left = self.part.copies / (1 + weights.variance * histories.summed(weights.row))
        by_row = weights.row * left[histories.owner]
        return np.bincount(histories.pattern, by_row, len(self.part.patterns))

    def _precision(self, structure: np.ndarray, z: np.ndarray) -> Factorisation:
        whole = self.with_effects(structure, z)
        values = self.information.values(self._weights(self._means(whole), whole))
        return self._arrow(values).precision(structure[self.sigma_columns])

    def _arrow(self, values: np.ndarray) -> Arrow:
        return self.effects.arrow(self.information.matrix(values))

    def _solve(
        self,
        structure: np.ndarray,
        state: _State,
        right: np.ndarray,
        guide: Factorisation,
        left: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """x with -f'' x = right, by conjugate gradients; and the change in f's slopes in the
        structure along x. `guide` is close to -f'', so a few steps are enough."""
        x, change = np.zeros(len(right)), np.zeros(len(structure))
        residual, direction = right, guide.solve(right)
        size = first_size = residual @ direction
        for _ in range(50):
            if size <= left * first_size:
                break
            nudge = _NUDGE / (np.abs(direction) * (structure[self.sigma_columns] + 0.01)).max()
            moved = self._at(structure, state.z + nudge * direction)
            image = (state.by_z - moved.by_z) / nudge
            length = size / max(direction @ image, 1e-3 * size)
            x += length * direction
            change += length * (moved.by_structure - state.by_structure) / nudge
            residual = residual - length * image
            guided = guide.solve(residual)
            size, previous = residual @ guided, size
            direction = guided + size / previous * direction
        return x, change

    def _mode(self, structure: np.ndarray) -> _State:
        state = self._at(structure, self._latest_mode)
        guide = self._guide or self._precision(structure, state.z)
        for _ in range(100):
            decrement = state.by_z @ guide.solve(state.by_z)
            if not decrement > _MODE_TOLERANCE:
                break
            if decrement > _FAR:
                guide = self._precision(structure, state.z)
            step, _ = self._solve(structure, state, state.by_z, guide, _ROUGH)
            step /= max(1.0, np.abs(step * structure[self.sigma_columns]).max() / _LONGEST_STEP)
            floor = state.value - 1e-9 * abs(state.value)
            for _ in range(20):
                if (trial := self._at(structure, state.z + step)).value >= floor:
                    break
                step /= 2
            state = trial
        return state

    def _log_det_slopes(
        self,
        whole: np.ndarray,
        z: np.ndarray,
        mean: np.ndarray,
        values: np.ndarray,
        inverse: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of log det P: in z, and in the structure at fixed z. The rows have that `mean`, and
        `values` and `inverse` are H and P^-1 at H's places."""
        information, layout = self.information, self.likelihood.layout
        sigma, weights = whole[self.sigma_columns], self._weights(mean, whole)
        covariance = inverse * sigma[information.i] * sigma[information.j]
        traces = information.trace_slopes(weights, covariance)

        def along(nudged: Weights) -> np.ndarray:
            return traces.row * nudged.row.imag / COMPLEX_STEP

        if self.family.is_poisson_glm:  # W is the mean
            by_row = traces.row * mean
        else:
            by_row = along(self._weights(mean * (1 + COMPLEX_STEP * 1j), whole))
        by_pattern = np.bincount(self.part.histories.pattern, by_row, len(self.part.patterns))
        [slopes] = self.part.patterns.matrix.pull_back(by_pattern[None], layout.size)
        for parameter in self.likelihood.free_parameters:
            column = layout.columns[parameter.name].start
            nudged = whole.astype(complex)
            nudged[column] += COMPLEX_STEP * 1j
            found = self._weights(mean, nudged)
            slopes[column] = (
                along(found).sum() + traces.variance * found.variance.imag / COMPLEX_STEP
            )
        direct = 2 * inverse * values * sigma[information.j]
        out = self._through_effects(slopes, sigma, z)
        out += np.bincount(self.sigma_columns[information.i], direct, layout.size)
        return sigma * slopes[self.columns], out

    @np.errstate(all="ignore")
    def integral(self, structure: np.ndarray) -> Integral | None:
        """None where the likelihood cannot be computed."""
        if self._latest and np.array_equal(structure, self._latest.structure):
            return self._latest
        try:
            state = self._mode(structure)
            whole = self.with_effects(structure, state.z)
            mean = self._means(whole)
            values = self.information.values(self._weights(mean, whole))
            arrow = self._arrow(values)
            precision = arrow.precision(structure[self.sigma_columns])
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(state.value + precision.log_det):
            return None
        inverse = precision.inverse_at(self.information.i, self.information.j)
        by_z, by_structure = self._log_det_slopes(whole, state.z, mean, values, inverse)
        # The mode's last, tiny step rides along with `a`.
        shift, change = self._solve(structure, state, state.by_z - by_z / 2, precision, _FINE)
        loglik = state.value - precision.log_det / 2 + shift @ state.by_z
        gradient = state.by_structure - by_structure / 2 + change
        self._latest = Integral(
            structure.copy(), loglik, gradient, state.z, state.z + shift, arrow, precision
        )
        self._latest_mode, self._guide = state.z, precision
        return self._latest

    def loglik_and_gradient(self, structures: np.ndarray) -> Evaluation:
        value, gradient = np.full(len(structures), -np.inf), np.zeros_like(structures)
        for place, structure in enumerate(structures):
            if found := self.integral(structure):
                value[place], gradient[place] = found.loglik, found.gradient
        return Evaluation(value, gradient)

    def slopes_at(self, structure: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of z: f's slopes in z, and the log-likelihood's in the structure."""
        wholes = self.with_effects(np.tile(structure, (len(z), 1)), z)
        slopes = self.likelihood.loglik_and_gradient(wholes).gradient
        return structure[self.sigma_columns] * slopes[:, self.columns] - z, slopes

    def newton_step(
        self, structure: np.ndarray, z: np.ndarray, by_z: np.ndarray, guide: Factorisation
    ) -> tuple[np.ndarray, np.ndarray]:
        """The move from z that cancels the slopes `by_z`, and its change to the structure's."""
        return self._solve(structure, self._at(structure, z), by_z, guide, _FINE)
