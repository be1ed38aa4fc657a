"""Which terms vary by risk when the user does not say."""

import numpy as np

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.errors import IdentifiabilityWarning, warn

_ROUNDING = 1e-18  # a squared residual below this share of the column's own square is zero


def default_random(experience: Experience, remedy: str) -> list[int] | None:
    """Every term, except those whose own coefficient no risk's rows could tell from the earlier
    ones', such as a factor that never varies within a risk. None stands for every term."""
    rows, terms = experience.rows, experience.design.terms
    if "Intercept" not in terms:
        return None
    longest = np.bincount(rows.risk).max()
    kept: dict[int, np.ndarray] = {}  # orthonormal within each risk
    for place in range(len(terms)):
        column = rows.design[rows.pattern, place]
        left = column.copy()
        for axis in kept.values():
            left -= axis * rows.by_risk(axis * left)[rows.risk]
        squares = rows.by_risk(left**2)
        own = squares > _ROUNDING * rows.by_risk(column**2)
        varies = np.diff(column)[np.diff(rows.risk) == 0].any()
        too_few_rows = longest <= len(kept) and (varies or longest == 1)
        if own.any() or too_few_rows:
            kept[place] = left * np.where(own, 1 / np.sqrt(squares + ~own), 0)[rows.risk]
    if len(kept) == len(terms):
        return None
    fixed = [term for place, term in enumerate(terms) if place not in kept]
    warn(
        f"No risk's own rows can show its own coefficient for {checks.listed(fixed)}, so all risks "
        f"share those, and only {checks.listed(terms[place] for place in kept)} vary by risk. "
        + remedy,
        IdentifiabilityWarning,
    )
    return list(kept)
