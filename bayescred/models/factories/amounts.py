"""What the factories for amounts share."""

import numpy as np

from bayescred.data.experience import Experience
from bayescred.data.portfolio import Portfolio, amounts_of
from bayescred.errors import IdentifiabilityWarning, warn


def amounts_to_fit(book: Portfolio, method: str, effect: str | None) -> Experience:
    experience = amounts_of(book, method, groups=True)
    if effect and np.bincount(experience.rows.risk).max() < 2:
        warn(
            "Each risk has one row with weight, so only the shape of the amounts tells a shared "
            "effect from noise, and the experience rating rests on that assumption. Name risk= and "
            "give several periods per risk, or use effect=None.",
            IdentifiabilityWarning,
        )
    return experience
