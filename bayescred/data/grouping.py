"""Integer codes for distinct values, numbered so that row order never matters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

type Key = np.ndarray | pd.Series | pd.Index

_CANCELLED = 1e-12  # of the sum of their sizes: what payments that cancel leave behind
_SORT_BELOW = 2000  # entries; a sample of this many also shows whether values repeat


def label_codes(values: Key) -> tuple[np.ndarray, pd.Index]:
    """Codes into the sorted distinct labels, which may be of mixed types."""
    codes, labels = pd.factorize(values)
    labels = pd.Index(labels, tupleize_cols=False)
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([f"{type(v).__name__} {v}" for v in labels])
    return np.argsort(order)[codes], labels[order]


def renumbered(codes: np.ndarray, span: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct codes below `span`, and each entry's rank among them."""
    if span > 8 * len(codes):
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes, minlength=span) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[codes]


def count_distinct(codes: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _ranked(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct numbers, and each one's rank. Sorting is the last resort."""
    if len(numbers) > _SORT_BELOW:
        if numbers.dtype.kind == "i" and numbers.min() >= 0:
            return renumbered(numbers, int(numbers.max()) + 1)
        if len(np.unique(numbers[:: len(numbers) // _SORT_BELOW])) < _SORT_BELOW // 2:
            codes, values = pd.factorize(numbers, use_na_sentinel=False)
            values, rank = np.unique(values, return_inverse=True)
            return values, rank[codes]
    return np.unique(numbers, return_inverse=True)


def distinct(columns: Sequence[Key], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rank among the distinct rows of `columns`, and one row of each rank."""
    key, span = np.zeros(size, dtype=np.int64), 1
    for column in columns:
        labels: np.ndarray | pd.Index
        if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
            labels, codes = _ranked(column)
        else:
            codes, labels = label_codes(column)
        if span * len(labels) > 2**62:
            kept, key = np.unique(key, return_inverse=True)
            span = len(kept)
        key, span = key * len(labels) + codes, span * len(labels)
    kept, rank = renumbered(key, span)
    first = np.empty(len(kept), dtype=np.int64)
    first[rank[::-1]] = np.arange(size)[::-1]
    return rank, first


def distinct_rows(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`distinct` for a matrix of codes, which may have far more columns than rows."""
    if len(codes) > _SORT_BELOW:
        return distinct(list(codes.T), len(codes))
    # As big-endian bytes, rows sort in the same order as their numbers.
    packed = np.ascontiguousarray(codes, ">u8").view(f"V{8 * codes.shape[1]}").ravel()
    _, first, rank = np.unique(packed, return_index=True, return_inverse=True)
    return rank, first


def starts(group: np.ndarray, groups: int) -> np.ndarray:
    """Where each group begins in an array sorted by group, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(np.bincount(group, minlength=groups))])


def ranges(first: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of arange(first[i], first[i] + lengths[i])."""
    return np.repeat(first - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def sum_by(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """Sums over the first axis within each group; empty groups give zero."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    out = np.empty((groups, flat.shape[1]))
    for j in range(flat.shape[1]):
        out[:, j] = np.bincount(group, flat[:, j], groups)
    return out.reshape(groups, *values.shape[1:])


def netted(group: np.ndarray, amounts: np.ndarray, groups: int = 0) -> np.ndarray:
    """Each group's sum. Amounts that cancel come to nil, not to a rounding error of either sign."""
    totals = np.bincount(group, amounts, groups).astype(float)
    totals[np.abs(totals) < _CANCELLED * np.bincount(group, np.abs(amounts), groups)] = 0
    return totals
