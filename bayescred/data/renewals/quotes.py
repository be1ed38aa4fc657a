"""Quotes: rows to price beside the past of their risks."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayescred.data import checks, exposure
from bayescred.data.book import Book
from bayescred.data.experience import Experience
from bayescred.data.labels import check_against, match_labels, risk_codes, warn_of_strangers
from bayescred.data.renewals.coming import last_period, next_period, next_row
from bayescred.data.renewals.history import History
from bayescred.data.rows import Quote, Rows, Table, recoded
from bayescred.data.terms.groups import warn_of_new_levels
from bayescred.data.terms.of_formula import warn_of_values_beyond
from bayescred.errors import DataError, DataWarning, warn


def own_quote(experience: Experience) -> Quote:
    """The book's own rows, each with the whole past of its risk."""
    rows, known = experience.rows, np.arange(experience.rows.risks)
    return Quote(rows, rows, experience.book.frame.iloc[rows.source], known, known < 0)


def quote(
    experience: Experience,
    new: Table | None,
    history: Table | None = None,
    *,
    weighted: bool = False,
) -> Quote:
    """`weighted` says that averages need their future weights."""
    told = History.of(experience, history)
    if new is not None:
        return _quote(experience, checks.as_frame(new, "new"), told, weighted)
    latest = told.extended() if told else experience
    frame, kept = next_period(latest)
    found = _next_quote(experience, frame, told, weighted, kept)
    return replace(found, frame=frame.set_axis(latest.labels[kept]))


def risk_quote(experience: Experience, place: int) -> Quote:
    """One risk's row of the default quote. `experience` need hold only that risk's rows, and the
    book's latest."""
    return _next_quote(experience, next_row(experience, place), None, False, np.array([place]))


def in_force(experience: Experience, history: Table | None = None) -> pd.DataFrame:
    """Every row of the book's last period, moved on one period, without the response."""
    return _last_period(experience, History.of(experience, history))[0]


def in_force_quote(
    experience: Experience, history: Table | None = None, weighted: bool = True
) -> Quote:
    """The rows of `in_force`, each with its risk's past even if the book names no risk."""
    told = History.of(experience, history)
    frame, risk = _last_period(experience, told)
    return _next_quote(experience, frame, told, weighted, risk)


def _last_period(experience: Experience, told: History | None) -> tuple[pd.DataFrame, np.ndarray]:
    # Without the book, only a later period is known to be whole.
    is_whole = told and (experience.has_book or told.next_step > experience.next_step)
    return last_period(told.extended() if told and is_whole else experience)


def _next_quote(
    experience: Experience,
    frame: pd.DataFrame,
    history: History | None,
    weighted: bool,
    places: np.ndarray,
) -> Quote:
    try:
        return _quote(experience, frame, history, weighted, places)
    except DataError as error:
        raise DataError(
            f"Cannot price the next period. {error} Or pass the rows to price."
        ) from None


def _quote(
    experience: Experience,
    frame: pd.DataFrame,
    history: History | None,
    weighted: bool,
    places: np.ndarray | None = None,
) -> Quote:
    """`places` are given for the book's own risks in the next period."""
    experience = experience.for_quotes
    book, risk, labels = experience.book, np.arange(len(frame)), frame.index
    known = np.full(len(frame), -1) if places is None else places
    # Without the book, rows that name no risk are new business.
    named = experience.has_book or history is not None or book.risk in frame
    if book.risk and named:
        risk, labels = risk_codes(frame, book.risk, book.rules)
        check_against(frame, book.risk, experience.labels)
        known = match_labels(labels, experience.labels)
    rows = Rows.plain(risk, len(known), _volume(experience, frame, weighted))
    rows = experience.with_copies(experience.with_manual_rate(rows, frame), frame)
    rows = experience.schema.rated(rows, frame)
    past, amended = recoded(experience.rows, known), np.zeros(len(known), dtype=bool)
    if history:
        columns = list(experience.cell_columns)
        # Coded together, so that an unseen cell has one code in both tables.
        cell = experience.schema.cells.codes(pd.concat([frame[columns], history.frame[columns]]))
        past, amended = history.applied(past, labels, cell[len(frame) :])
        rows = replace(rows, cell=cell[: len(frame)])
    step = np.full(len(frame), history.next_step if history else experience.next_step)
    if places is None:
        _warn_of_mislaid_columns(book, frame)
        step = _steps(experience, frame, rows, known, step)
        if book.risk and experience.has_book:
            warn_of_strangers(book.risk, labels, (known >= 0) | amended, experience.labels)
        elif book.risk and named and experience.credits_risks:
            _warn_of_missing_pasts(book.risk, labels, amended)
        warn_of_new_levels(experience.groups, experience.rows, frame, rows, known[risk] >= 0)
    # The book's own risks can be beyond it too: in the period, or by what history= says of them.
    warn_of_values_beyond(book.formula, experience.schema.terms, frame)
    return Quote(replace(rows, step=step), past, experience.with_known_cells(frame), known, amended)


