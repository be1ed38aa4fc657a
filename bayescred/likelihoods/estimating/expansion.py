"""A book's `WorkingModel` at any structure."""

import numpy as np
from scipy import linalg, sparse

from bayescred.likelihoods.estimating.averaged_sigma import pilot_precision
from bayescred.likelihoods.estimating.random_effects import RandomEffects
from bayescred.likelihoods.estimating.working_model import WorkingModel
from bayescred.likelihoods.log_link_base import LogLinkBase


class Pilot:
    """The terms whose sigma is averaged over, and the normal prior that holds them meanwhile."""

    def __init__(self, likelihood: LogLinkBase) -> None:
        every = likelihood.predictor.components
        self.components = [own for own in every if own.term.kind.averaged]
        self.columns = np.r_[(slice(0), *(own.columns for own in self.components))]
        blocks = map(pilot_precision, self.components)
        self.precision = linalg.block_diag(np.empty((0, 0)), *blocks)
        self.centre = np.zeros(len(self.columns))
        ends = np.cumsum([own.count for own in self.components])
        self.places = [slice(end - own.count, end) for own, end in zip(self.components, ends)]

    def log_density(self, structures: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Up to a constant. Its gradient is added to the `slopes`."""
        away = structures[:, self.columns] - self.centre
        pull = away @ self.precision
        if slopes is not None:
            slopes[:, self.columns] -= pull
        return -(pull * away).sum(axis=1) / 2


class Expansion:
    """The fixed variables are the rating factors' axes, and then the pilot's coefficients. The
    family's parameters are held."""

    def __init__(self, likelihood: LogLinkBase, effects: RandomEffects, pilot: Pilot) -> None:
        self.effects, self.pilot, axes = effects, pilot, likelihood.pooled.axes.known
        of_beta = sparse.csr_array(axes.T)
        of_beta.resize((axes.shape[1], likelihood.layout.size))
        of_pilot = sparse.eye_array(likelihood.layout.size, format="csr")[pilot.columns]
        self.directions = sparse.vstack([of_beta, of_pilot], format="csr")  # fixed by columns
        self.of_pilot = slice(axes.shape[1], self.directions.shape[0])

    def at(
        self, structure: np.ndarray, gradient: np.ndarray, information: sparse.csr_array
    ) -> WorkingModel:
        """`gradient` is that of the log-likelihood and the pilot's log density."""
        effects = self.effects
        along = (self.directions @ information).toarray()
        fixed = along @ self.directions.T
        fixed[self.of_pilot, self.of_pilot] += self.pilot.precision
        of_effects = information[effects.columns][:, effects.columns]
        return WorkingModel(
            components=effects.by_component,
            effects=structure[effects.columns],
            by_fixed=self.directions @ gradient,
            by_effects=gradient[effects.columns],
            fixed=fixed,
            cross=along[:, effects.columns],
            information=of_effects,
            arrow=effects.arrow(of_effects),
        )
