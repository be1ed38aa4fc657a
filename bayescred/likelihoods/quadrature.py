"""The integral over one shared effect, for many lanes at once.

With x = log(theta), each lane integrates

    exp(Y x + sum_t g_t(rate_t theta)) p(x),

where Y is the risk's claims, p the effect's density, and g_t what is left of row t's
log-probability: -mu for Poisson, -(y + 1/alpha) log(1 + alpha mu) for NB, or a table.
The integrand is log-concave and analytic, so the trapezoid rule on a grid centred at its mode
converges geometrically. The grid grows until the tails are negligible, and its step is halved
while the odd and even nodes disagree.

A lane is one history at one parameter draw. Every inner loop runs over lanes, so it vectorises.
"""

from typing import Any

import numpy as np

from bayescred.likelihoods.vector_math import exp, helper, inline, log1p

POISSON, NEGATIVE_BINOMIAL, TABULATED = range(3)
NODES = 1024
ZERO: Any = np.int64(0)  # a literal 0 would make Numba compile every callee a second time
TABLE_START, TABLE_STEP = -25.0, 0.1

# Rows of the lane array. log p(x) = C0 + C1 x + C2 x^2 + C3 (e^x - 1 - x) + C4 (e^-x - 1 + x),
# and D0 to D4 are the derivatives of C0 to C4 in the log of the effect's variance.
C0, C1, C2, C3, C4, D0, D1, D2, D3, D4, ALPHA, SIZE, VARIANCE = range(13)
PARAMETERS = 13  # SIZE is 1 / ALPHA
CLAIMS, EXPECTED, MODE, STEP, PEAK, MASS, SLOPE, CURVATURE, LOW, HIGH, A, B = range(13, 25)
GROUP = 5  # NB rows whose product is formed before one logarithm is taken; it cannot overflow


def _aligned(shape: tuple[int, int]) -> np.ndarray:
    """Starting on a cache line, so that no vector straddles two."""
    buffer = np.empty(shape[0] * shape[1] + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: buffer.size - 8].reshape(shape)


def workspace(rows: int, lanes: int) -> tuple[np.ndarray, ...]:
    """Scratch for one thread: rates, claims, table rows, lane values, then the nodes' x, theta,
    weight and one spare value."""
    per_row = (rows + GROUP, lanes)
    nodes = (_aligned((NODES, lanes)) for _ in range(4))
    table_rows = np.zeros(per_row, np.int64)
    return _aligned(per_row), _aligned(per_row), table_rows, _aligned((B + 1, lanes)), *nodes


@inline
def past_linear(x: float, exp_x: float) -> float:
    """e^x - 1 - x, kept accurate where a tiny variance multiplies it."""
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))))
    return series if abs(x) < 0.01 else exp_x - 1.0 - x


@inline
def look_up(table: Any, row: int, log_mean: float) -> tuple[float, float, float]:
    """A quintic through six points of a table row: its value and two derivatives."""
    at = (log_mean - TABLE_START) * (1 / TABLE_STEP)
    at = at if at > 2.0 else 2.0
    inside = min(at, table.shape[1] - 4.0)
    i = np.uint64(inside)
    t, r = inside - i, np.uint64(row)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    c0 = table[r, i]
    a, b = table[r, i - two] - c0, table[r, i - one] - c0
    d, e, f = table[r, i + one] - c0, table[r, i + two] - c0, table[r, i + three] - c0
    c1 = a * (1 / 20) - b * (1 / 2) + d - e * (1 / 4) + f * (1 / 30)
    c2 = (b + d) * (2 / 3) - (a + e) * (1 / 24)
    c3 = (7 * e - a - b - f - 14 * d) * (1 / 24)
    c4 = (a + e) * (1 / 24) - (b + d) * (1 / 6)
    c5 = (f - a + 5 * (b - e) + 10 * d) * (1 / 120)
    value = c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5)))) + (at - inside) * c1
    slope = c1 + t * (2 * c2 + t * (3 * c3 + t * (4 * c4 + t * 5 * c5)))
    bend = 2 * c2 + t * (6 * c3 + t * (12 * c4 + t * 20 * c5))
    return value, slope * (1 / TABLE_STEP), bend * (1 / TABLE_STEP**2)


