"""The posterior's curvature at a reference point, factorised into `Coordinates`.

The variables are the *rest* (every coordinate that is neither a level's z nor sets a sigma) and the
log effects u. Their curvature leaves out the normal prior on u, which depends on the sigmas. Blocks
are then eliminated from the last to the first, each with that prior at the reference.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayescred.bayes.density.posterior import Posterior
from bayescred.bayes.whitening.coordinates import Coordinates, RestBlock, Sigmas, TermBlock
from bayescred.bayes.whitening.steps import StepBlock
from bayescred.likelihoods.estimating.information import measured_information
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.likelihoods.terms.placed import Component
from bayescred.numerics.linear.factorisation import Matrix, eliminated

_STEP = 1e-4  # of the differences, in coordinates of order one
_MOST_ROTATED = 2_500  # levels in the smaller sets together; each step costs their square
_FEWEST_DIAGONAL = 200  # a set with fewer levels is rotated even if it is the largest
_MOST_DENSE_COUPLING = 50_000  # entries; a sparse product costs more to set up than these to do
# In warped coordinates the priors have a curvature near 1, so a far lower one is an error.
_LEAST_CURVATURE = 0.1


@dataclass(frozen=True)
class _Sampled:
    component: Component
    coordinates: slice  # of its z, in a point

    @property
    def count(self) -> int:
        return self.component.count


def _sampled(posterior: Posterior, likelihood: LogLinkLikelihood) -> list[_Sampled]:
    """From the smallest to the largest, without any whose effects the user has fixed."""
    found = []
    for alike in likelihood.predictor.kinds:
        if (normals := posterior.places.get(alike.normals)) is not None:
            for own in alike.components:
                first = normals.start + own.columns.start - alike.first
                found.append(_Sampled(own, slice(first, first + own.count)))
    return sorted(found, key=lambda own: own.count)


def _with_family(
    likelihood: LogLinkLikelihood,
    structure: np.ndarray,
    information: sparse.csr_array,
    coupled: bool,
) -> tuple[sparse.csr_array, np.ndarray]:
    """With rows and columns for the family's parameters, by differences; and the gradient."""
    columns = [likelihood.layout.columns[own.name].start for own in likelihood.free_parameters]
    steps = _STEP * np.maximum(np.abs(structure[columns]), 1e-3)
    moved = np.tile(structure, (1 + len(columns), 1))
    moved[np.arange(1, len(moved)), columns] += steps
    gradient, *others = likelihood.loglik_and_gradient(moved).gradient
    rows = np.nan_to_num((gradient - np.reshape(others, (-1, len(structure)))) / steps[:, None])
    if not coupled:
        rows = np.abs(rows) * (np.arange(len(structure)) == np.reshape(columns, (-1, 1)))
    rows[:, columns] /= 2  # the family's own block is about to be added twice
    places = (np.ones(len(columns)), (columns, np.arange(len(columns))))
    half = sparse.csr_array(places, (len(structure), len(columns))) @ sparse.csr_array(rows)
    return information + half + half.T, gradient


def _shocks(component: Component, size: int) -> sparse.csr_array:
    """How a structure moves with each of the component's independent parts."""
    moves, walk = sparse.eye_array(size, format="csr")[component.columns], component.term.walk
    if walk is None or component.term.kind.positive:
        return moves
    return sparse.csr_array(walk.T) @ moves


class _Indefinite(np.linalg.LinAlgError):
    """Far from the mode, the measured curvature need not be that of any normal."""


