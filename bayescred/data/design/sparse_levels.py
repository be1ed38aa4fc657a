"""Rating levels, flags and other rows whose rate the claims cannot fix."""

import numpy as np
from scipy import linalg, optimize, sparse

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.errors import DataError, SparseLevelWarning, warn
from bayescred.numerics.linear.matrices import triangular_factor

_MOST_ENTRIES = 200_000  # in the linear programme, which then takes under a second
_ZERO = 1e-9
_EFFECT = (
    "Full Bayes prices such a level largely from the prior, and maximum likelihood at almost zero."
)


def warn_of_empty_levels(experience: Experience) -> None:
    rows, design = experience.rows, experience.design
    has_claims = rows.response != 0
    if not has_claims.any():
        raise DataError(
            f"Column {experience.book.response!r} has no claims in any row, so no rate can be "
            "estimated. Check the column, or use a larger book."
        )
    # One row of the table stands for each distinct row of the design.
    claimed = np.bincount(rows.pattern, has_claims, len(rows.design)) > 0
    source = np.zeros(len(rows.design), dtype=np.int64)
    source[rows.pattern] = rows.source
    told = np.zeros(len(claimed), dtype=bool)
    for term, columns in design.level_terms().items():
        frame = experience.book.frame[columns].iloc[source]
        level, first = distinct([frame.iloc[:, j] for j in range(len(columns))], len(frame))
        if (empty := np.bincount(level, claimed) == 0).any():
            told |= empty[level]
            cells = frame.iloc[first[empty]].itertuples(index=False)
            names = checks.listed(":".join(map(str, cell)) for cell in cells)
            _warn(f"{term!r} has no claims at {names}.", "Merge it with a similar level.")
    _warn_of_separation(experience, claimed, told)


def _warn(fault: str, remedy: str) -> None:
    warn(f"{fault} {_EFFECT} {remedy}", SparseLevelWarning)


def _warn_of_separation(experience: Experience, claimed: np.ndarray, told: np.ndarray) -> None:
    rows, terms = experience.rows, experience.design.terms
    untold = _separated(rows.design, claimed, ~claimed & ~told)
    if not untold.any():
        return
    separated = untold | told
    for term, column in zip(terms, rows.design.T):
        for value in sides if len(sides := np.unique(column)) == 2 else ():
            side = column == value
            if separated[side].all() and untold[side].any():
                untold &= ~side
                label = {0: "0 (False)", 1: "1 (True)"}.get(value, f"{value:g}")
                _warn(f"{term!r} has no claims at {label}.", "Remove it, or merge it with another.")
    if untold.any():
        place = checks.where_at(experience.book.frame, rows.source[untold[rows.pattern]])
        _warn(
            f"The rating factors single out the experience {place}, which has no claims, "
            "as a level of their own would.",
            "Merge levels, or simplify the formula.",
        )


def _separated(design: np.ndarray, claimed: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Which of the `asked` design rows can have their rates sent to zero, while those with claims
    keep theirs and none rises. The likelihood then has no maximum."""
    found = np.zeros(len(design), dtype=bool)
    if not asked.any() or not design.shape[1]:
        return found
    sizes = np.maximum(design.max(axis=0), -design.min(axis=0))
    fixed = triangular_factor(design[claimed], np.ones(claimed.sum())) / sizes
    free = linalg.null_space(fixed, rcond=1e-12)
    if not free.shape[1]:
        return found
    moves = (design @ (free / sizes[:, None]))[asked]
    lengths = np.abs(moves).max(axis=1)
    moving = lengths > _ZERO
    if not moving.any():
        return found
    moves = np.round(moves[moving] / lengths[moving, None], 9) + 0.0
    kind, first = distinct(list(moves.T), len(moves))
    count, directions = len(first), free.shape[1]
    if count * directions > _MOST_ENTRIES:
        return found
    # Each kind of row scores up to 1 for falling along the chosen direction.
    best = optimize.linprog(
        np.r_[np.zeros(directions), -np.ones(count)],
        A_ub=sparse.hstack([sparse.csr_array(moves[first]), sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(-1e4, 1e4)] * directions + [(0, 1)] * count,
        options={"time_limit": 5},
    )
    if best.success:
        found[np.flatnonzero(asked)[moving]] = best.x[directions:][kind] > 0.5
    return found
