"""A fit without its book, for save(data=False).

Each part is built from what is known to be safe, and nothing is copied and then cleaned. So a new
variable or check is left out of such files until someone adds it here.
"""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import count_distinct, distinct
from bayescred.data.schema.bookless import Bookless, Outline, without_anniversaries
from bayescred.errors import (
    BayescredWarning,
    DataError,
    DataWarning,
    FileFormatError,
    NoBookError,
    warn,
)
from bayescred.likelihoods.labelled import STRUCTURES
from bayescred.likelihoods.pricing.premiums import NO_INTERVAL
from bayescred.results.audit.audit import Audit
from bayescred.results.audit.periods import tested
from bayescred.results.explaining.factors import RatingFactors
from bayescred.results.explaining.ledger import Ledger
from bayescred.results.explaining.rates import has_rates
from bayescred.results.explaining.rating_table import RatingTable
from bayescred.results.facts import Relativities, Shared
from bayescred.results.files.record import CHECKED_ROWS, as_new_risks, used_columns
from bayescred.results.fitted import Fitted
from bayescred.results.money.severity import made_from_count

_DIGITS = 3  # kept of a number that only one risk has
_REMEDY = "Save it with its data, or share its premiums or rating table."


def without_book(fitted: Fitted, audit: Audit, idata: xr.DataTree) -> tuple[Fitted, xr.DataTree]:
    """The fit as the file will give it, and its ArviZ groups."""
    _refuse_levels_that_are_risks(fitted.experience)
    with warnings.catch_warnings():  # these were given when it was fitted
        warnings.simplefilter("ignore", BayescredWarning)
        try:
            light = _light(fitted, audit, idata)
        except NoBookError:
            raise FileFormatError(
                f"{fitted.facts.method} ({fitted.rater.title}) prices from the rows of its book, "
                f"so it cannot be saved with data=False. {_REMEDY}"
            ) from None
    groups = _groups(idata, set(fitted.rater.layout.coords))
    left_out = idata["posterior"].data_vars.keys() - groups["posterior"].data_vars.keys()
    priors = {n: "not saved" if n in left_out else text for n, text in fitted.facts.priors.items()}
    light.facts = replace(fitted.facts, latent=False, priors=priors)
    return light, groups


def _light(fitted: Fitted, audit: Audit, idata: xr.DataTree) -> Fitted:
    full, structures, experience = fitted.rater, fitted.structures, fitted.experience
    outline = Outline.of(experience, used_columns(experience))
    bookless = Bookless(without_anniversaries(experience.schema), outline, full.credits_risks)
    rater = type(full).restored(bookless, full.options, full.kept_values())
    rater.saved_summary = full.summary(structures)
    rounded = _rounded(experience)
    rows = _made_up_rows(rounded)
    rater.price(structures[:1], as_new_risks(bookless.schema, rows), NO_INTERVAL)  # or NoBookError
    shared = Shared(
        outline=outline,
        summary=rater.saved_summary,
        made_up_rows=rows,
        relativities=_relativities(fitted, rounded, idata),
        widening=float(fitted.widening),
        notes=audit.notes_without_names,
        notes_on_totals=audit.notes_on_totals,
        period_test=tuple(found) if (found := tested(fitted)) else None,
        made_from_count=made_from_count(fitted),
    )
    return Fitted(rater, structures, fitted.facts, estimated=fitted.estimated, shared=shared)


def _refuse_levels_that_are_risks(experience: Experience) -> None:
    """Levels keep their labels and their rates, so most risks must share theirs with another."""
    book, rows = experience.book, experience.rows
    labelled = [own for own in experience.schema.terms if own.level_columns]
    pools = [own.level_columns for own in labelled]
    if book.risk:
        pools += [experience.cell_columns, *((name,) for name in experience.design.levels)]
    for columns in filter(None, pools):
        values = [book.frame[name].iloc[rows.source] for name in columns]
        level = distinct(values, len(rows))[0]
        # Without risk=, a level that never has two rows in a period is taken for one risk.
        holder = rows.risk if book.risk else rows.step if book.period else np.arange(len(rows))
        pairs = distinct([level, holder], len(rows))[1]
        holders = np.bincount(level[pairs], rows.copies[pairs])
        if book.risk or not book.period:
            alone = holders[level] == 1
        else:
            alone = (np.bincount(level, rows.copies) == np.bincount(level[pairs]))[level]
        if 2 * count_distinct(rows.risk[alone]) > count_distinct(rows.risk):
            raise _gives_away(columns)
    if book.risk in (*experience.design.variables, *experience.pooling_columns):
        raise _gives_away((str(book.risk),))
    if not book.risk and pools:
        warn(
            f"The file holds the levels of {checks.listed(own.name for own in labelled)}. "
            "The book names no risk=, so check that they are not policies.",
            DataWarning,
        )


