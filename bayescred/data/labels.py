"""Labels of risks, cells and levels. One that fails to match would lose its experience."""

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

from bayescred.data import checks, column_types
from bayescred.data.grouping import label_codes
from bayescred.data.schema.rules import USUAL_RULES, Rules
from bayescred.errors import DataWarning, warn

# What databases, spreadsheets and str() write for a missing value. NA is also North America.
_PLACEHOLDERS = [
    *("NULL", "null", "(null)", "<null>", "[NULL]", "\\N", "N/A", "n/a", "<NA>", "NaN", "nan"),
    *("#N/A", "#n/a", "#NA", "#NULL!", "#VALUE!", "#REF!", "#NAME?", "#DIV/0!", "#NUM!", "#NV"),
]
# These can be a true level, as in "alarm: None", but identify no risk.
_NO_RISK = ["None", "Null", "(blank)", ".", "-", "?"]
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
_SPREADSHEET_ROUNDED = r"[0-9][.,][0-9]+[Ee]\+[0-9]{2}"
FEW_NEW_RISKS = 5  # quoting this many strangers is ordinary new business


def _spelling(label: object) -> str:
    """One text for 7, 7.0, "7" and "7.0"; "007" keeps its zeros."""
    if isinstance(label, float | np.floating | Decimal) and float(label).is_integer():
        return str(int(label))
    text = str(label)
    return text[:-2] if text.endswith(".0") and _PLAIN_NUMBER.fullmatch(text) else text


def _spellings(labels: pd.Index) -> pd.Index:
    return pd.Index([_spelling(label) for label in labels.tolist()], dtype="str")


def _text(labels: pd.Index) -> pd.Index:
    if isinstance(labels.dtype, pd.StringDtype):
        return labels.str.strip()
    return pd.Index([str(label).strip() for label in labels], dtype="str")


def _unspaced(labels: pd.Index) -> pd.Index:
    return _text(labels).str.replace("[\\s\u00a0\u200b\ufeff]+", " ", regex=True).str.strip()


def _unpadded(labels: pd.Index) -> pd.Index:
    return _unspaced(labels).str.replace(r"\.0$", "", regex=True).str.lstrip("0").str.lower()


def _plain(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.CategoricalIndex):
        return labels.categories.take(labels.codes)
    return labels


def _comparable(labels: pd.Index) -> pd.Index:
    """A saved table may hold its labels in 32 bits."""
    labels = _plain(labels)
    return pd.Index(column_types.plain(labels.to_series())) if labels.dtype.kind == "f" else labels


def _numeric(labels: pd.Index) -> bool:
    return pd.api.types.is_numeric_dtype(_plain(labels))


def _distinct(frame: pd.DataFrame, column: str) -> pd.Index:
    return _plain(pd.Index(frame[column].dropna().unique(), tupleize_cols=False))


def match_labels(labels: pd.Index, known: pd.Index) -> np.ndarray:
    """Each label's place among the distinct `known` ones, or -1.

    7, 7.0, "7" and "7.0" are one label. "007" is another, and so is "7 ".
    """
    labels, known = _comparable(labels), _comparable(known)
    places = known.get_indexer(labels)
    missed = np.flatnonzero(places < 0)
    same_type = labels.dtype == known.dtype and _numeric(labels)
    if same_type or not len(missed) or not len(known):
        return places
    spelt = _spellings(known)
    single = np.flatnonzero(~spelt.duplicated(keep=False))
    found = spelt[single].get_indexer(_spellings(labels[missed]))
    places[missed] = np.append(single, -1)[found]
    return places


def refuse_placeholders(
    frame: pd.DataFrame, column: str, labels: pd.Index | None = None, *, risks: bool = False
) -> None:
    """Refuse text that stands for a missing value. `labels` are the column's distinct values."""
    labels = _distinct(frame, column) if labels is None else _plain(labels)
    if _numeric(labels):
        return
    found = labels[_text(labels).isin(_PLACEHOLDERS + _NO_RISK if risks else _PLACEHOLDERS)]
    if not len(found):
        return
    remedy = "Fill them or remove the rows. If it is a true level, rename it, as in 'Unknown'."
    if risks:
        remedy = "They would be priced as one risk. Give each its own label, or remove the rows."
    fault = f"placeholders for missing values ({checks.listed(found)})"
    checks.refuse(frame, frame[column].isin(found), column, fault, remedy)


