"""Number the policies by their key columns, and find each claim's number."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayescred.data import checks, labels
from bayescred.data.days import read_days

NO_MATCH = -1


def key_codes(
    policies: pd.DataFrame, claims: pd.DataFrame, keys: Mapping[str, str], dayfirst: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """A code for each policy row and each claim. `keys` maps the policies' names to the claims'."""
    codes = np.zeros(len(policies), np.int64), np.zeros(len(claims), np.int64)
    for ours, theirs in keys.items():
        codes = combined(codes, _column_codes(policies, claims, ours, theirs, dayfirst))
    return codes


def combined(
    first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Codes for the pairs of two keys, each given as (the policies' codes, the claims')."""
    span = second[0].max(initial=0) + 1
    codes, pairs = pd.factorize(first[0] * span + second[0])
    found = pd.Index(pairs).get_indexer(pd.Index(first[1] * span + second[1]))
    return codes, np.where((first[1] == NO_MATCH) | (second[1] == NO_MATCH), NO_MATCH, found)


def _column_codes(
    policies: pd.DataFrame, claims: pd.DataFrame, ours: str, theirs: str, dayfirst: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    if _dated(policies[ours]) or _dated(claims[theirs]):
        checks.complete(policies, ours)
        codes, days = pd.factorize(read_days(policies, ours, dayfirst))
        return codes, pd.Index(days).get_indexer(pd.Index(read_days(claims, theirs, dayfirst)))
    codes, known = labels.risk_codes(policies, ours)
    labels.warn_of_twins(ours, known, "policies")
    labels.refuse_rounded(claims, theirs)
    labels.check_against(claims, theirs, known)
    return codes, places(claims[theirs], known)


def places(values: pd.Series | pd.Index, known: pd.Index) -> np.ndarray:
    """Each value's place among the known labels, whether either is a number or text."""
    codes, distinct = pd.factorize(values)
    found = labels.match_labels(pd.Index(distinct, tupleize_cols=False), known)
    return np.append(found, NO_MATCH)[codes]


def _dated(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64")
