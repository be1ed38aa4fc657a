"""Past rows that a fit did not see: they add to the book, or restate some of its rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescred.data import checks, joined_tables
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.labels import check_against, match_labels, risk_codes
from bayescred.data.rows import Rows, Table, recoded
from bayescred.data.terms.groups import warn_of_new_levels
from bayescred.data.terms.of_formula import term_codes, warn_of_values_beyond
from bayescred.errors import DataError, DataWarning, warn


class History:
    """A table passed as history=, read as the book was."""

    def __init__(self, experience: Experience, frame: pd.DataFrame) -> None:
        book = experience.book
        self._experience, self._column, self.frame = experience, str(book.risk), frame
        self._risk, self._labels = risk_codes(frame, self._column, book.rules)
        check_against(frame, self._column, experience.labels)
        self._known = match_labels(self._labels, experience.labels)
        rows = experience.observed(frame, self._risk, len(self._labels))
        schema, informative = experience.schema, frame.iloc[rows.source]
        if len(rows):
            rows = schema.rated(schema.dated(rows, informative, self._known), informative)
        else:
            rows = replace(rows, level=term_codes(schema.formula, schema.terms, informative))
        self._rows = rows
        joined_tables.warn_of_misuse(book, frame, experience.counts)
        known = self._known[rows.risk] >= 0
        warn_of_new_levels(experience.groups, experience.rows, frame, rows, known)
        warn_of_values_beyond(book.formula, schema.terms, informative, "In history=: ")
        self._kept, self._dropped = self._beside_the_book()
        self._warn_of_empty_rows()

    @classmethod
    def of(cls, experience: Experience, history: Table | None) -> "History | None":
        if history is None:
            return None
        if experience.book.risk is None:
            raise DataError("history= needs a book that names risk=, to say whose past it is.")
        return cls(experience.for_quotes, checks.as_frame(history, "history"))

    @property
    def next_step(self) -> int:
        return int(self._rows.step.max(initial=self._experience.next_step - 1)) + 1

    def _beside_the_book(self) -> tuple[Rows, np.ndarray]:
        """The book's rows of these risks that still stand, and the positions of those replaced."""
        experience = self._experience
        told = np.bincount(self._rows.risk, minlength=len(self._labels)) > 0
        old = recoded(experience.unmerged, np.where(told, self._known, -1))
        if not len(old):
            return replace(old, design=experience.rows.design[:0]), old.source
        design, pattern = experience.design.encode(experience.book.frame.iloc[old.source])
        old = replace(old, design=design, pattern=pattern)
        if not experience.calendar:
            return old, old.source[:0]
        gone = restated(experience, old, self._rows)
        return old.take(~gone), old.source[gone]

    def _warn_of_empty_rows(self) -> None:
        """A row with no exposure restates nothing, though it may be meant to cancel a period."""
        calendar, book = self._experience.calendar, self._experience.unmerged
        if calendar is None or len(self._rows) == len(self.frame):
            return
        empty = np.delete(np.arange(len(self.frame)), self._rows.source)
        try:
            time = calendar.times(self.frame.iloc[empty])
        except DataError:  # empty rows need no period
            return
        told = pd.MultiIndex.from_arrays([self._known[self._rows.risk], self._rows.time])
        given = pd.MultiIndex.from_arrays([self._known[self._risk[empty]], time])
        cancels = given.isin(pd.MultiIndex.from_arrays([book.risk, book.time])) & ~given.isin(told)
        if cancels.any():
            warn(
                f"history= has no exposure or weight {checks.where_at(self.frame, empty[cancels])}"
                ", so the book's rows for those periods still count. To cancel a period, remove "
                "it from the book and refit.",
                DataWarning,
            )

    def extended(self) -> Experience:
        """The book with these rows, which may hold later periods, newer factors and more risks."""
        experience, added = self._experience, self.frame
        book = experience.book
        if book.multiplicity and book.multiplicity not in added:
            copies = np.append(experience.rows.risk_copies, 1)[self._known]
            added = added.assign(**{book.multiplicity: copies[self._risk]})
        if experience.has_book and self._labels.dtype != experience.labels.dtype:
            # Write each risk as the book does.
            spelt = np.where(
                self._known < 0,
                self._labels.astype(object),
                experience.labels.astype(object)[self._known],
            )
            added = added.assign(
                **{self._column: pd.Index(spelt[self._risk].tolist(), tupleize_cols=False).array}
            )
        standing = book.frame.iloc[np.delete(np.arange(len(book.frame)), self._dropped)]
        joined = book.on(pd.concat([standing, added]) if experience.has_book else added)
        counts, cell = experience.counts, experience.cell_columns
        return Experience(joined, counts, cell, experience.schema, experience.labels)

    def applied(self, past: Rows, labels: pd.Index, cell: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The past of the risks `labels` with these rows in it, and which risks they amend."""
        experience, book = self._experience, self._experience.book
        strangers = labels[match_labels(labels, experience.labels) < 0]
        if len(strangers):
            unknown = self.frame[self._column].isin(self._labels[self._known < 0])
            check_against(self.frame[unknown], self._column, strangers)
        places = match_labels(labels, self._labels)
        if (places < 0).all():
            warn(
                f"No label in column {self._column!r} of history= is among the rows to price, so "
                "it is unused.",
                DataWarning,
            )
        added = recoded(replace(self._rows, cell=cell[self._rows.source]), places)
        amended = np.bincount(added.risk, minlength=len(labels)) > 0
        if not len(added):
            return past, amended
        if not experience.calendar and amended[past.risk].any():
            raise DataError(
                f"history= has rows for risks in column {book.risk!r} that the fit already saw, "
                "and without period= new rows cannot be told from repeated ones. Name period= in "
                "the Portfolio, or pass history for new risks only."
            )
        kept, factors = recoded(self._kept, places), book.formula.variables
        table = pd.concat(
            [book.frame[factors].iloc[kept.source], self.frame[factors].iloc[added.source]]
        )
        rows = experience.merged(kept.joined(added), table)
        experience.refuse_long_risks(rows)
        return past.take(~amended[past.risk]).joined(rows).sorted(), amended


class _Tally(NamedTuple):
    """For each row, the totals of the book and of the history over the rows that share its key."""

    book: np.ndarray
    history: np.ndarray


def restated(experience: Experience, old: Rows, new: Rows) -> np.ndarray:
    """Which of the book's rows the history replaces. It warns wherever that is a guess."""
    both, size = old.joined(new), len(old) + len(new)
    in_book = np.arange(size) < len(old)

    def key(*columns: np.ndarray) -> np.ndarray:
        return distinct(columns, size)[0]

    def tally(group: np.ndarray, values: np.ndarray) -> _Tally:
        sums = (np.bincount(group, values * side)[group] for side in (in_book, ~in_book))
        return _Tally(*sums)

    rating = np.unique(both.design.round(10), axis=0, return_inverse=True)[1].ravel()[both.pattern]
    period, date = key(both.risk, both.step), key(both.risk, both.time)
    alike = key(date, rating, both.cell, both.manual_rate, *both.level.T)
    everything = np.ones(size, dtype=bool)
    on_date = tally(date, everything)

    # A row given again unchanged replaces one copy of itself.
    same = key(alike, both.volume, both.response)
    copy = pd.Series(same).groupby([same, in_book]).cumcount().to_numpy()
    settled = copy < np.minimum(*tally(same, everything))

    # So does a period given again with all its exposure, however it is split or rated.
    volume = tally(period, both.volume)
    shares_date = tally(period, on_date.history > 0).book > 0
    whole = shares_date & np.isclose(volume.book, volume.history, rtol=1e-6, atol=0)
    rows = experience.unmerged
    several = len(distinct([rows.risk, rows.time], len(rows))[1]) < len(rows)
    # In a fleet, another kind of vehicle may have the same exposure by chance.
    doubtful = whole & several & (tally(alike, everything).history == 0)
    settled |= whole

    # Other rows replace those with their date and rating factors.
    count, cover = tally(alike, ~settled), tally(alike, both.volume * ~settled)
    matched = ~settled & (count.book > 0) & (count.history > 0)
    doubtful |= matched & (count.book > count.history) & (cover.book > cover.history * 1.000001)
    settled |= matched

    # What is left on a shared date has other factors: a correction, or another vehicle.
    left = tally(date, ~settled)
    unclear = ~settled & (left.book > 0) & (left.history > 0)
    corrected = unclear & (on_date.history >= on_date.book)
    doubtful |= corrected & several
    settled |= corrected

    gone = settled[: len(old)]
    grown = volume.history > tally(period, both.volume * settled).book * 1.000001
    overlaps = ~settled & grown & (on_date.history == 0)
    _say(
        experience,
        old,
        doubtful[: len(old)],
        (unclear & ~corrected)[: len(old)],
        overlaps[: len(old)],
    )
    return gone


def _say(
    experience: Experience, old: Rows, dropped: np.ndarray, beside: np.ndarray, overlaps: np.ndarray
) -> None:
    book = experience.book
    if dropped.any():
        volume, claims = old.volume[dropped].sum(), old.response[dropped].sum()
        lost = f"a weight of {volume:,.6g}"
        if experience.counts:
            lost = f"exposure {volume:,.6g}, claims {claims:,.0f}"
        place = checks.where_at(book.frame, old.source[dropped])
        warn(
            f"history= does not restate the book's experience {place} one for one, and those rows "
            f"are dropped in favour of its own ({lost}). To keep them, include them in history=.",
            DataWarning,
        )
    if beside.any():
        place = checks.where_at(book.frame, old.source[beside])
        warn(
            f"history= has rows in the same periods as the book's experience {place}, "
            "but with other rating factors, so they are added to them. If they correct those "
            "rows, give all the risk's rows for the period.",
            DataWarning,
        )
    if overlaps.any():
        warn(
            f"Column {book.period!r} of history= has dates in periods that the book already "
            "holds, but not the same dates, so the rows are added to them. If they repeat the "
            "book's rows, date them alike.",
            DataWarning,
        )