def refuse_rounded(frame: pd.DataFrame, column: str, labels: pd.Index | None = None) -> None:
    """Refuse labels that have lost digits, so that neighbours can no longer be told apart."""
    labels = _distinct(frame, column) if labels is None else _plain(labels)
    limit = column_types.exact_below(frame, column, labels)
    if _numeric(labels) or np.isfinite(limit):
        rounded = np.abs(labels.to_numpy(float)) >= limit
    else:
        rounded = np.asarray(_text(labels).str.fullmatch(_SPREADSHEET_ROUNDED), dtype=bool)
        if labels.dtype == object:
            rounded = rounded | np.array(
                [isinstance(v, float) and abs(v) >= 2**53 for v in labels], bool
            )
    if rounded.any():
        checks.refuse(
            frame,
            frame[column].isin(labels[rounded]),
            column,
            "labels too large to be exact as floating-point numbers",
            "Their last digits may be lost. Read the column from its source as text or integers.",
        )


def unified(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Codes and sorted labels, with 7 and "7" in one column made one label: the number."""
    plain = _plain(labels)
    if _numeric(plain):
        return codes, labels
    if isinstance(plain.dtype, pd.StringDtype) and not plain.str.endswith(".0").any():
        return codes, labels
    group, spelt = pd.factorize(_spellings(plain))
    if len(spelt) == len(labels):
        return codes, labels
    first = np.unique(group, return_index=True)[1]  # numbers sort before text
    order, kept = label_codes(pd.Index(plain[first].tolist(), tupleize_cols=False))
    return order[group][codes], kept


def risk_codes(
    frame: pd.DataFrame, column: str, rules: Rules = USUAL_RULES
) -> tuple[np.ndarray, pd.Index]:
    """Each row's place among the sorted labels."""
    checks.require(frame, column, "risk")
    checks.complete(frame, column)
    codes, labels = label_codes(frame[column])
    if not _numeric(labels):
        blank = np.asarray(_text(_plain(labels)) == "")[codes]
        checks.refuse(frame, blank, column, "blank labels", "Fill them or remove the rows.")
    if rules.literal_labels:
        return codes, labels
    refuse_placeholders(frame, column, labels, risks=True)
    refuse_rounded(frame, column, labels)
    return unified(codes, labels)


def warn_of_twins(column: str, labels: pd.Index, kind: str = "risks") -> None:
    """Warn of distinct labels that look alike. `kind` says what they are, such as "levels"."""
    if _numeric(labels):
        return
    labels = _plain(labels)
    twins = _unspaced(labels).duplicated(keep=False)
    if twins.any():
        warn(
            f"Column {column!r} has labels that differ only in type or spaces, such as "
            f"{checks.listed(labels[twins])}. They are priced as separate {kind}: if they are one, "
            "write them alike.",
            DataWarning,
        )


def check_against(frame: pd.DataFrame, column: str, known: pd.Index) -> None:
    """Refuse or flag labels that match no known one, but nearly do."""
    own, known = _distinct(frame, column), _plain(known)
    if _numeric(own) and _numeric(known):
        return
    unmatched = own[match_labels(own, known) < 0]
    if not len(unmatched):
        return
    spaced = _spellings(_unspaced(unmatched)).isin(_spellings(_unspaced(known)))
    alike = unmatched[spaced]
    checks.refuse(
        frame,
        frame[column].isin(alike),
        column,
        f"labels that match known ones except for their type or spaces ({checks.listed(alike)})",
        f"Write them as the fit knows them, such as {checks.listed(known[:1])}.",
    )
    # 007 and 7 may be two policies, so this is no error.
    if len(alike := unmatched[_unpadded(unmatched).isin(_unpadded(known))]):
        warn(
            f"Column {column!r} has {checks.listed(alike)}, which match known labels except for "
            "case or leading zeros. They are treated as new; if a spreadsheet changed them, "
            "restore them.",
            DataWarning,
        )


def warn_of_strangers(column: str, labels: pd.Index, seen: np.ndarray, known: pd.Index) -> None:
    """Warn when most of the risks to price have no past, which is seldom new business."""
    strangers = labels[~seen]
    # In a book of a handful of risks, a handful of strangers is the whole book mislabelled.
    several = len(strangers) > FEW_NEW_RISKS or len(strangers) == len(known) > 2
    if several and len(strangers) > seen.sum():
        warn(
            f"{len(strangers):,} of the {len(labels):,} risks to price match no known risk, so "
            f"they get NO EXPERIENCE RATING and pay the manual premium. Column {column!r} has "
            f"{checks.listed(strangers, 3)}; the fit knows {checks.listed(known, 3)}. Unless they "
            "are new business, write the labels as the fit knows them.",
            DataWarning,
        )


def level_text(values: Iterable[object], digits: int = 15) -> str:
    return ":".join(f"{v:.{digits}g}" if isinstance(v, float) else str(v) for v in values)


def plain_labels(index: pd.Index) -> list[object]:
    """Single labels as they are, and combinations as text."""
    if index.nlevels == 1:
        return index.get_level_values(0).tolist()
    return [level_text(level) for level in index]
