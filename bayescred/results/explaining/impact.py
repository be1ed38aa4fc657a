"""The effect of a change from current premiums."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.labels import match_labels
from bayescred.data.rows import Quote, Table
from bayescred.errors import DataError, DataWarning, warn
from bayescred.results.display import Displayed, Sections, number
from bayescred.results.fitted import Fitted
from bayescred.results.money.costs import Costing, Money

EDGES = (-0.25, -0.1, -0.05, 0.05, 0.1, 0.25)
_OTHER_UNIT = 3  # totals this many times apart are seldom in the same unit
_ROUNDING = 12  # decimals, so that a rise of exactly 10% is not taken for a little more


def _band_names(edges: Sequence[float]) -> list[str]:
    ends = [f"{100 * edge:+.6g}%" for edge in edges]
    inner = [f"{low} to {high}" for low, high in zip(ends, ends[1:])]
    return [f"below {ends[0]}", *inner, f"above {ends[-1]}"]


def _in_bands(table: pd.DataFrame, copies: np.ndarray, edges: Sequence[float]) -> pd.DataFrame:
    """A change that lies on an edge goes in the band nearer to no change."""
    if not len(edges) or not (np.diff(edges) > 0).all() or not np.isfinite(edges).all():
        raise ValueError(f"bands must be rising changes, such as [-0.1, 0, 0.1]; got {edges!r}.")
    change = table["change"].to_numpy().round(_ROUNDING)
    band = np.where(
        change > 0, np.searchsorted(edges, change, "left"), np.searchsorted(edges, change, "right")
    )
    totals = table[["exposure", "current", "premium"]].assign(policies=1.0).mul(copies, axis=0)
    sums = totals.groupby(band).sum().reindex(range(len(edges) + 1), fill_value=0.0)
    columns = {
        "policies": sums["policies"].astype(int),
        "policy_share": sums["policies"] / sums["policies"].sum(),
        "exposure": sums["exposure"],
        "exposure_share": sums["exposure"] / sums["exposure"].sum(),
        "current": sums["current"],
        "premium": sums["premium"],
        "change": sums["premium"] / sums["current"] - 1,
    }
    return pd.DataFrame(columns).set_axis(pd.Index(_band_names(edges), name="band"))


@dataclass(frozen=True, repr=False, eq=False)
class Impact(Displayed):
    """How premiums would move from the current ones.

    Attributes
    ----------
    policies
        By risk: `exposure`, the `current` and new `premium`, their `difference`, and the relative
        `change`. For averages the premiums are totals: rates times weights.
    bands
        By size of change: how many `policies` and how much `exposure` move, with their shares of
        the book, and their premiums.
    factor
        What the new premiums were multiplied by to keep the current total; otherwise 1.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> renewals = result.in_force().assign(current=400.0)
    >>> change = result.impact("current", renewals, neutral=True)
    >>> int(change.bands["policies"].sum()) == len(change.policies)
    True
    >>> largest = change.movers(5, by="difference")
    """

    policies: pd.DataFrame
    bands: pd.DataFrame
    factor: float

    @property
    def change(self) -> float:
        """The relative change in the total."""
        return float(self.bands["premium"].sum() / self.bands["current"].sum() - 1)

    def movers(self, count: int = 10, by: str = "change") -> pd.DataFrame:
        """The `count` policies that move most, up or down, `by` `"change"` or `"difference"`.

        Parameters
        ----------
        count
            How many policies to list.
        by
            `"change"` ranks them by the relative move, and `"difference"` by its amount.
        """
        checks.at_least("count", count, 1)
        checks.choice("by", by, ["change", "difference"])
        order = np.argsort(-self.policies[by].abs().to_numpy(), kind="stable")
        return self.policies.iloc[order[:count]]

    def _sections(self) -> Sections:
        current, premium = self.bands["current"].sum(), self.bands["premium"].sum()
        facts = {
            "Policies": f"{self.bands['policies'].sum():,}",
            "Total": f"from {number(current)} to {number(premium)} ({self.change:+z.1%})",
        }
        if self.factor != 1:
            facts["Scaled"] = f"by {number(self.factor)}, to keep the current total"
        tables = {"By size of change": self.bands, "Who moves most": self.movers(5)}
        return Sections("The effect of the new premiums", facts, tables)


def impact_of(
    fitted: Fitted,
    current: str | pd.Series,
    new: Table | None,
    history: Table | None,
    costing: Costing,
    neutral: bool,
    bands: Sequence[float],
) -> Impact:
    experience, quote = fitted.experience, fitted.quote_in_force(new, history)
    rows, money = quote.new, Money(fitted, quote, history, costing)
    amount = np.ones(len(rows)) if experience.counts else rows.volume
    premium = money.mean * amount
    first = np.unique(rows.risk, return_index=True)[1]
    column = experience.book.risk
    labels = pd.Index(quote.frame[column]) if column else quote.frame.index
    table = pd.DataFrame({"exposure": rows.by_risk(rows.volume)}, labels[first])
    table["current"] = _current(current, quote, table.index, experience.counts)
    table["premium"] = rows.by_risk(premium)
    free = (table["current"] == 0) & (table["premium"] != 0)
    if free.any():
        raise DataError(
            f"The current premium is zero for {checks.listed(table.index[free])}, so their "
            "change has no size. Correct it, or leave those rows out of `new`."
        )
    lacking = ""
    if experience.counts and costing.severity is None:
        lacking = "severity= to turn claim counts into money, or "
    elif costing.excess is None:
        lacking = "excess= if the claims were capped, or "
    factor = _factor(table, rows.risk_copies, neutral, lacking)
    table["premium"] *= factor
    table["difference"] = table["premium"] - table["current"]
    table["change"] = (table["difference"] / table["current"]).fillna(0)
    return Impact(table, _in_bands(table, rows.risk_copies, bands), factor)


def _current(current: str | pd.Series, quote: Quote, risks: pd.Index, counts: bool) -> np.ndarray:
    """Each risk's total."""
    rows = quote.new
    if isinstance(current, str):
        checks.require(quote.frame, current, "current premium")
        values = checks.volumes(quote.frame, current, "premium")
        return rows.by_risk(values if counts else values * rows.volume)
    if not isinstance(current, pd.Series) or not current.index.is_unique:
        raise TypeError(
            "current is the name of a column, or a Series with one entry for each risk."
        )
    places = match_labels(risks, current.index)
    if (places < 0).any():
        raise DataError(
            f"The Series has no current premium for {checks.listed(risks[places < 0])}. Index it "
            "by risk, or leave those rows out of `new`."
        )
    values = checks.volumes(current.iloc[places].to_frame("current"), "current", "premium")
    return values if counts else values * rows.by_risk(rows.volume)


def _factor(table: pd.DataFrame, copies: np.ndarray, neutral: bool, lacking: str) -> float:
    """`lacking` names an option that was not given, and might close a gap."""
    current, premium = table["current"] @ copies, table["premium"] @ copies
    if neutral:
        return float(current / premium)
    if not 1 / _OTHER_UNIT < premium / current < _OTHER_UNIT:
        warn(
            f"The new premiums total {number(premium)} and the current ones {number(current)}, so "
            "they may be in different units, or the current ones may include expenses. Pass "
            f"{lacking}neutral=True to keep the current total.",
            DataWarning,
        )
    return 1.0
