"""A risk's effect given its history: moments, quantiles and samples. The lanes are draws."""

from typing import Any

import numpy as np

from bayescred.likelihoods import quadrature as q
from bayescred.likelihoods.vector_math import helper, inline, kernel

MOMENTS, QUANTILES, SAMPLES = range(3)


@helper
def _accumulate(n: int, first: int, last: int, work: Any) -> None:
    """Put the distribution function in the nodes' spare values."""
    lane, w, cdf = work[3], work[6], work[7]
    running = lane[q.A]
    for i in range(n):
        running[i] = w[first, i]
    for k in range(first + 1, last):
        back2, back = w[max(k - 2, first + 1)], w[max(k - 1, first + 1)]
        on, on2, here, out = w[min(k + 1, last - 1)], w[min(k + 2, last - 1)], w[k], cdf[k]
        for i in range(n):  # the trapezoid rule with two Euler-Maclaurin corrections
            near, far = on[i] - back[i], on2[i] - back2[i]
            out[i] = running[i] + here[i] / 2 - near * (1 / 24) + (far - 2 * near) * (11 / 1440)
            running[i] += here[i]


@inline
def _distribution(i: int, first: int, last: int, work: Any, x: float) -> tuple[float, float]:
    """Lane i's distribution function and density at x, by Hermite interpolation."""
    lane, w, cdf = work[3], work[6], work[7]
    at = (x - lane[q.MODE, i]) / lane[q.STEP, i] + q.NODES // 2
    if not at > first + 1:
        below = cdf[first + 1, i] * np.exp(lane[q.SLOPE, i] * (x - work[4][first + 1, i]))
        return below, below * lane[q.SLOPE, i]
    if at >= last - 1:
        return 1.0, 0.0
    k = int(at)
    t, rise = at - k, cdf[k + 1, i] - cdf[k, i]
    c2, c3 = 3 * rise - 2 * w[k, i] - w[k + 1, i], w[k, i] + w[k + 1, i] - 2 * rise
    density = (w[k, i] + t * (2 * c2 + 3 * t * c3)) / lane[q.STEP, i]
    return cdf[k, i] + t * (w[k, i] + t * (c2 + t * c3)), density


@helper
def _quantile(lanes: Any, nodes: Any, work: Any, shift: Any, prob: float) -> float:
    """The quantile of shift + log(theta), mixing the lanes equally."""
    lane, x, count = work[3], work[4], lanes[1] - lanes[0]
    low, high, mean, square = np.inf, -np.inf, 0.0, 0.0
    for i in range(lanes[0], lanes[1]):
        low = min(low, shift[i] + x[nodes[0] + 1, i] - 40 / lane[q.SLOPE, i])
        high = max(high, shift[i] + x[nodes[1] - 1, i])
        centre = shift[i] + lane[q.MODE, i]
        mean += centre / count
        square += (centre * centre + 1 / lane[q.CURVATURE, i]) / count
    spread = np.sqrt(max(square - mean * mean, 1e-14))
    at = mean + spread * 4.91 * (prob**0.14 - (1 - prob) ** 0.14)  # Tukey's normal quantile
    for _ in range(200):
        at = at if low < at < high else 0.5 * (low + high)
        total = density = 0.0
        for i in range(lanes[0], lanes[1]):
            found = _distribution(i, nodes[0], nodes[1], work, at - shift[i])
            total += found[0]
            density += found[1]
        excess = total - prob * count
        low, high = (low, at) if excess > 0 else (at, high)
        if abs(excess) < 1e-4 * density * min(spread, 1.0):
            return at - excess / density
        if high - low < 1e-10:
            return at
        at -= excess / density
    return np.nan


@kernel
def posterior(
    kind: int,
    task: int,
    book: Any,
    rate: Any,
    parameters: Any,
    table: Any,
    accuracy: Any,
    work: Any,
    users: Any,
    given: Any,
    probs: Any,
    moments: Any,
    out: Any,
) -> None:
    """History h serves entries users[h] to users[h + 1] - 1 of `given` and `out`.

    Unless sampling, moments[0 or 1, h, draw] is theta's mean or variance.
    QUANTILES: `given` holds log rates; out[entry, j] is quantile probs[j] of log(rate theta).
    SAMPLES:   `given` holds uniforms; out[entry, draw] is that quantile of log(theta).
    """
    start, pattern, offset, claims, level = book
    lane, theta, w = work[3], work[5], work[6]
    n = rate.shape[1]
    levels = table.shape[0] // n
    for j in range(q.PARAMETERS):
        for i in range(n):
            lane[j, i] = parameters[j, i]
    for h in range(len(start) - 1):
        rows, claim_rows = start[h + 1] - start[h], q.ZERO
        for i in range(n):
            lane[q.CLAIMS, i] = lane[q.EXPECTED, i] = 0.0
        for t in range(rows):
            r = start[h] + t
            claim_rows += claims[r] > 0
            own, scale, count, row = rate[pattern[r]], offset[r], claims[r], level[r]
            for i in range(n):
                lane[q.CLAIMS, i] += count
                lane[q.EXPECTED, i] += own[i] * scale
                work[0][t, i], work[1][t, i] = own[i] * scale, count
            if kind == q.TABULATED:
                for i in range(n):
                    work[0][t, i], work[2][t, i] = np.log(work[0][t, i]), row + i * levels
        nodes = q.integrate(kind, (n, rows, claim_rows), work, table, accuracy)
        for k in range(nodes[0], nodes[1]):
            for i in range(n):
                w[k, i] /= lane[q.MASS, i]
        if task != SAMPLES:
            mean, variance = moments[0, h], moments[1, h]
            for i in range(n):
                mean[i] = variance[i] = 0.0
            for k in range(nodes[0], nodes[1]):
                for i in range(n):
                    mean[i] += w[k, i] * theta[k, i]
            for k in range(nodes[0], nodes[1]):
                for i in range(n):
                    variance[i] += w[k, i] * (theta[k, i] - mean[i]) ** 2
        if task == MOMENTS:
            continue
        _accumulate(n, nodes[0], nodes[1], work)
        nothing = lane[q.B]
        for i in range(n):
            nothing[i] = 0.0
        for entry in range(users[h], users[h + 1]):
            for j in range(out.shape[1]):
                if task == QUANTILES:
                    lanes, shift, prob = (q.ZERO, n), given[entry], probs[j]
                else:
                    lanes, shift, prob = (j, j + 1), nothing, given[entry, j]
                out[entry, j] = _quantile(lanes, nodes, work, shift, prob)
