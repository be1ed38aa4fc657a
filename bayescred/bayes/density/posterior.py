"""A PyMC model's own log posterior, evaluated for a batch of points at once."""

import copy
from functools import cached_property
from typing import Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join
from pytensor.tensor.sharedvar import TensorSharedVariable

from bayescred.bayes.density.graph import Program
from bayescred.bayes.whitening.warp import Warp
from bayescred.likelihoods.base import Evaluation
from bayescred.models.model import CredibilityModel
from bayescred.numerics.running.threads import slices

_INTERPRETED = Mode(linker="py", optimizer="merge")
_DIFFERENCE = 1e-4
_MOST_DIFFERENCED = 40  # coordinates; with fewer, differences cost less than building a gradient
_SCALES, _WITHIN_SCALE = 10.0 ** np.arange(16), 2.0  # the fall in a log prior that marks its scale
_BATCH_CELLS = 500_000  # points times coordinates at once


class Evaluator(Protocol):
    """A likelihood, or something that stands in for it."""

    def loglik(self, structures: np.ndarray) -> np.ndarray: ...

    def loglik_and_gradient(self, structures: np.ndarray) -> Evaluation: ...


def _simplified(outputs: list[TensorVariable]) -> list[TensorVariable]:
    return rewrite_graph(outputs, include=("ShapeOpt", "canonicalize"))