@inline
def pad_rows(shape: Any, work: Any) -> None:
    """Fill the last group with rows that change nothing."""
    n, rows, _ = shape
    for t in range(rows, rows + GROUP - rows % GROUP):
        for i in range(n):
            work[0][t, i] = 0.0


@inline
def add_rows(kind: int, shape: Any, work: Any, table: Any, k: int) -> None:
    """Add sum_t g_t to node k's weight. For NB, leave sum_t log(1 + alpha mu) / alpha in its
    spare."""
    n, rows, claim_rows = shape
    rate, y, level, lane = work[0], work[1], work[2], work[3]
    x, theta, out, logs = work[4][k], work[5][k], work[6][k], work[7][k]
    if kind == POISSON:
        for i in range(n):
            out[i] -= lane[EXPECTED, i] * theta[i]
    elif kind == TABULATED:
        for t in range(rows):
            for i in range(n):
                out[i] += look_up(table, level[t, i], rate[t, i] + x[i])[0]
    else:
        alpha = lane[ALPHA]
        for t in range(claim_rows):
            for i in range(n):
                out[i] -= y[t, i] * log1p(alpha[i] * theta[i] * rate[t, i])
        for t in range(0, max(rows, 1), GROUP):
            for i in range(n):
                scaled, product = alpha[i] * theta[i], 0.0  # the product less 1, for accuracy
                for j in range(GROUP):
                    factor = scaled * rate[t + j, i]
                    product = product * (1 + factor) + factor
                term = log1p(product) * lane[SIZE, i]
                logs[i] = logs[i] + term if t else term
                out[i] -= term


@helper
def _find_modes(kind: int, shape: Any, work: Any, table: Any) -> None:
    """Newton's method inside a shrinking bracket, from the linear credibility estimate."""
    n, rows, _ = shape
    rate, y, level, lane = work[0], work[1], work[2], work[3]
    mode, theta, slope, curvature = lane[MODE], lane[A], lane[SLOPE], lane[CURVATURE]
    low, high = lane[LOW], lane[HIGH]
    for i in range(n):
        prior = -1 / (2 * lane[C2, i] + lane[C3, i] + lane[C4, i])
        mode[i] = log1p(prior * lane[CLAIMS, i]) - log1p(prior * lane[EXPECTED, i])
    for i in range(n):
        low[i], high[i] = -np.inf, np.inf
    for _ in range(100):
        for i in range(n):
            theta[i] = exp(mode[i])
        for i in range(n):
            c2, c3, c4, up = lane[C2, i], lane[C3, i], lane[C4, i], theta[i]
            linear = lane[CLAIMS, i] + lane[C1, i] + 2 * c2 * mode[i]
            slope[i] = linear + c3 * (up - 1) + c4 * (1 - 1 / up)
            curvature[i] = -2 * c2 - c3 * up - c4 / up
        if kind == POISSON:
            for i in range(n):
                slope[i] -= lane[EXPECTED, i] * theta[i]
                curvature[i] += lane[EXPECTED, i] * theta[i]
        elif kind == TABULATED:
            for t in range(rows):
                for i in range(n):
                    found = look_up(table, level[t, i], rate[t, i] + mode[i])
                    slope[i] += found[1]
                    curvature[i] -= min(found[2], 0.0)
        else:
            for t in range(rows):
                for i in range(n):
                    mean = rate[t, i] * theta[i]
                    damping = 1 / (1 + lane[ALPHA, i] * mean)
                    pull = (1 + lane[ALPHA, i] * y[t, i]) * mean * damping
                    slope[i] -= pull
                    curvature[i] += pull * damping
        moving = 0
        for i in range(n):
            step = slope[i] / curvature[i]
            moving += step * step * (curvature[i] + 1) > 0.01
            low[i] = mode[i] if step > 0 else low[i]
            high[i] = mode[i] if step < 0 else high[i]
            trial = mode[i] + max(-2.0, min(2.0, step))
            mode[i] = 0.5 * (low[i] + high[i]) if trial < low[i] or trial > high[i] else trial
        if not moving:
            break


