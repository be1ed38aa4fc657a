"""The book as ArviZ's `observed_data` and `constant_data`."""

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data.experience import Experience
from bayescred.data.rows import Rows
from bayescred.results.facts import Facts

ROW_LABELS = ["row_risk", "row_period"]  # a file holds these once, in its table


def response_name(experience: Experience, facts: Facts) -> str:
    name = experience.book.response
    return facts.response or (name if name.isidentifier() else "response")


def model_rows(experience: Experience, facts: Facts) -> Rows:
    """The rows along the model's `row` dim."""
    return experience.rows.expanded() if facts.latent else experience.rows


def response_type(experience: Experience) -> type:
    return np.int64 if experience.counts else np.float64


def risk_labels(experience: Experience) -> np.ndarray:
    """Risks are numbered where a label stands for several of them."""
    labels, risks = experience.labels, int(experience.rows.risk_copies.sum())
    return labels.to_numpy() if len(labels) == risks and labels.is_unique else np.arange(risks)


def risk_totals(experience: Experience, rows: Rows, response: np.ndarray) -> np.ndarray:
    """Each risk's claims, or its weighted average. A risk with no rows has zero."""
    if experience.counts:
        return rows.by_risk(1.0 * response)
    weight = rows.by_risk(rows.volume)
    return rows.by_risk(rows.volume * response) / np.where(weight > 0, weight, 1)


def group_of(idata: xr.DataTree, name: str) -> xr.Dataset:
    return idata[name].to_dataset() if name in idata.children else xr.Dataset()


def _writable(labels: pd.Index, index: np.ndarray) -> np.ndarray:
    """As numbers or text, which netCDF can hold."""
    flat = labels.to_flat_index()
    if flat.dtype.kind in "iuf":
        return flat.to_numpy()[index]
    codes, distinct = pd.factorize(flat)
    return np.array([str(label) for label in distinct] + [""], dtype=object)[codes[index]]


def with_rows(idata: xr.DataTree, experience: Experience, facts: Facts) -> xr.DataTree:
    """`idata` with the response, and with each row's risk, period and volume."""
    book, rows = experience.book, model_rows(experience, facts)
    name = response_name(experience, facts)
    observed: dict[str, np.ndarray] = {name: rows.response.astype(response_type(experience))}
    constant = {
        "row_exposure" if experience.counts else "row_weight": rows.volume,
        "row_risk": _writable(experience.labels, experience.row_risk[rows.source]),
    }
    if book.period:
        constant["row_period"] = _writable(pd.Index(book.frame[book.period]), rows.source)
    if book.manual_rate:
        constant["row_manual_rate"] = rows.manual_rate
    if book.multiplicity:
        constant["row_multiplicity"] = rows.copies
    out, numbers = idata.copy(), pd.Index(np.arange(len(rows)))  # one for both, as it may be long
    for group, columns in (("observed_data", observed), ("constant_data", constant)):
        # Copies, so that an edit made for a plot cannot reach the premiums.
        own = {column: ("row", values.copy()) for column, values in columns.items()}
        out[group] = group_of(idata, group).assign(own).assign_coords(row=numbers)
    return out