class Posterior:
    """Points are the model's free variables, unconstrained and flattened. Everything but the
    integrated likelihood comes from the model's graph, so added priors and potentials count."""

    def __init__(self, model: CredibilityModel, likelihood: Evaluator) -> None:
        self._model, self.likelihood, self._many_gradients = model, likelihood, False
        initial = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        values = pytensor.function([], initial, mode=_INTERPRETED)()
        self._shapes = [value.shape for value in values]
        sizes = [value.size for value in values]
        ends = np.cumsum(sizes)
        # Where each free variable lies in a point.
        self.places = {v.name: slice(e - n, e) for v, n, e in zip(model.free_RVs, sizes, ends)}
        self.start = np.zeros(sum(sizes))
        self.warp = self._warp(np.concatenate([np.ravel(value) for value in values]), sizes)
        self._inputs = [pt.tensor(shape=shape) for shape in self._shapes]
        rest = [v for v in (*model.basic_RVs, *model.potentials) if v is not model.integrated]
        [structure] = model.replace_rvs_by_values([model.structure])
        # Joining the structure's pieces is left to NumPy, which does it for a whole batch.
        joined = structure.owner and isinstance(structure.owner.op, Join)
        pieces = [own for own in structure.owner.inputs if own.ndim] if joined else [structure]
        outputs = self._on_inputs([model.logp(rest), *pieces])
        checks = in2out(local_check_parameter_to_ninf_switch)
        outputs = rewrite_graph(outputs, include=(), custom_rewrite=checks, clone=False)
        self._rest, *self._pieces = _simplified(outputs)
        self._evaluate = Program(self._inputs, [self._rest, *self._pieces])

    def under(self, likelihood: Evaluator, many_gradients: bool = False) -> "Posterior":
        """The same priors with another likelihood. Only `many_gradients` repay building the priors'
        own, when there are few coordinates."""
        other = copy.copy(self)
        other.likelihood, other._many_gradients = likelihood, many_gradients  # noqa: SLF001
        return other

    @cached_property
    def scales(self) -> np.ndarray:
        """Of the coordinates. They are of order one, unless the user's prior is on money."""
        scales = np.ones(len(self.start))
        for name in self._model.replaced & self.places.keys():
            for coordinate in range(len(scales))[self.places[name]]:
                points = np.tile(self.start, (len(_SCALES), 1))
                points[:, coordinate] += _SCALES
                density = self.priors(points)[0]
                scales[coordinate] = _SCALES[np.argmin(density > density[0] - _WITHIN_SCALE)] / 10
        return np.maximum(scales, 1)

    def owner(self, coordinate: int) -> tuple[str, int]:
        """The free variable that a coordinate belongs to, and its place there."""
        name = next(name for name, place in self.places.items() if coordinate < place.stop)
        return name, coordinate - self.places[name].start

    def _warp(self, start: np.ndarray, sizes: list[int]) -> Warp:
        model = self._model
        transforms = [getattr(model.rvs_to_transforms[v], "name", "") for v in model.free_RVs]
        transform = np.repeat(transforms, sizes)
        sigmas = [own.name for own in model.likelihood.layout.stored.values() if own.of_term]
        is_sigma = np.repeat([name in sigmas for name in self.places], sizes)
        logged, bounded = transform == "log", np.isin(transform, ["logodds", "interval"])
        return Warp(start, logged & ~is_sigma, bounded, logged & is_sigma)

    def _on_inputs(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        held = (self._model.rvs_to_values[variable] for variable in self._model.free_RVs)
        replaced = {
            own: own.type.filter_variable(new.astype(own.dtype))
            for own, new in zip(held, self._inputs)
        }
        # The lengths of dims, and any data, cannot change during a fit.
        for shared in ancestors(outputs):
            if isinstance(shared, TensorSharedVariable):
                replaced[shared] = shared.type.filter_variable(pt.constant(shared.get_value()))
        return graph_replace(outputs, replaced, strict=False)

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        places = zip(self.places.values(), self._shapes)
        return [values[:, place].reshape(len(values), *shape) for place, shape in places]

    def priors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of all but the integrated likelihood, and the structures."""
        values, log_jacobian = self.warp(points)
        total, *pieces = self._evaluate(*self._split(values))
        with np.errstate(invalid="ignore"):  # far out, they can be infinite with opposite signs
            return total + log_jacobian, np.hstack(pieces)

    def logp(self, points: np.ndarray) -> np.ndarray:
        total, structures = self.priors(points)
        usable = np.isfinite(total) & np.isfinite(structures).all(axis=1)
        if self._model.integrated is not None and usable.any():
            total[usable] += self.likelihood.loglik(structures[usable])
        return np.where(usable & np.isfinite(total), total, -np.inf)

    def logp_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, structures = self.priors(points)
        slopes = np.zeros_like(structures)
        usable = np.isfinite(structures).all(axis=1)
        total[~usable] = -np.inf
        if self._model.integrated is not None and usable.any():
            value, slopes[usable] = self.likelihood.loglik_and_gradient(structures[usable])
            total[usable] += value
        return total, self.pull_back(points, slopes)

    def pull_back(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The gradient of the priors' log density plus slopes @ structure."""
        if points.shape[1] <= _MOST_DIFFERENCED and not (
            self._many_gradients or self._model.latent
        ):
            return self._differenced(points, slopes)
        try:
            pieces = np.split(slopes, self._piece_ends[:-1], axis=1)
            found = self._gradient(*self._split(self.warp(points)[0]), *pieces)
        except (NotImplementedError, NullTypeGradError):  # something added has no gradient
            return self._differenced(points, slopes)
        gradient = np.hstack([own.reshape(len(points), -1) for own in found])
        stretch, by_jacobian = self.warp.slopes(points)
        return gradient * stretch + by_jacobian

    @cached_property
    def _piece_ends(self) -> np.ndarray:
        _, *pieces = self._evaluate(*self._split(self.warp.start[None]))
        return np.cumsum([piece.shape[1] for piece in pieces])

    @cached_property
    def _gradient(self) -> Program:
        slopes = [pt.tensor(shape=(int(n),)) for n in np.diff(self._piece_ends, prepend=0)]
        total = self._rest + sum((own * piece).sum() for own, piece in zip(slopes, self._pieces))
        gradients = pytensor.grad(total, self._inputs, disconnected_inputs="ignore")
        return Program([*self._inputs, *slopes], _simplified(gradients))

    def _differenced(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        size = points.shape[1]
        shifts, found = _DIFFERENCE * np.vstack([np.eye(size), -np.eye(size)]), []
        for batch in slices(len(points), _BATCH_CELLS // size**2):
            rest, moved = self.priors((points[batch, None] + shifts).reshape(-1, size))
            moved = moved.reshape(-1, 2, size, moved.shape[1])
            with np.errstate(all="ignore"):
                pulled = np.einsum("psjk,pk->psj", moved, slopes[batch])
                up, down = (rest.reshape(-1, 2, size) + pulled).swapaxes(0, 1)
                found.append((up - down) / (2 * _DIFFERENCE))
        return np.vstack(found)

    def variables(self, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Every free variable and deterministic at `points`, and the structures."""
        named = self._model.unobserved_RVs
        outputs = self._on_inputs(self._model.replace_rvs_by_values(named))
        program = Program(self._inputs, outputs)
        found: list[np.ndarray] = []
        for batch in slices(len(points), _BATCH_CELLS // points.shape[1]):
            values = [
                *program(*self._split(self.warp(points[batch])[0])),
                self.priors(points[batch])[1],
            ]
            found = found or [np.empty((len(points), *v.shape[1:]), v.dtype) for v in values]
            for whole, own in zip(found, values):
                whole[batch] = own
        *variables, structures = found
        return {v.name: value for v, value in zip(named, variables)}, structures