@inline
def _weigh(kind: int, shape: Any, work: Any, table: Any, k: int, before: int) -> None:
    """Node k's position, and the log of its integrand. Its theta is the one before times lane A."""
    n, lane, x, theta, w = shape[0], work[3], work[4][k], work[5][k], work[6][k]
    previous = work[5][before]
    for i in range(n):
        theta[i] = previous[i] * lane[A, i]
        x[i] = at = lane[MODE, i] + (k - NODES // 2) * lane[STEP, i]
        w[i] = at * (lane[CLAIMS, i] + lane[C1, i] + lane[C2, i] * at)
    add_rows(kind, shape, work, table, k)
    if lane[C3, 0] != 0:
        for i in range(n):
            up, down = past_linear(x[i], theta[i]), past_linear(-x[i], 1 / theta[i])
            w[i] += lane[C3, i] * up + lane[C4, i] * down


@helper
def integrate(kind: int, shape: Any, work: Any, table: Any, accuracy: Any) -> tuple[int, int]:
    """Fill nodes first to last - 1. A lane's integral is MASS * STEP * exp(PEAK + C0).

    `accuracy` is a factor on the step, the smallest weight kept, and whether the mean of
    theta squared is wanted. Node `first` stands for the whole tail to the left of the grid.
    """
    n, lane, x, theta, w = shape[0], work[3], work[4], work[5], work[6]
    fineness, negligible, moments = accuracy
    step, mass, alternating, centre = lane[STEP], lane[MASS], lane[LOW], NODES // 2
    gamma = lane[C2, 0] == 0 and lane[C4, 0] == 0
    pad_rows(shape, work)
    _find_modes(kind, shape, work, table)
    for i in range(n):
        # The constant caps the step where the integrand is skewed, as with few claims.
        step[i] = fineness / np.sqrt(lane[CURVATURE, i] + 4.3)
        # Below this theta a gamma effect's tail is a geometric series.
        lane[B, i] = 1e-11 / (1 + lane[EXPECTED, i] * (1 + lane[CLAIMS, i])) if gamma else -1.0
    first = last = centre
    for _ in range(3):
        for i in range(n):
            mass[i], alternating[i], lane[HIGH, i] = 0.0, 0.0, -1.0
        for i in range(n):
            lane[A, i] = exp(step[i])
        for i in range(n):
            theta[centre - 1, i] = exp(lane[MODE, i] - step[i])
        k, direction = centre, ZERO + 1
        while True:
            _weigh(kind, shape, work, table, k, k - direction)
            weight, sign = w[k], 1.0 - 2.0 * (k % 2)
            if k == centre:
                for i in range(n):
                    lane[PEAK, i] = weight[i]
            alive = 0
            for i in range(n):
                weight[i] = found = exp(weight[i] - lane[PEAK, i])
                mass[i] += found
                alternating[i] += sign * found
                alive += (found > negligible) & (theta[k, i] > lane[HIGH, i])
            if moments and direction > 0:
                for i in range(n):
                    alive += weight[i] * theta[k, i] ** 2 > negligible * theta[centre, i] ** 2
            if alive and 1 < k < NODES - 1:
                k += direction
                continue
            if alive:  # too wide to integrate: never return a truncated answer
                for i in range(n):
                    mass[i] = np.nan
            if direction < 0:
                break
            last, k, direction = k + 1, centre - 1, -1
            for i in range(n):
                lane[A, i], lane[HIGH, i] = 1 / lane[A, i], lane[B, i]
        first, rough = k - 1, 0
        for i in range(n):
            lane[SLOPE, i] = lane[CLAIMS, i] - lane[C3, i] if gamma else 1.0
            ratio = exp(-lane[SLOPE, i] * step[i]) if gamma else 0.0
            w[first, i] = w[k, i] * ratio / (1 - ratio)
            x[first, i] = x[k, i] - step[i] / (1 - ratio)
            theta[first, i] = exp(x[first, i])
            mass[i] += w[first, i]
            alternating[i] -= sign * w[k, i] * ratio / (1 + ratio)
            rough += abs(alternating[i]) > 0.02 * mass[i]
        if not rough:
            return first, last
        for i in range(n):
            step[i] *= 0.5
    for i in range(n):
        mass[i] = np.nan
    return first, last
