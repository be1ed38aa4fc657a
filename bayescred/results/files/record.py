"""A fit as a file holds it: by name, and with nothing left to be learnt again on opening."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data.book import Book
from bayescred.data.experience import Experience
from bayescred.data.portfolio import hold
from bayescred.data.rows import Quote
from bayescred.data.schema.bookless import Bookless
from bayescred.data.schema.schema import Schema
from bayescred.data.schema.storable import storable
from bayescred.errors import BayescredWarning, FileFormatError
from bayescred.likelihoods.base import Rater
from bayescred.likelihoods.labelled import tree
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.pricing.premiums import NO_INTERVAL
from bayescred.results.facts import Facts, Shared
from bayescred.results.files.integrity import check_options, require
from bayescred.results.fitted import Fitted

CHECKED_ROWS = 16
_SAME_RATE = 1e-7  # far above rounding on another machine, and far below a cent
_WORTH_REMAKING = 100_000  # values; fewer stay in the file, where ArviZ finds them


@storable
@dataclass(frozen=True, eq=False)
class RateCheck:
    """A few rows, and their log rates when the fit was saved; or their premiums as new risks, for
    a method that has no log rate."""

    rows: pd.DataFrame
    rates: np.ndarray

    @classmethod
    def of(cls, rater: Rater, structures: np.ndarray, rows: pd.DataFrame) -> "RateCheck":
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", BayescredWarning)
            quote = as_new_risks(rater.experience.schema, rows)
            if not isinstance(rater, LogLinkBase):
                return cls(rows, rater.price(structures[:1], quote, NO_INTERVAL).premium)
            patterns, pattern = rater.predictor.encode(quote.new)
            return cls(rows, patterns.log_rates(structures[:1])[0, pattern])

    def holds(self, rater: Rater, structures: np.ndarray) -> bool:
        now = self.of(rater, structures, self.rows).rates
        scale = 1 if isinstance(rater, LogLinkBase) else np.nanmax(np.abs(now), initial=0)
        return np.allclose(now, self.rates, rtol=0, atol=_SAME_RATE * scale, equal_nan=True)


def as_new_risks(schema: Schema, frame: pd.DataFrame) -> Quote:
    rows, known = schema.encode(frame), np.full(len(frame), -1)
    return Quote(rows, rows.take(slice(0)), schema.cells.respelled(frame), known, known >= 0)


@storable
@dataclass(frozen=True, eq=False)
class SavedFit:
    result: str  # this and `rater` name classes
    rater: str
    options: dict[str, object]
    kept: dict[str, object]  # what the rater took from the book, for its prices
    facts: Facts
    schema: Schema
    parameters: dict[str, np.ndarray]  # each with its draws on the first axis
    remade: dict[str, int]  # the posterior's variables that repeat those draws, by their place
    check: RateCheck
    book: pd.DataFrame | Shared


class Opened(NamedTuple):
    """What a file of any format gives."""

    result: str
    fitted: Fitted
    idata: xr.DataTree


def refuse_unsafe_formula(book: Book) -> None:
    if part := book.formula.unsavable_part:
        raise FileFormatError(
            f"The formula cannot be saved: {part!r} is more than columns, numbers, arithmetic and "
            "the standard transforms, and opening a file must never run code. Compute it as a "
            "column of the table (or write its constants into the formula), and refit."
        )


def used_columns(experience: Experience) -> list[str]:
    return list(dict.fromkeys([*experience.book.columns, *experience.cell_columns]))


def record_of(result: str, fitted: Fitted, idata: xr.DataTree) -> tuple[SavedFit, xr.DataTree]:
    """The record, and the ArviZ groups that go beside it."""
    rater, structures, experience = fitted.rater, fitted.structures, fitted.experience
    book, rows = (
        (fitted.shared, fitted.shared.made_up_rows) if fitted.shared else _table(experience)
    )
    remade = _repeated_draws(fitted, idata)
    idata = idata.copy()
    idata["posterior"] = idata["posterior"].to_dataset().drop_vars(list(remade))
    draws = rater.read(structures)
    record = SavedFit(
        result=result,
        rater=type(rater).__name__,
        options=dict(rater.options),
        kept=rater.kept_values(),
        facts=fitted.facts,
        schema=experience.schema,
        parameters={name: getattr(draws, name) for name in rater.layout.stored},
        remade=remade,
        check=RateCheck.of(rater, structures, rows),
        book=book,
    )
    return record, idata


def _table(experience: Experience) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns that the fit used, and a few of their rows."""
    book, source = experience.book, experience.rows.source
    columns = filter(None, [*used_columns(experience), book.cover_end])
    table = book.frame[list(dict.fromkeys(columns))]
    picks = np.unique(np.linspace(0, len(source) - 1, CHECKED_ROWS).astype(int))
    rows = table.iloc[source[picks]].reset_index(drop=True)
    if book.risk and isinstance(rows[book.risk].dtype, pd.CategoricalDtype):
        rows[book.risk] = rows[book.risk].cat.remove_unused_categories()
    return table, rows


