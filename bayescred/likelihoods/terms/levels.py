"""Sets of levels with log-normal effects: cells, groups and calendar periods.

Every set's log effects are  u = sigma B z - sigma^2 d / 2,  where z is standard normal and d is the
diagonal of B B', so that each effect has mean 1. B is the identity, except for a random walk.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayescred.data import checks
from bayescred.data.rows import Rows
from bayescred.likelihoods.parameters import (
    HALF_NORMAL,
    STANDARD_DEVIATION,
    Derived,
    Draws,
    Parameter,
    Prior,
)
from bayescred.numerics.sampling import shared_normals

CALENDARS = ("independent", "random_walk")
# A book's level seldom moves by more than a fifth in a year, which is two of these.
CALENDAR_SCALE = 0.1


@dataclass(frozen=True)
class Kind:
    """The parameters of one kind of set."""

    log_effect: Parameter
    sigma: Parameter
    effect: Derived
    normals: str  # the name of z in the PyMC model


def _effects(log_name: str, draws: Draws) -> np.ndarray:
    return np.exp(getattr(draws, log_name))


def _kind(name: str, dim: str, sigma: Parameter, meaning: str, summarised: bool) -> Kind:
    log_effect = Parameter(f"log_{name}_effect", dims=(dim,))
    effect = Derived(
        f"{name}_effect",
        meaning,
        partial(_effects, log_effect.name),  # not a lambda, so that a result can be pickled
        (dim,),
        summarised,
    )
    return Kind(log_effect, sigma, effect, f"{name}_z")


CELLS = _kind(
    "cell",
    "cell",
    Parameter("cell_sigma", "s.d. of a cell's log effect", (), STANDARD_DEVIATION, HALF_NORMAL),
    "cell's rate over its main effects",
    summarised=True,
)
GROUPS = _kind(
    "group",
    "group_level",
    Parameter(
        "group_sigma", "s.d. of a level's log effect", ("group",), STANDARD_DEVIATION, HALF_NORMAL
    ),
    "level's rate over the rating factors'",
    summarised=False,
)
PERIODS = _kind(
    "calendar",
    "calendar_period",
    Parameter(
        "calendar_sigma",
        "s.d. of a period's shock to the log rate",
        constraint=STANDARD_DEVIATION,
        prior=Prior("HalfNormal", (CALENDAR_SCALE,)),
    ),
    "period's rate over the rating factors'",
    summarised=False,
)


@dataclass(frozen=True)
class Levels:
    """One set with independent effects. A row's *code* is its level's place in the set, and lies
    outside the set for a level that the book never had."""

    kind: Kind
    name: str
    columns: slice  # of the log effects, in a structure
    sigma_column: int
    place: int = 0  # among the sets of its kind

    @property
    def count(self) -> int:
        return self.columns.stop - self.columns.start

    @property
    def walk(self) -> np.ndarray | None:
        """B, unless it is the identity."""
        return None

    @property
    def variances(self) -> np.ndarray:
        """d."""
        return np.ones(self.count)

    def codes(self, rows: Rows) -> np.ndarray:
        return rows.cell if self.kind is CELLS else rows.level[:, self.place]

    def known(self, codes: np.ndarray) -> np.ndarray:
        """The column whose effect each level is expected to have, or -1 for a mean of 1."""
        return np.where((codes >= 0) & (codes < self.count), self.columns.start + codes, -1)

    def novelty(self, codes: np.ndarray) -> np.ndarray:
        """The variance of the log effect around that, in units of sigma squared."""
        return 1.0 * ((codes < 0) | (codes >= self.count))

    def surprises(self, codes: np.ndarray, draws: int, seed: int) -> np.ndarray:
        """Normal draws with that variance, the same for a level in every call: draws by codes."""
        return shared_normals(seed, np.where(codes < 0, 2**62 - codes, codes), draws)


@dataclass(frozen=True)
class Periods(Levels):
    """Every period from the book's first to its last, gaps included."""

    first_step: int = 0

    def codes(self, rows: Rows) -> np.ndarray:
        return rows.step - self.first_step


@dataclass(frozen=True)
class WalkingPeriods(Periods):
    """Each period's log effect is the one before, plus a shock."""

    @property
    def walk(self) -> np.ndarray:
        return np.tri(self.count)

    @property
    def variances(self) -> np.ndarray:
        return np.arange(1.0, self.count + 1)

    def _beyond(self, codes: np.ndarray) -> np.ndarray:
        """Periods past the last, or minus those before the first."""
        return codes - np.clip(codes, 0, self.count - 1)

    def known(self, codes: np.ndarray) -> np.ndarray:
        return self.columns.start + codes - self._beyond(codes)

    def novelty(self, codes: np.ndarray) -> np.ndarray:
        return 1.0 * np.abs(self._beyond(codes))

    def surprises(self, codes: np.ndarray, draws: int, seed: int) -> np.ndarray:
        beyond = self._beyond(codes)
        reach = int(np.abs(beyond).max())
        checks.room(draws, 2 * reach, "Walking to that period", "Check the period column.")
        # Drawn period by period, so that a longer walk begins with the shorter one.
        shocks = np.random.default_rng(seed).standard_normal((reach, 2, draws))
        return shocks.cumsum(axis=0)[np.abs(beyond) - 1, (beyond < 0).astype(int)].T