def _warn_of_mislaid_columns(book: Book, frame: pd.DataFrame) -> None:
    """Some columns may be left out, so one that is misspelt or in the index would go unnoticed."""
    for column, outcome in (
        (book.risk, "they are priced as new business, with NO EXPERIENCE RATING"),
        (book.period, "they are priced for the next period"),
        (book.multiplicity, "each counts as one risk"),
    ):
        if column is None or column in frame:
            continue
        unknown = frame.loc[:, ~frame.columns.isin(book.frame.columns)]
        if column in frame.index.names:
            remedy = "It is in the index: call .reset_index() first."
        elif close := checks.near_match(column, unknown):
            remedy = f"If {close!r} is that column, rename it; otherwise drop it."
        else:
            continue
        warn(f"The rows to price have no column {column!r}, so {outcome}. {remedy}", DataWarning)


def _warn_of_missing_pasts(column: str, labels: pd.Index, told: np.ndarray) -> None:
    if not told.all():
        warn(
            f"The fit was saved with data=False, so it knows no risk's past, and {(~told).sum():,} "
            f"of the {len(labels):,} risks to price ({checks.listed(labels[~told], 3)}) get NO "
            "EXPERIENCE RATING. Give each known risk's whole past as history=. Rows of new "
            f"business can be priced on their own, without the column {column!r}.",
            DataWarning,
        )


def _steps(
    experience: Experience, frame: pd.DataFrame, rows: Rows, known: np.ndarray, default: np.ndarray
) -> np.ndarray:
    """Rows that give no period keep the default. They share it, so none follows another."""
    calendar = experience.calendar
    if calendar is None or calendar.column not in frame:
        return default
    checks.require(frame, calendar.column, "period")
    given = frame[calendar.column].notna().to_numpy()
    if not given.any():
        return default
    try:
        time = calendar.times(frame.loc[given, [calendar.column]])
    except DataError as error:
        if not experience.counts and rows.risks < len(rows):  # their order may matter
            raise
        if not experience.book.rules.fixed_periods:
            warn(f"{error} The rows are priced for the period after the last.", DataWarning)
        return default
    risk, step = rows.risk[given], default.copy()
    step[given] = calendar.for_risks(known, time, risk).steps(time, risk)
    return step


def _volume(experience: Experience, frame: pd.DataFrame, weighted: bool) -> np.ndarray:
    column = experience.book.exposure or (experience.book.weight if weighted else None)
    if column is None:
        return np.ones(len(frame))
    if experience.counts and column not in frame and not checks.near_match(column, frame):
        warn(
            f"The rows to price have no column {column!r}, so each is priced for one unit of "
            "exposure. Add the column to choose otherwise.",
            DataWarning,
        )
        return np.ones(len(frame))
    role = "exposure" if experience.counts else "weight"
    volume = exposure.volumes(frame, column, role)
    if not experience.counts:
        remedy = "An average needs some volume behind it: remove the rows."
        checks.refuse(frame, volume == 0, column, "zero weight", remedy)
    return volume