def _gives_away(columns: tuple[str, ...]) -> FileFormatError:
    return FileFormatError(
        f"The levels of {':'.join(columns)!r} single out most of the risks, so their labels and "
        "experience would be in the file, and the fit cannot be saved with data=False. If that is "
        "the policy, name it with risk= alone. Otherwise merge its levels, or save the data too."
    )


def _groups(idata: xr.DataTree, dims: set[str]) -> xr.DataTree:
    """The draws of variables that lie only along the model's own dims: not by risk or by row."""
    allowed, groups = dims | {"chain", "draw"}, {}
    for name in ("posterior", "sample_stats", "prior", "log_prior"):
        if name not in idata.children:
            continue
        group = idata[name].to_dataset()
        if name == "log_prior":  # which must stay whole, and is only ever summed
            group = group.sum([dim for dim in group.dims if dim not in allowed], keep_attrs=True)
        kept = [key for key, own in group.items() if set(own.dims) <= allowed or key == STRUCTURES]
        others = [key for key in group.coords if key not in allowed]
        groups[name] = group[kept].drop_vars(others, errors="ignore")
    return xr.DataTree.from_dict(groups)


def _rounded(experience: Experience) -> Experience:
    """With every number that only one risk has rounded, but still within the book's range."""
    frame, source = experience.book.frame.copy(deep=False), experience.rows.source
    for name in {*experience.design.variables, *experience.pooling_columns}:
        if name in experience.level_columns or frame[name].dtype.kind not in "iuf":
            continue
        values = frame[name].to_numpy(float, copy=True)
        seen, code = np.unique(values[source], return_inverse=True)
        risks = np.bincount(code[distinct([code, experience.rows.risk], len(code))[1]])
        values[source] = np.where(risks == 1, _round_within(seen), seen)[code]
        frame[name] = values
    other = copy.copy(experience)
    other.book = replace(experience.book, frame=frame)
    return other


def _round_within(seen: np.ndarray) -> np.ndarray:
    if len(seen) == 1:
        return seen
    with np.errstate(divide="ignore"):
        places = _DIGITS - 1 - np.floor(np.log10(np.abs(seen)))
    places = np.clip(places, 1 - np.floor(np.log10(np.ptp(seen))), 12)
    up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)

    def in_steps(values: np.ndarray, whole: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return whole(values * up / down) * down / up

    return np.clip(
        in_steps(seen, np.round), in_steps(seen[0], np.ceil), in_steps(seen[-1], np.floor)
    )


def _made_up_rows(experience: Experience) -> pd.DataFrame:
    """Each column's commonest values, side by side. No policy need have had such a row."""
    names = list(dict.fromkeys([*experience.design.variables, *experience.pooling_columns]))
    table = experience.book.frame[names].iloc[experience.rows.source].reset_index(drop=True)
    rows = pd.DataFrame(index=pd.RangeIndex(CHECKED_ROWS if names else 1))
    for place, name in enumerate(names):
        common = table[name].value_counts().loc[lambda counts: counts > 0].index[:CHECKED_ROWS]
        rows[name] = common[(np.arange(len(rows)) + place) % len(common)]
    if _can_encode(experience, rows):
        return rows
    usable = [_can_encode(experience, rows.iloc[[place]]) for place in range(len(rows))]
    if any(usable):
        return rows[usable]
    pattern = experience.rows.pattern  # the factors are nested, so take their commonest cell
    return table.iloc[[np.argmax(pattern == np.bincount(pattern).argmax())]].reset_index(drop=True)


def _can_encode(experience: Experience, rows: pd.DataFrame) -> bool:
    with suppress(DataError):
        return bool(experience.schema.encode(rows))
    return False


def _relativities(fitted: Fitted, rounded: Experience, idata: xr.DataTree) -> Relativities | None:
    if not has_rates(fitted):
        return None
    with suppress(DataError):  # rounding can take a value into a cell that has no rate
        table = RatingTable(
            Ledger(fitted), RatingFactors(rounded), idata, Relativities.PROB
        ).table()
        return Relativities.of(table.loc[:, :"upper"])
    return None
