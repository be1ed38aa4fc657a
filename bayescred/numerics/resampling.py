"""Seeds, and equally weighted draws from weighted ones."""

import numpy as np

type Seed = int | np.random.Generator | None


def systematic(weights: np.ndarray, count: int) -> np.ndarray:
    """`count` positions, in order. Each appears within one of its expected number of times."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
