"""Find rows that sum other rows."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayescred.data.reading.cells import places
from bayescred.errors import DataError, DataWarning, warn

_WORD = (
    r"(?:(?:grand|sub|sous)[- ]?)?(?:totals?|totaal|totale|totalt|totaux|sum|summe|"
    r"gesamt(?:summe|ergebnis)?|insgesamt|zwischensumme)"
)
_LABEL = rf"(?i)[*= ]*{_WORD}(?: g[eé]n[eé]ral)?[*=: ]*"
_PHRASE = rf"(?i){_WORD}[ :(].*|.* {_WORD}:?"


def labelled_totals(
    body: pd.DataFrame, empty: pd.DataFrame, used: dict[str, int], text: Collection[str]
) -> tuple[pd.Index, list[str]]:
    """Rows labelled as totals, and the used columns where "Total" may be just a level."""
    exact, loose, elsewhere = (pd.Series(False, index=body.index) for _ in range(3))
    leading = ~exact
    labels = {}
    identifiers = {i for name, i in used.items() if name in text}
    for i in range(body.shape[1]):
        cells = body.iloc[:, i]
        if cells.dtype == "str" and cells.str.contains("(?i)tota|sum|gesamt").any():
            cells = cells.str.strip()
            labels[i] = cells.str.fullmatch(_LABEL)
            naming = leading | (i in identifiers)
            exact |= labels[i] & naming
            elsewhere |= labels[i]
            loose |= cells.str.fullmatch(_PHRASE) & naming
        leading = leading & empty.iloc[:, i]
    # "North Total" is a subtotal, unlike "Total Haulage", if it lacks what all other rows have.
    loose |= elsewhere
    always_filled = ~empty[~(exact | loose)].any()
    found = exact | (loose & empty.loc[:, always_filled].any(axis=1))
    doubtful = [name for name, i in used.items() if i in labels and (labels[i] & ~found).any()]
    return body.index[found], doubtful


def summed_totals(table: pd.DataFrame, gaps: pd.Series, numbers: Collection[str]) -> pd.Index:
    """The first or last row, if it is the sum of all the others whatever its label."""
    amounts = table.select_dtypes("number")
    needed = set(numbers).intersection(amounts)
    # With fewer terms, one value too often equals the sum of the rest by chance.
    enough = (amounts.fillna(0) != 0).sum() > 3
    total = amounts.astype("float64").sum()
    for line in (table.index[-1], table.index[0]):
        row = amounts.loc[line].astype("float64")
        sums = set(amounts.columns[enough & (row != 0) & np.isclose(total - row, row, 1e-3, 0)])
        if len(sums) > 1 or (sums and (gaps[line] or (needed and needed <= sums))):
            return pd.Index([line])
    return pd.Index([])


def refuse_totals(lines: pd.Index, unit: str, reason: str) -> DataError:
    """The error for totals that the caller has not decided about."""
    return DataError(
        f"The table seems to have totals on {places(unit, lines)} ({reason}), which would be "
        "priced as a risk. Pass totals='drop' (--totals drop) to leave them out, or "
        "totals='keep' (--totals keep) if they are ordinary rows."
    )


def warn_of_level(name: str) -> None:
    """Say that a label like "Total" stayed in the table."""
    warn(
        f"Column {name!r} has a value like 'Total', which was read as an ordinary level. Delete "
        "its rows if they are totals, or pass totals='keep' (--totals keep) to confirm.",
        DataWarning,
    )
