"""Calendar effects: an entry for every period from the book's first to its last, gaps included."""

from dataclasses import dataclass

import numpy as np

from bayescred.data import checks
from bayescred.data.periods import Calendar
from bayescred.data.rows import Rows
from bayescred.data.schema.schema import Schema
from bayescred.data.terms.term import Kind, Listing, Setting, Term
from bayescred.errors import DataError, LimitError

MAX_PERIODS = 1_000  # each has a dense row and column wherever the calendar is fitted
_ENOUGH_PERIODS = 4  # with fewer, the prior on calendar_sigma counts for more than the book


@dataclass(frozen=True, eq=False)
class Periods(Term):
    """Each period has a shock of its own."""

    kind = Kind(
        "calendar",
        "calendar_period",
        "period's rate over the rating factors'",
        "s.d. of a period's shock to the log rate",
        # A book's level seldom moves by more than a fifth in a year, which is two of these.
        sigma_scale=0.1,
        only_one=True,
        averaged=True,
    )
    title = "independent"

    calendar: Calendar
    first_step: int
    count: int

    def __len__(self) -> int:
        return self.count

    def labels_of(self, codes: np.ndarray) -> list[object]:
        return self.calendar.index(self.first_step + codes).tolist()

    @property
    def labels(self) -> list[object]:
        return self.labels_of(np.arange(self.count))

    @property
    def coords(self) -> list[str]:
        return [self.calendar.label(self.first_step + code) for code in range(self.count)]

    def codes(self, rows: Rows, slot: int) -> np.ndarray:
        return rows.step - self.first_step

    @property
    def factor(self) -> str:
        return self.columns[0]

    @property
    def base_code(self) -> int:
        """The coming period, whose level is known far better than the coefficients alone."""
        return self.count

    def listing(self) -> Listing:
        codes = np.arange(self.count + 1)
        return Listing(codes, self.labels_of(codes))

    def level_in_words(self, codes: np.ndarray) -> str:
        return ", ".join(map(str, self.labels_of(np.unique(codes))))

    def idleness(self, codes: np.ndarray, setting: Setting) -> str | None:
        if not any(self.factor in columns for columns in setting.factors):
            return None
        return (
            f"Column {self.factor!r} is also a rating factor, which leaves calendar= nothing to "
            "measure and cannot price a new period. Remove it from the formula."
        )

    def caution(self, codes: np.ndarray, setting: Setting) -> str | None:
        if (seen := len(np.unique(codes))) >= _ENOUGH_PERIODS:
            return None
        return (
            f"The book has only {seen} period{'s' * (seen > 1)}, too few to measure how much "
            "periods vary, so calendar_sigma and the width of next period's total come mostly "
            "from the prior."
        )

    def unused_history(self, codes: np.ndarray, amended: bool, risk_effect: bool) -> str | None:
        if not self.novelty(codes).any():
            return None
        return (
            "history= has periods that the fit did not see, and it moves only a risk's own "
            "effect. The calendar effect is not updated, so a rise or fall in the whole book's "
            "level is missed, or is credited to single risks. For these periods to count "
            "towards the level, add the rows to the Portfolio and refit."
        )


class WalkingPeriods(Periods):
    """Each period's log effect is the one before, plus a shock."""

    title = "random-walk"

    @property
    def walk(self) -> np.ndarray:
        return np.tri(self.count)

    @property
    def law(self) -> str:
        return f"the one before × {super().law}"

    def known(self, codes: np.ndarray) -> np.ndarray:
        return np.clip(codes, 0, self.count - 1)

    def novelty(self, codes: np.ndarray) -> np.ndarray:
        return 1.0 * np.abs(codes - self.known(codes))

    def surprises(self, codes: np.ndarray, draws: int, seed: int) -> np.ndarray:
        beyond = codes - self.known(codes)  # periods past the last, or minus those before the first
        reach = int(np.abs(beyond).max())
        checks.room(draws, 2 * reach, "Walking to that period", "Check the period column.")
        # Drawn period by period, so that a longer walk begins with the shorter one.
        shocks = np.random.default_rng(seed).standard_normal((reach, 2, draws))
        return shocks.cumsum(axis=0)[np.abs(beyond) - 1, (beyond < 0).astype(int)].T


_FORMS = {"independent": Periods, "random_walk": WalkingPeriods}


def periods_of(schema: Schema, form: str | None) -> Periods | None:
    """The term that a model's `calendar=` asks for."""
    checks.choice("calendar", form, [*_FORMS, None])
    if form is None:
        return None
    if schema.calendar is None:
        raise DataError("calendar= needs to know each row's period: name period=.")
    column, count = schema.calendar.column, schema.last_step - schema.first_step + 1
    if count > MAX_PERIODS:
        raise LimitError(
            f"Column {column!r} spans {count:,} periods; the limit for a calendar effect is "
            f"{MAX_PERIODS:,}. Use longer periods, such as years."
        )
    return _FORMS[form]("calendar", (column,), schema.calendar, schema.first_step, count)
