"""The log rate, built once for every log-link family.

    log rate = rating factors' coefficients + a log-normal effect for each set of levels

Its parameters lead the structure. Rows that agree in everything it reads share a *pattern*, and a
family is handed one log rate per pattern, so it knows nothing of what lies behind them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct, renumbered
from bayescred.data.rows import Rows
from bayescred.errors import DataError, LimitError
from bayescred.likelihoods.parameters import (
    BETA,
    Derived,
    Parameter,
)
from bayescred.likelihoods.terms.levels import (
    CALENDARS,
    CELLS,
    GROUPS,
    PERIODS,
    Kind,
    Levels,
    Periods,
    WalkingPeriods,
)
from bayescred.numerics.linear.coded_matrix import CodedMatrix
from bayescred.numerics.sampling import even_normals

MAX_PERIODS = 1_000  # each has a dense row and column wherever the calendar is fitted


@dataclass(frozen=True)
class Patterns:
    """The distinct combinations of rating factors and levels among some rows."""

    matrix: CodedMatrix
    novelty: np.ndarray  # sets of effects by patterns; zero where the book had the level
    sigma_columns: list[int]

    def __len__(self) -> int:
        return len(self.matrix)

    def take(self, index: np.ndarray) -> "Patterns":
        return replace(self, matrix=self.matrix.take(index), novelty=self.novelty[:, index])

    def log_rates(self, structures: np.ndarray) -> np.ndarray:
        """Draws by patterns. A level that the book never had takes its mean effect."""
        return self.matrix.times(structures)

    def unseen_variance(self, structures: np.ndarray) -> np.ndarray:
        """The variance that such levels add to the log rates."""
        return structures[:, self.sigma_columns] ** 2 @ self.novelty

    def spread_log_rates(self, structures: np.ndarray) -> np.ndarray:
        """With those levels' effects spread evenly over the draws."""
        out = self.log_rates(structures)
        if self.novelty.any():
            variance = self.unseen_variance(structures)
            out += np.sqrt(variance) * even_normals(len(structures))[:, None] - variance / 2
        return out


class Predictor:
    def __init__(
        self, experience: Experience, calendar: str | None = None, cells: bool = False
    ) -> None:
        checks.choice("calendar", calendar, [*CALENDARS, None])
        self.experience, self.calendar = experience, calendar
        self.terms = self._size = len(experience.design.terms)
        self.kinds: list[Kind] = []
        self.levels: list[Levels] = []
        self.periods: Periods | None = None
        if cells:
            self._add(CELLS, {"cell": len(experience.cells)})
        if experience.groups:
            self._add(GROUPS, {group.name: len(group) for group in experience.groups})
        if calendar:
            self._add_periods(WalkingPeriods if calendar == "random_walk" else Periods)

    def _add(self, kind: Kind, counts: dict[str, int]) -> None:
        """A kind's log effects come first in the structure, and then its sigmas."""
        sigmas = self._size + sum(counts.values())
        for place, (name, count) in enumerate(counts.items()):
            columns = slice(self._size, self._size + count)
            self.levels.append(Levels(kind, name, columns, sigmas + place, place))
            self._size += count
        self._size += len(counts)
        self.kinds.append(kind)

    def _add_periods(self, form: type[Periods]) -> None:
        experience, step = self.experience, self.experience.rows.step
        if experience.calendar is None:
            raise DataError("calendar= needs to know each row's period: name period=.")
        count = int(np.ptp(step)) + 1
        if count > MAX_PERIODS:
            raise LimitError(
                f"Column {experience.book.period!r} spans {count:,} periods; the limit for a "
                f"calendar effect is {MAX_PERIODS:,}. Use longer periods, such as years."
            )
        self._add(PERIODS, {"calendar": count})
        self.levels[-1] = self.periods = form(**vars(self.levels[-1]), first_step=int(step.min()))

    @property
    def stored(self) -> list[Parameter]:
        return [BETA, *(own for kind in self.kinds for own in (kind.log_effect, kind.sigma))]

    @property
    def shown(self) -> list[Parameter | Derived]:
        """Results list these after the family's own parameters."""
        return [own for kind in self.kinds for own in (kind.sigma, kind.effect)]

    @property
    def coords(self) -> dict[str, list[str]]:
        groups, calendar, out = self.experience.groups, self.experience.calendar, {}
        if groups:
            out["group"] = [group.name for group in groups]
            out["group_level"] = [
                f"{group.name}={':'.join(map(str, level))}"
                for group in groups
                for level in group.levels.index
            ]
        if self.periods and calendar:
            steps = self.periods.first_step + np.arange(self.periods.count)
            out["calendar_period"] = [calendar.label(int(step)) for step in steps]
        return out

    @property
    def equation(self) -> list[str]:
        names = [f"{own.name} effect" for own in self.levels]
        lines = [" + ".join(["log rate = rating factors × beta", *(f"log {n}" for n in names)])]
        for own, name in zip(self.levels, names):
            law = "the one before × LogNormal" if own.walk is not None else "LogNormal"
            lines.append(f"{name} ~ {law}(mean 1, {own.kind.sigma.name})")
        return lines

    @cached_property
    def _level_blocks(self) -> list[np.ndarray]:
        blocks = self.experience.design.blocks()
        return [columns for name, columns, all_levels in blocks if all_levels or name == "1"]

    @property
    def effect_columns(self) -> np.ndarray:
        """Where every level's log effect lies in a structure."""
        ranges = [np.arange(own.columns.start, own.columns.stop) for own in self.levels]
        return np.concatenate([np.empty(0, int), *ranges])

    def encode(self, rows: Rows, priced: np.ndarray | bool = False) -> tuple[Patterns, np.ndarray]:
        """The rows' patterns, and which one each row has. Only the rows that are `priced` carry
        the uncertainty of an unseen level."""
        matrix = CodedMatrix.of(rows.design, self._level_blocks)
        if not self.levels:
            used, pattern = renumbered(rows.pattern, len(rows.design))
            return Patterns(matrix.take(used), np.empty((0, len(used))), []), pattern
        codes = [own.codes(rows) for own in self.levels]
        known = np.array([own.known(code) for own, code in zip(self.levels, codes)], np.int32)
        novelty = np.array([own.novelty(code) for own, code in zip(self.levels, codes)]) * priced
        keys = [rows.pattern, *known, *novelty[novelty.any(axis=1)]]
        pattern, example = distinct(keys, len(rows))
        matrix = replace(matrix.take(rows.pattern[example]), ones=known.take(example, axis=1))
        sigma_columns = [own.sigma_column for own in self.levels]
        return Patterns(matrix, novelty[:, example], sigma_columns), pattern

    def draw_rates(self, structures: np.ndarray, rows: Rows, seed: int) -> np.ndarray:
        """Draws by rows, per unit of offset. An unseen level's effect is drawn from `seed`."""
        patterns, pattern = self.encode(rows)
        rates = np.exp(patterns.log_rates(structures))[:, pattern]
        for place, own in enumerate(self.levels):
            codes = own.codes(rows)
            unseen = np.flatnonzero(own.novelty(codes))
            if len(unseen):
                levels, level = np.unique(codes[unseen], return_inverse=True)
                sigma = structures[:, [own.sigma_column]]
                surprises = own.surprises(levels, len(structures), seed + place)
                effects = np.exp(sigma * surprises - sigma**2 * own.novelty(levels) / 2)
                rates[:, unseen] *= effects[:, level]
        return rates
