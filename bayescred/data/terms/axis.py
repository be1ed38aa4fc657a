"""An argument of a smooth term, read as places on a line: numbers, or a category's order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import checks, labels
from bayescred.data.schema.storable import storable
from bayescred.errors import DataError

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_TIE = 1e-9  # so that a share that falls exactly on a quantile is not decided by rounding


def is_ordered(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.cat.ordered)


def is_numeric(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) in _NUMBERS


def holds_dates(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values).startswith(("date", "time", "period"))


def refuse_dates(values: pd.Series, term: str) -> None:
    if holds_dates(values):
        raise DataError(
            f"Column {values.name!r} holds dates or durations, which {term} cannot use. Add a "
            "numeric column, such as the years since a fixed day."
        )


@storable
@dataclass(frozen=True, eq=False)
class Axis:
    input: str
    categories: pd.Index | None  # in their order, if it is not a number
    low: float  # this and the next bound the book's places
    high: float

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, term: str) -> "Axis":
        values = table[name]
        refuse_dates(values, term)
        categories = None
        if is_ordered(values):
            categories = pd.Index(list(values.cat.categories), tupleize_cols=False)
        elif not is_numeric(pd.Series(np.asarray(values.unique()))):
            raise DataError(
                f"Column {name!r} holds {checks.listed(values.unique(), 3)}, which have no order, "
                f"so {term} cannot be a curve. Write (1 | {name}) to give each level its own "
                "credibility. For ordered levels, use pandas.Categorical(..., ordered=True); for "
                "numbers stored as text, pandas.to_numeric."
            )
        places = cls(name, categories, 0.0, 0.0).places(table)
        return cls(name, categories, float(places.min()), float(places.max()))

    def places(self, table: pd.DataFrame) -> np.ndarray:
        if self.categories is None:
            return checks.numbers(table, self.input)
        codes, found = pd.factorize(table[self.input])
        own = pd.Index(list(found), tupleize_cols=False)
        places = labels.match_labels(own, self.categories)[codes]
        if (unknown := places < 0).any():
            checks.refuse(
                table,
                unknown,
                self.input,
                f"{checks.listed(table[self.input][unknown].unique())}, which has no place in the "
                "order that was fitted,",
                f"Map it to one of {checks.listed(self.categories, 10)}.",
            )
        return places.astype(float)

    def label(self, place: float) -> object:
        if self.categories is not None:
            return self.categories[int(place)]
        return int(place) if place == int(place) else float(place)

    def in_words(self, place: float) -> str:
        label = self.label(place)
        return f"{label:.8g}" if isinstance(label, float) else str(label)

    def remark(self, table: pd.DataFrame) -> str | None:
        places = self.places(table)
        held = places.clip(self.low, self.high)
        if (held == places).all():
            return None
        ends = " or ".join(map(self.in_words, np.unique(held[held != places])))
        some = "partly " * bool((held == places).any())
        return f"{some}beyond the fitted range, so read at {self.input} = {ends}"

    def beyond(self, table: pd.DataFrame) -> str | None:
        places = self.places(table)
        outside = (places < self.low) | (places > self.high)
        if not outside.any():
            return None
        span = f"{self.in_words(self.low)} to {self.in_words(self.high)}"
        return (
            f"Column {self.input!r} lies beyond the fitted range of {span} "
            f"{checks.where(table, outside)}. Such a value is priced at the nearest end."
        )


def tally(places: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places in order, and each one's share of the weight."""
    codes, found = pd.factorize(places, sort=True)
    return found, np.bincount(codes, weight) / weight.sum()


def at_quantiles(shares: np.ndarray, count: int) -> np.ndarray:
    """Which places begin that many runs of about equal weight. A heavy place may fill several."""
    before = np.cumsum(shares) - shares
    first = np.searchsorted(before, np.arange(count) / count - _TIE)
    return np.unique(first[first < len(shares)])


def leading_directions(
    covariance: np.ndarray, removed: np.ndarray, shares: np.ndarray, count: int
) -> np.ndarray:
    """A root of a random function's `covariance` between places, less its fit to the `removed`
    columns, and with a variance of 1 over the `shares`. It keeps the `count` largest directions."""
    weighted = removed.T * shares
    residual = np.eye(len(shares)) - removed @ np.linalg.solve(weighted @ removed, weighted)
    covariance = residual @ covariance @ residual.T
    # Places with little weight count for something too, so that the tails keep their freedom.
    heed = np.sqrt(0.8 * shares + 0.2 / len(shares))
    sizes, axes = np.linalg.eigh(heed[:, None] * covariance * heed)
    kept = np.arange(len(sizes))[::-1][: min(count, len(shares) - removed.shape[1])]
    kept = kept[sizes[kept] > 1e-13 * sizes[-1]]
    root = axes[:, kept] * np.sqrt(sizes[kept]) / heed[:, None]
    root *= np.where(root[0] < 0, -1, 1)
    return root / np.sqrt(shares @ (root**2).sum(axis=1))
