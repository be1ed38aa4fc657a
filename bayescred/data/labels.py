"""Risk labels. A label that nearly matches another would lose its experience without a word."""

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.grouping import label_codes
from bayescred.errors import DataWarning, warn


def _text(labels: pd.Index) -> pd.Index:
    return pd.Index([str(label).strip() for label in labels], dtype="str")


def _unpadded(labels: pd.Index) -> pd.Index:
    return _text(labels).str.replace(r"\.0$", "", regex=True).str.lstrip("0").str.lower()


def risk_codes(frame: pd.DataFrame, column: str) -> tuple[np.ndarray, pd.Index]:
    checks.require(frame, column, "risk")
    checks.complete(frame, column)
    codes, labels = label_codes(frame[column])
    if not pd.api.types.is_numeric_dtype(labels):
        blank = np.asarray(_text(labels) == "")[codes]
        checks.refuse(frame, blank, column, "blank labels", "Fill them or remove the rows.")
    return codes, labels


def warn_of_twins(column: str, labels: pd.Index) -> None:
    if (
        not pd.api.types.is_numeric_dtype(labels)
        and (twins := _text(labels).duplicated(False)).any()
    ):
        warn(
            f"Column {column!r} has labels that differ only in type or spaces, such as "
            f"{checks.listed(labels[twins])}. They are priced as separate risks: if they are one, "
            "write them alike.",
            DataWarning,
        )


def check_against(frame: pd.DataFrame, column: str, known: pd.Index) -> None:
    own = pd.Index(frame[column].unique(), tupleize_cols=False)
    unmatched = own[known.get_indexer(own) < 0]
    numeric = [pd.api.types.is_numeric_dtype(labels) for labels in (own, known)]
    if not len(unmatched) or all(numeric):
        return
    plain = _unpadded if any(numeric) else _text
    alike = unmatched[plain(unmatched).isin(plain(known))]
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