def _axes(matrix: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    sizes, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    if sizes.min(initial=0) < least:
        raise _Indefinite
    return sizes, axes


class _Curvature:
    def __init__(
        self, posterior: Posterior, likelihood: LogLinkLikelihood, point: np.ndarray
    ) -> None:
        self.posterior, self.likelihood, self.point = posterior, likelihood, point
        self.sets = _sampled(posterior, likelihood)
        self.positive = [own for own in self.sets if own.component.term.kind.positive]
        self.small, self.large = self._split_sets()
        outer = np.ones(len(point), bool)
        for own in self.sets:
            outer[own.coordinates] = False
        outer = np.flatnonzero(outer)
        self.structure, slopes = self._structure_slopes(outer)
        sigma_columns = [own.component.sigma_column for own in self.sets]
        self.sigma = np.maximum(self.structure[sigma_columns], 1e-8)
        sets_sigma = slopes[:, sigma_columns].any(axis=1)
        self.sigmas = self._sigmas(outer[sets_sigma], slopes[sets_sigma][:, sigma_columns])
        self.rest, self.rest_slopes = outer[~sets_sigma], slopes[~sets_sigma]
        self.effect_columns = np.r_[(slice(0), *(own.component.columns for own in self.sets))]
        self.rest_slopes[:, self.effect_columns] = 0

    def _split_sets(self) -> tuple[list[_Sampled], list[_Sampled]]:
        small, large, room = [], [], _MOST_ROTATED
        plain = [own for own in self.sets if own.component.term.basis is None]
        for own in self.sets:
            if own in self.positive:
                continue
            wanted = own not in plain[-1:] or own.count < _FEWEST_DIAGONAL
            if own.component.term.walk is not None or (wanted and own.count <= room):
                small.append(own)
                room -= own.count
            else:
                large.append(own)
        return small, large

    def _shifted(self, coordinates: np.ndarray) -> np.ndarray:
        points = np.tile(self.point, (1 + len(coordinates), 1))
        points[np.arange(1, len(points)), coordinates] += _STEP
        return points

    def _structure_slopes(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, structures = self.posterior.priors(self._shifted(coordinates))
        return structures[0], (structures[1:] - structures[0]) / _STEP

    def _sigmas(self, coordinates: np.ndarray, slopes: np.ndarray) -> Sigmas:
        warp = self.posterior.warp.part(coordinates)
        [raw], _ = warp(self.point[None, coordinates])
        [stretch], _ = warp.slopes(self.point[None, coordinates])
        log_slopes = slopes / self.sigma / stretch[:, None]
        return Sigmas(coordinates, warp, log_slopes, np.log(self.sigma) - raw @ log_slopes)

    def _added_on_levels(self, own: _Sampled) -> np.ndarray:
        """The curvature in z of whatever the user added, taken to be diagonal."""
        points = np.array([self.point, self.point])
        signs = np.random.default_rng(0).choice([-1.0, 1.0], own.count)
        points[1, own.coordinates] += _STEP * signs
        slopes = self.posterior.pull_back(points, np.zeros((2, len(self.structure))))
        added = (slopes[0] - slopes[1])[own.coordinates] * signs / _STEP - 1
        return np.where(added > 1e-3, added, 0)

    def curvature(self, coupled: bool) -> sparse.csr_array:
        """In the order of the blocks. Unless `coupled`, the family's parameters are taken to be
        independent of the others, and it is never indefinite."""
        likelihood, size = self.likelihood, len(self.structure)
        information = measured_information(likelihood, self.structure)
        information, gradient = _with_family(likelihood, self.structure, information, coupled)
        added = np.zeros(size)
        for own, sigma in zip(self.sets, self.sigma):
            if own.component.term.walk is None:
                added[own.component.columns] = self._added_on_levels(own) / sigma**2
        sides = (self.positive + self.small, self.large)
        small, large = ([_shocks(own.component, size) for own in s] for s in sides)
        change = sparse.vstack([*small, sparse.csr_array(self.rest_slopes), *large], format="csr")
        # The priors, and the bending of the parameters' own transforms.
        gradient[self.effect_columns] = 0
        points = self._shifted(self.rest)
        slopes = self.posterior.pull_back(points, np.tile(gradient, (len(points), 1)))[:, self.rest]
        before, after = (sum(own.count for own in s) for s in sides)
        blocks = [sparse.csr_array((n, n)) for n in (before, after)]
        of_rest = (slopes[0] - slopes[1:]) / _STEP
        if not coupled:
            sizes, axes = _axes(of_rest, -np.inf)
            of_rest = (axes * np.abs(sizes)) @ axes.T
        priors = sparse.block_diag([blocks[0], of_rest, blocks[1]])
        return sparse.csr_array(
            change @ (information + sparse.diags_array(added)) @ change.T + priors
        )

    def _block(
        self,
        own: _Sampled,
        moves: slice,
        information: np.ndarray,
        coupling: Matrix,
        axes: np.ndarray | None,
    ) -> TermBlock:
        """The own estimates are those that make the reference the centre of its coordinates."""
        place = self.sets.index(own)
        sigma, z = self.sigma[place], self.point[own.coordinates]
        prior_mean = -own.component.drift / 2
        effects, drift = sigma * z + sigma**2 * prior_mean, -prior_mean * information
        if axes is not None:
            z, drift, coupling = z @ axes, drift * axes.sum(axis=0), coupling @ axes
        return TermBlock(
            coordinates=own.coordinates,
            sigma=place,
            moves=moves,
            information=information,
            score=z * (1 + sigma**2 * information) / sigma - sigma**2 * drift,
            drift=drift,
            coupling=coupling,
            axes=axes,
            prior_mean=prior_mean,
            effects=effects,
        )

    def _without(self, block: TermBlock, square: np.ndarray) -> np.ndarray:
        """The curvature of the earlier blocks, once this one is integrated out."""
        return eliminated(
            square, block.coupling.T, self.sigma[block.sigma] ** -2 + block.information
        )

    def coordinates(self, coupled: bool) -> Coordinates:
        curvature = self.curvature(coupled)
        stop = first = curvature.shape[0] - sum(own.count for own in self.large)
        left, large = curvature[:stop, :stop].toarray(), []
        for own in self.large:
            rows = slice(first, first + own.count)
            information = np.maximum(curvature.diagonal()[rows], 0)
            large.append(self._block(own, rows, information, curvature[:stop, rows], None))
            first = rows.stop
        for block in large[-1:]:  # two diagonal sets would each claim what they share
            left = self._without(block, left)
        large[:-1] = [replace(block, coupling=0 * block.coupling) for block in large[:-1]]
        for place, block in enumerate(large):
            if np.prod(block.coupling.shape) < _MOST_DENSE_COUPLING:
                large[place] = replace(block, coupling=sparse.csr_array(block.coupling).toarray())

        start = stop - len(self.rest)
        sizes, axes = _axes(left[start:, start:], 0 if coupled else -np.inf)
        sizes = np.maximum(sizes, _LEAST_CURVATURE)
        response = left[:start, start:] @ (axes / sizes) @ axes.T
        rest = RestBlock(self.rest, slice(start, stop), (axes / np.sqrt(sizes)) @ axes.T, response)
        left = left[:start, :start] - response @ left[start:, :start]

        small: list[TermBlock] = []
        for own in reversed(self.small):
            stop, start = start, start - own.count
            # The prior's own precision can make up for a slightly negative volume.
            least = -0.5 / self.sigma[self.sets.index(own)] ** 2 if coupled else -np.inf
            information, axes = _axes(left[start:, start:], least)
            information = np.maximum(information, 0)
            block = self._block(own, slice(start, stop), information, left[:start, start:], axes)
            left = self._without(block, left[:start, :start])
            small.insert(0, block)
        return Coordinates(self.point, self.sigmas, self._steps(left), small, rest, large)

    def _steps(self, information: np.ndarray) -> StepBlock | None:
        if not self.positive:
            return None
        sizes, axes = _axes(information, -np.inf)
        coordinates = np.r_[tuple(own.coordinates for own in self.positive)]
        owner = [self.sets.index(own) for own in self.positive for _ in range(own.count)]
        return StepBlock.of(
            [own.component for own in self.positive],
            coordinates,
            np.eye(len(self.sets))[owner],
            self.sigma,
            self.point[coordinates],
            (axes * np.maximum(sizes, 0)) @ axes.T,
        )


def coordinates_at(
    posterior: Posterior, likelihood: LogLinkLikelihood, point: np.ndarray, near_mode: bool
) -> Coordinates:
    with np.errstate(all="ignore"):
        curvature = _Curvature(posterior, likelihood, point)
        with suppress(_Indefinite):
            if near_mode:
                return curvature.coordinates(coupled=True)
        return curvature.coordinates(coupled=False)
