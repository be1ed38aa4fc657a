"""The rows of the period after a book's last: one for each risk, or the book in force."""

import re

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.days import read_days
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct, starts
from bayescred.data.labels import match_labels
from bayescred.data.rows import Rows
from bayescred.errors import DataError, DataWarning, warn

# Below these shares of the period before, the last period looks unfinished. Weights are often
# claim counts, which swing more than exposure does.
_FULL_EXPOSURE, _FULL_WEIGHT, _FULL_RISKS = 0.8, 0.6, 0.5
_FULL_SPAN, _SHORT_MONTH = 0.97, 3  # of a period's days, once February is allowed for
_END = re.compile(r"(?i)((cover|policy|date|valid)[ _]?)?(end|to|expiry|expiration)([ _]?date)?")


def next_period(experience: Experience) -> tuple[pd.DataFrame, np.ndarray]:
    """Each risk at its latest rating factors and weight, in the next period, with unit exposure;
    and the places of those risks in the book."""
    rows = experience.rows
    latest = rows.time == rows.time[starts(rows.risk, rows.risks)[1:] - 1][rows.risk]
    last = _in_order(experience, rows.take(latest))
    # A risk with only empty rows keeps one of them; any other, its latest informative row.
    position = np.zeros(rows.risks, dtype=int)
    position[experience.row_risk] = np.arange(len(experience.row_risk))
    position[last.risk] = last.source
    frame = _renewed(experience, position, np.arange(rows.risks))
    warn_of_stale_factors(experience)
    _warn_of_later_rows(experience, position)
    kept = np.flatnonzero(_priceable(experience, frame))
    return frame.iloc[kept], kept


def next_row(experience: Experience, place: int) -> pd.DataFrame:
    """One row of `next_period`, for a risk that has informative rows."""
    own = experience.rows.take(experience.rows.risk == place)
    last = _in_order(experience, own.take(own.time == own.time[-1]))
    return _renewed(experience, last.source[-1:], np.array([place]))


def _in_order(experience: Experience, rows: Rows) -> Rows:
    """The row that stands for a risk comes last."""
    ends = experience.book.ends(experience.book.frame)[rows.source]
    ties = (*rows.level.T, rows.manual_rate, rows.cell, rows.pattern)
    return rows.take(np.lexsort((*ties, rows.volume, ends)))


def _warn_of_later_rows(experience: Experience, position: np.ndarray) -> None:
    """The table may have dates of cover that the book was not told of."""
    book, frame = experience.book, experience.book.frame
    named = (c for c in frame.columns if _END.fullmatch(str(c)) and c != book.period)
    if book.cover_end or not experience.calendar or (end := next(named, None)) is None:
        return
    rows, time = experience.unmerged, np.zeros(len(frame), np.int64)
    time[rows.source] = rows.time
    last = rows.take(rows.time == time[position[rows.risk]])
    if (position[last.risk] == last.source).all():
        return
    try:
        days = np.nan_to_num(read_days(frame, end, None), nan=np.inf)[last.source]
    except DataError:
        return
    for name in [*book.formula.variables, *experience.pooling_columns]:
        values = pd.factorize(frame[name])[0]
        as_chosen = values[last.source] == values[position[last.risk]]
        until = np.full(rows.risks, -np.inf)
        np.maximum.at(until, last.risk[as_chosen], days[as_chosen])
        if (stale := days > until[last.risk]).any():
            warn(
                f"Column {name!r} changes within a risk's last period, and next period's premium "
                f"uses the row with the most exposure, not the later ones "
                f"{checks.where_at(frame, last.source[stale])}. To use the row that ends last, "
                f"build the Portfolio with cover_end={end!r} (--cover-end).",
                DataWarning,
            )
            return


def _renewed(experience: Experience, position: np.ndarray, risk: np.ndarray) -> pd.DataFrame:
    book, rows, calendar = experience.book, experience.rows, experience.calendar
    frame = book.frame.iloc[position].set_axis(experience.labels[risk].to_flat_index().rename(None))
    if calendar:
        following = calendar.start(np.full(len(risk), experience.next_step), risk)
        if book.rules.fixed_periods:
            following = calendar.moved_on(np.full(len(risk), rows.time.max()), risk)
        frame = frame.assign(**{calendar.column: calendar.written(following).array})
    if book.exposure:
        frame = frame.assign(**{book.exposure: 1.0})
    elif book.weight:
        weight = frame[book.weight]
        frame = frame.assign(**{book.weight: weight.mask(weight == 0, np.median(rows.volume))})
    if book.response not in book.formula.rating_columns:
        frame = frame.drop(columns=book.response, errors="ignore")
    return frame