def _again(rater: Rater, structures: np.ndarray, name: str, posterior: xr.DataTree) -> np.ndarray:
    """A variable's draws at the structures, repeated until they fill the posterior."""
    values = rater.layout.value(name, structures)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return values[np.arange(count) % len(values)]


def _repeated_draws(fitted: Fitted, idata: xr.DataTree) -> dict[str, int]:
    """An estimator's sampling distribution repeats the draws of the levels' effects that premiums
    average over. A posterior is kept whole, since ArviZ is to read it from the file."""
    posterior, found = idata["posterior"], {}
    for place, (name, draws) in enumerate(posterior.data_vars.items()):
        is_large = draws.size > _WORTH_REMAKING and name in fitted.rater.layout.shown
        if is_large and not fitted.facts.sampler:
            again = _again(fitted.rater, fitted.structures, name, posterior)
            if np.array_equal(again, draws.values.reshape(-1, *draws.shape[2:])):
                found[name] = place
    return found


def opened(record: SavedFit, kind: type[Rater], idata: xr.DataTree) -> Opened:
    schema, shared = record.schema, None
    if isinstance(record.book, Shared):
        shared = record.book
        experience: Experience = Bookless(schema, shared.outline)
    else:
        book = schema.book(record.book)
        experience = Experience(book, schema.counts, schema.cells.columns, schema)
    hold(experience)
    check_options(record.options, experience)
    rater = kind.restored(experience, record.options, record.kept)
    if shared:
        experience.credits_risks, rater.saved_summary = rater.credits_risks, shared.summary
    layout, parameters = rater.layout, record.parameters
    require(parameters.keys() == layout.stored.keys(), "its parameters are not its model's")
    count = len(next(iter(parameters.values())))
    for name, values in parameters.items():
        whole = values.shape == (count, *layout.shape(layout.stored[name]))
        require(whole, f"its parameter {name} has the wrong shape")
    structures = layout.join(count, **parameters)
    if not record.check.holds(rater, structures):
        raise FileFormatError(
            "The file was not opened, because it no longer gives the rates that it was saved with: "
            "a library, such as Formulaic, now computes its formula differently. Open it with the "
            "versions that saved it, or refit."
        )
    fitted = Fitted(rater, structures, record.facts, shared=shared)
    return Opened(record.result, fitted, _with_remade(idata, fitted, record.remade))


def _with_remade(idata: xr.DataTree, fitted: Fitted, remade: dict[str, int]) -> xr.DataTree:
    if not remade:
        return idata
    stored, layout = idata["posterior"], fitted.rater.layout
    again = {name: _again(fitted.rater, fitted.structures, name, stored) for name in remade}
    shape = (stored.sizes["chain"], stored.sizes["draw"])
    made = tree(again, shape, layout.coords, layout.dims, "")["posterior"]
    names = list(stored.data_vars)
    for name, place in remade.items():
        names.insert(place, name)
    idata["posterior"] = stored.to_dataset().assign({name: made[name] for name in remade})[names]
    return idata
