"""A book's calendar: which step each row falls in, and what each step is called."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayescred.data.book import Options
from bayescred.data.periods.anniversaries import anniversaries
from bayescred.data.periods.grid import SLOTS, YEAR, Length, iso, month_and_day
from bayescred.data.periods.notation import Notation
from bayescred.data.schema.storable import storable


@storable
@dataclass(frozen=True, eq=False)
class Calendar:
    """Periods that are counted: whole numbers, fiscal years or ordered levels.

    A row's *time* is its period as written, made a number. Its *step* numbers the book's periods
    consecutively. `risk` arguments hold each row's code, in the numbering of `for_risks`.
    """

    column: str
    notation: Notation
    years: float | None = None  # the length of a step, where it is known
    stride: int = 1
    origin: int = 0

    def times(self, frame: pd.DataFrame) -> np.ndarray:
        return self.notation.ticks(frame, self.column)

    def steps(self, time: np.ndarray, risk: np.ndarray) -> np.ndarray:
        return (time - self.origin) // self.stride

    def for_risks(self, known: np.ndarray, time: np.ndarray, risk: np.ndarray) -> "Calendar":
        """The same calendar for another table, whose risks have places `known` in the book."""
        return self

    def start(self, step: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """The time that stands for each risk's step."""
        return step * self.stride + self.origin

    def moved_on(self, time: np.ndarray, risk: np.ndarray) -> np.ndarray:
        return time + self.stride

    def written(self, time: np.ndarray) -> pd.Index:
        """Times as the period column writes them."""
        codes, distinct = pd.factorize(time)
        return self.notation.write(distinct).take(codes)

    def label(self, step: int) -> str:
        """A readable name for any step, past or future."""
        return str(self.written(np.array([step * self.stride + self.origin]))[0])

    def index(self, steps: np.ndarray) -> pd.Index:
        """The same for a table, where years are numbers."""
        index = pd.Index([self.label(int(step)) for step in steps], dtype="str", name=self.column)
        return index.astype(int) if index.str.fullmatch(r"-?\d+").all() else index

    @property
    def reading(self) -> str:
        """What a period was taken to be."""
        if self.stride > 1:
            return f"steps of {self.stride}"
        if self.years is None:
            return "steps of 1"
        return "years" if self.years == 1 else f"steps of {self.years:.3g} years"

    @property
    def options(self) -> Options:
        """Options that make a part of the book read as the whole does."""
        return {"period_format": self.notation.code, "period_length": self.stride}


@storable
@dataclass(frozen=True, eq=False)
class DateCalendar(Calendar):
    """Periods cut from dates. A risk's own period belongs to the book's step in which it starts."""

    length: Length = YEAR
    phase: int = 1  # where the book's steps turn over
    own: np.ndarray | None = field(default=None, repr=False)  # each risk's phase, if any differ
    staggered: bool = False  # whether a stranger is taken to have its own anniversary
    ends: bool = False  # whether a row is dated by its last day
    slack: int = 0  # days by which a date may miss its turn, as on working days

    def _phases(self, risk: np.ndarray) -> np.ndarray | int:
        return self.phase if self.own is None else self.own[risk]

    def _index(self, time: np.ndarray, phase: np.ndarray | int) -> np.ndarray:
        index = self.length.index(time + self.slack, phase)
        if self.slack or not self.ends:
            return index
        # Cover that renews on the last day of February ends a day later in leap years.
        leap_eve = month_and_day(time)[1] == month_and_day(time + 1)[1]
        closes = self.length.fits(time, phase) | (leap_eve & self.length.fits(time - 1, phase))
        return index + ~closes

    def steps(self, time: np.ndarray, risk: np.ndarray) -> np.ndarray:
        phase = self._phases(risk)
        return self._index(time, phase) - (phase < self.phase)

    def for_risks(self, known: np.ndarray, time: np.ndarray, risk: np.ndarray) -> "Calendar":
        if self.own is None:
            return self
        own = np.where(known < 0, self.phase, self.own[known])
        if self.staggered and (new := known[risk] < 0).any():
            found = anniversaries(self.length, time[new], risk[new], len(known), self.ends)
            own = np.where(found.votes > 0, found.phase, own)
        return replace(self, own=own)

    def start(self, step: np.ndarray, risk: np.ndarray) -> np.ndarray:
        phase = self._phases(risk)
        return self.length.turn(step + (phase < self.phase), phase)

    def moved_on(self, time: np.ndarray, risk: np.ndarray) -> np.ndarray:
        step = self.steps(time, risk) + 1
        later = self.length.after(time)
        exact = self.length.fits(time, self._phases(risk)) | (self.steps(later, risk) != step)
        return np.where(exact, self.start(step, risk), later)

    def label(self, step: int) -> str:
        turn = self.length.turn(np.array([step]), self.phase)
        if self.notation.unit:
            return str(self.written(turn)[0])
        if self.length == YEAR and iso(turn[0]).endswith("12-31" if self.ends else "01-01"):
            return iso(turn[0])[:4]
        return iso(turn[0])

    @property
    def reading(self) -> str:
        name = str(self.length)
        name = f"periods of {name}" if name[0].isdigit() else f"{name}s"
        verb = "ending" if self.ends else "starting"
        if self.staggered:
            return f"{name} {verb} on each risk's own anniversary"
        if self.length == self.notation.unit:
            return name
        if self.length == YEAR:
            date = pd.Timestamp(iso(self.length.turn(np.array(0), self.phase).item()))
            name += f" {verb} on {date.day} {date.month_name()}"
        elif self.length.months:
            day = self.phase % SLOTS
            name += f" {verb} on {'the last day' if day == 31 else f'day {day}'} of a month"
        return name if self.own is None else f"{name}, or on a risk's own anniversary"

    @property
    def options(self) -> Options:
        start = "anniversary" if self.staggered else None
        # A date cannot stand for "the last day of the month", which is found again instead.
        if self.own is None and not (self.slack or self.ends) and self.phase % SLOTS < 29:
            start = iso(self.length.turn(np.array(0), self.phase).item())
        return {
            "period_format": self.notation.code,
            "period_length": str(self.length),
            "period_start": start,
            "period_dates": "end" if self.ends else "start",
        }
