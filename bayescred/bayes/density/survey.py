"""A model's posterior traced along the lines of `modes`, and draws checked against them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from bayescred.bayes.density.posterior import Posterior
from bayescred.bayes.samplers.modes import Line, basins_of
from bayescred.bayes.whitening.whitened import WhitenedPosterior
from bayescred.models.model import CredibilityModel
from bayescred.numerics.running.threads import slices

CHEAP_WORK = 8_000  # rows; in a larger book a normal prior is taken to leave one mode
_BATCH_CELLS = 500_000
_MOST_LINES = 100  # a term on many effects would cost more to trace than to sample
# A basin was missed if it has this share, and the draws gave it under a fifth of that.
_NOTABLE_SHARE, _SHORTFALL, _FEWEST_DUE = 0.02, 5, 20


def _is_normal(variable: TensorVariable) -> bool:
    return isinstance(variable.owner.op, NormalRV)


def suspects(model: CredibilityModel) -> list[str]:
    """The free variables whose priors the user gave, or that an added term bears on."""
    added = model.built.added([*model.basic_RVs, *model.potentials])
    reached, cheap = set(ancestors(added)), model.likelihood.work <= CHEAP_WORK
    return [
        variable.name
        for variable in model.free_RVs
        if variable in reached
        or (variable.name in model.replaced and (cheap or not _is_normal(variable)))
    ]


@dataclass(frozen=True)
class ModeSurvey:
    """Around `centre`, which is in the coordinates of `white` if there are any."""

    posterior: Posterior
    white: WhitenedPosterior | None
    centre: np.ndarray
    lines: list[Line]

    @classmethod
    def around(
        cls,
        posterior: Posterior,
        white: WhitenedPosterior | None,
        centre: np.ndarray,
        times_covariance: Callable[[np.ndarray], np.ndarray],
        names: list[str],
    ) -> "ModeSurvey":
        survey, numbers = cls(posterior, white, centre, []), np.arange(len(centre))
        owned = sorted((numbers[posterior.places[name]] for name in names), key=len)
        lines = []
        for coordinate in islice(chain(*owned), _MOST_LINES):
            rising = 1.0 * (numbers == coordinate)
            slope = white.slope(centre, rising) if white else rising
            sd = np.sqrt(slope @ times_covariance(slope))
            lines.append(survey._traced(coordinate, times_covariance(slope) / sd, sd))
        return replace(survey, lines=[line for line in lines if not line.is_plain])

    def points(self, moves: np.ndarray) -> np.ndarray:
        """The posterior's own."""
        return self.white.points(self.centre + moves) if self.white else self.centre + moves

    @np.errstate(all="ignore")
    def _traced(self, coordinate: int, direction: np.ndarray, sd: float) -> Line:
        [here] = self.points(0 * direction[None])

        def log_prior(distances: np.ndarray) -> np.ndarray:
            found = []
            for batch in slices(len(distances), _BATCH_CELLS // len(here)):
                points = np.tile(here, (len(distances[batch]), 1))
                points[:, coordinate] += sd * distances[batch]
                found.append(self.posterior.priors(points)[0])
            return np.concatenate(found)

        def logp(distances: np.ndarray) -> np.ndarray:
            return (self.white or self.posterior).logp(self.centre + distances[:, None] * direction)

        return Line(coordinate, direction, basins_of(logp, log_prior, -here[coordinate] / sd))

    @property
    def better_start(self) -> np.ndarray | None:
        """A move to where most of the posterior is, if that is not at the centre."""
        far = [line for line in self.lines if not line.heaviest.holds_the_mode]
        return np.sum([own.heaviest.mean * own.direction for own in far], axis=0) if far else None

    def missed(self, draws: xr.DataTree, shown: Callable[[str], str]) -> str:
        """A sentence on the first notable basin that the draws have hardly visited, if any."""
        for line in self.lines:
            name, place = self.posterior.owner(line.coordinate)
            values = draws[name].values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
            for basin in line.basins:
                if basin.share < max(_NOTABLE_SHARE, _FEWEST_DUE / len(values)):
                    continue
                distances = np.clip(basin.mean + np.array([-3, 0, 3]) * basin.sd, *basin.ends)
                found = self.posterior.variables(self.points(distances[:, None] * line.direction))
                low, middle, high = np.sort(found[0][name].reshape(3, -1)[:, place])
                visits = np.mean((low <= values[:, place]) & (values[:, place] <= high))
                if visits < basin.share / _SHORTFALL:
                    return (
                        f"about {basin.share:.0%} of the posterior lies around a second mode, "
                        f"where {shown(name)} is {middle:.3g}, but {visits:.0%} of the draws do"
                    )
        return ""