def warn_of_stale_factors(experience: Experience) -> None:
    book, rows = experience.book, experience.rows
    if not experience.calendar:
        of_calls = rows.level.T[len(experience.groups) :]
        rating = distinct([rows.pattern, rows.cell, rows.manual_rate, *of_calls], len(rows))[0]
        if ((np.diff(rating) != 0) & (np.diff(rows.risk) == 0)).any():
            warn(
                "Rating factors vary within a risk and the book names no period, so each risk is "
                "priced at its largest row. Pass the rows to price, or name period=.",
                DataWarning,
            )
        return
    steps = len(pd.unique(rows.step))
    others = [name for name in book.formula.rating_columns if name != book.period]
    for name in others if 1 < steps < len(rows) else ():
        values = book.frame[name].iloc[rows.source]
        if 1 < values.nunique() <= steps and values.groupby(rows.step).nunique().max() == 1:
            warn(
                f"Column {name!r} depends on the period alone, as a trend does, but is left at "
                "each risk's latest value. Set it for the next period: "
                f"premiums(result.next_period().assign({name}=...)).",
                DataWarning,
            )


def _priceable(experience: Experience, frame: pd.DataFrame) -> np.ndarray:
    """Empty rows were never checked, so a risk that has no others may lack its rating factors."""
    book, design = experience.book, experience.design
    idle = np.bincount(experience.rows.risk, minlength=len(frame)) == 0
    if not idle.any():
        return ~idle
    needed = [*design.variables, *experience.pooling_columns, book.manual_rate, book.multiplicity]
    unusable = frame[list(dict.fromkeys(filter(None, needed)))].isna().any(axis=1).to_numpy()
    for name, levels in design.levels.items():
        unusable = unusable | (match_labels(pd.Index(frame[name]), levels) < 0)
    unusable = unusable.copy()
    unusable[~unusable] = design.in_empty_cell(frame[~unusable])
    if (left_out := idle & unusable).any():
        warn(
            f"Risks {checks.listed(frame.index[left_out])} have no exposure or weight, and rating "
            "factors that are missing or were never fitted, so they are left out. To price them, "
            "pass their rows with those factors.",
            DataWarning,
        )
    return ~left_out


def last_period(experience: Experience) -> tuple[pd.DataFrame, np.ndarray]:
    """Every row of the last period, moved on by one; and the places of their risks in the book."""
    book, rows, calendar = experience.book, experience.unmerged, experience.calendar
    last = rows.take(rows.step == rows.step.max())
    last = last.take(np.argsort(last.source))
    frame = book.frame.iloc[last.source]
    if calendar:
        later = calendar.written(calendar.moved_on(last.time, last.risk))
        frame = frame.assign(**{calendar.column: later.array})
        warn_of_stale_factors(experience)
        _warn_if_cut_short(experience, calendar.label(experience.next_step - 1))
    elif np.bincount(last.risk).max() > 1:
        warn(
            "Risks have several rows and the book names no period, so every row is taken to be in "
            "force at once. If the rows are successive periods, name period=, or pass the rows to "
            "price.",
            DataWarning,
        )
    outcomes = set(book.formula.response_columns) - {
        *book.formula.rating_columns,
        *book.roles.values(),
    }
    return frame.drop(columns=list(outcomes)), last.risk


def _warn_if_cut_short(experience: Experience, label: str) -> None:
    book, rows = experience.book, experience.rows
    last = rows.step == rows.step.max()
    if last.all():
        return
    before = rows.step == rows.step[~last].max()
    now, then = (rows.by_risk(rows.volume * rows.copies * period) for period in (last, before))
    stayed = (now > 0) & (then > 0)
    risks = rows.risk_copies[now > 0].sum() / rows.risk_copies[then > 0].sum()
    if not stayed.any():
        stayed = np.ones(rows.risks, dtype=bool)
    volume = now[stayed].sum() / then[stayed].sum()
    if volume < (_FULL_WEIGHT if book.weight else _FULL_EXPOSURE):
        found = f"{volume:.0%} of the {'weight' if book.weight else 'exposure'} of"
    elif risks < _FULL_RISKS:
        found = f"{risks:.0%} as many risks as"
    elif (span := _span_of_last_period(experience, stayed)) < _FULL_SPAN:
        found = f"{span:.0%} of the days of"
    else:
        return
    warn(
        f"The last period, {label}, has only {found} the period before, and the book in force is "
        "taken from it as it stands. If it was cut short, pass the rows to price with a full "
        "period's exposure.",
        DataWarning,
    )


def _span_of_last_period(experience: Experience, stayed: np.ndarray) -> float:
    """The share of a period that the last one lasts, if most of the risks that `stayed` stop on
    one day, as at a valuation date. Otherwise 1."""
    book, rows, calendar = experience.book, experience.unmerged, experience.calendar
    if not (book.cover_end and calendar and calendar.years):
        return 1.0
    ends, last = book.ends(book.frame)[rows.source], rows.step == rows.step.max()
    now, then = np.full((2, rows.risks), -np.inf)
    np.maximum.at(now, rows.risk[last], ends[last])
    np.maximum.at(then, rows.risk[~last], ends[~last])
    stopped = stayed & (now == now.max()) & np.isfinite(now) & np.isfinite(then)
    if 2 * stopped.sum() <= stayed.sum():
        return 1.0
    days, full = float(np.median(now[stopped] - then[stopped])), 365 * calendar.years
    return days / full if 0 < days < full - _SHORT_MONTH else 1.0
