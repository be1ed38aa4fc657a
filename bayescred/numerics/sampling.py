"""Draws that err less than random ones."""

import numpy as np
from scipy import special

_HERDING_PASSES = 3  # more gain little
_SQUARE_WEIGHT = 1 / 4  # of matching a variance, beside matching a mean


def shared_normals(seed: int, codes: np.ndarray, draws: int) -> np.ndarray:
    """Standard normals, draws by codes; a code gets the same ones in every call."""
    used, place = np.unique(codes, return_inverse=True)
    normals = [np.random.default_rng([seed, code]).standard_normal(draws) for code in used]
    return np.array(normals).reshape(len(used), draws)[place].T


def even_normals(count: int) -> np.ndarray:
    """Evenly spaced quantiles of the standard normal, in a fixed, shuffled order."""
    return special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)


def representative(points: np.ndarray, count: int) -> np.ndarray:
    """The positions of `count` rows, picked greedily to keep the means and variances of them all
    (Welling's herding). Averages over them err far less than over a random subset."""
    if len(points) <= count:
        return np.arange(len(points))
    spread = points.std(axis=0)
    scaled = (points - points.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    sizes, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    white = scaled @ axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
    squares = np.hstack([white, scaled]) ** 2 - 1
    features = np.hstack([white, _SQUARE_WEIGHT * squares])
    # Only a few neighbouring draws compete for each place, so central ones are not favoured.
    groups = np.array_split(np.arange(len(points)), count)
    picks = [rivals[0] for rivals in groups]
    drift = features[picks].sum(axis=0)
    for _ in range(_HERDING_PASSES):
        for place, rivals in enumerate(groups):
            drift -= features[picks[place]]
            picks[place] = rivals[np.argmin(((drift + features[rivals]) ** 2).sum(axis=1))]
            drift += features[picks[place]]
    return np.array(picks)


def stratified(few: np.ndarray, many: np.ndarray) -> np.ndarray:
    """`few`, with each column given the distribution that it has in `many`. Its k-th smallest
    value becomes the mean of the k-th of equal slices of those, so it keeps its ranks."""
    ordered = np.array(many.T, order="C")
    ordered.sort(axis=1)
    edges = np.arange(len(few) + 1) * len(many) / len(few)
    whole, share = edges.astype(int), edges % 1
    sums = np.add.reduceat(ordered, whole[:-1], axis=1)
    sums += np.diff(ordered.take(whole, axis=1, mode="clip") * share)  # the values that edges cut
    out = np.empty_like(few)
    np.put_along_axis(out, np.argsort(few, axis=0), sums.T / edges[1], axis=0)
    return out
