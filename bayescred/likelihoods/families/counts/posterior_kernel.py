"""A risk's effect given its history: moments, quantiles and samples. The lanes are draws."""

from typing import NamedTuple

import numpy as np

from bayescred.likelihoods.families.counts.histories import KernelRows
from bayescred.numerics import quadrature as q
from bayescred.numerics import roots
from bayescred.numerics.compiling import helper, inline, kernel

MOMENTS, QUANTILES, SAMPLES = range(3)
_TAIL_REACH = 40  # e-foldings of the left tail that the search for a quantile may enter
_QUANTILE_TOLERANCE = 1e-4  # a last Newton step, in standard deviations


class Request(NamedTuple):
    """History h serves entries users[h] to users[h + 1] - 1 of `given` and `out`.

    Unless sampling, `mean` and `variance` get theta's, by history and draw.
    QUANTILES: `given` holds log rates; out[entry, j] is quantile probs[j] of log(rate theta).
    SAMPLES:   `given` holds uniforms; out[entry, draw] is that quantile of log(theta).
    """

    task: int
    users: np.ndarray
    given: np.ndarray
    probs: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    out: np.ndarray


class Scratch(NamedTuple):
    below: np.ndarray  # nodes by lanes: the distribution function
    running: np.ndarray  # by lane: the weight so far
    zeros: np.ndarray


@helper
def _accumulate(n: int, grid: q.NodeRange, weight: np.ndarray, scratch: Scratch) -> None:
    """The distribution function, by the trapezoid rule with two Euler-Maclaurin corrections."""
    first, last, running = grid.first, grid.stop - 1, scratch.running
    for i in range(n):
        running[i] = weight[first, i]
    for k in range(first + 1, grid.stop):
        back2, back = weight[max(k - 2, first + 1)], weight[max(k - 1, first + 1)]
        on, on2 = weight[min(k + 1, last)], weight[min(k + 2, last)]
        here, out = weight[k], scratch.below[k]
        for i in range(n):
            near, far = on[i] - back[i], on2[i] - back2[i]
            out[i] = running[i] + here[i] / 2 - near * (1 / 24) + (far - 2 * near) * (11 / 1440)
            running[i] += here[i]


@inline
def _distribution(
    i: int, grid: q.NodeRange, work: q.Workspace, below: np.ndarray, x: float
) -> tuple[float, float]:
    """Lane i's distribution function and density at x, by Hermite interpolation."""
    lane, w, edge = work.lanes[0], work.weight, grid.first + 1
    at = (x - lane.mode[i]) / lane.step[i] + q.CENTRE
    if not at > edge:
        tail = below[edge, i] * np.exp(lane.tail_slope[i] * (x - work.x[edge, i]))
        return tail, tail * lane.tail_slope[i]
    if at >= grid.stop - 1:
        return 1.0, 0.0
    k = int(at)
    t, rise = at - k, below[k + 1, i] - below[k, i]
    c2, c3 = 3 * rise - 2 * w[k, i] - w[k + 1, i], w[k, i] + w[k + 1, i] - 2 * rise
    density = (w[k, i] + t * (2 * c2 + 3 * t * c3)) / lane.step[i]
    return below[k, i] + t * (w[k, i] + t * (c2 + t * c3)), density


@helper
def _quantile(
    first: int,
    stop: int,
    grid: q.NodeRange,
    work: q.Workspace,
    below: np.ndarray,
    shift: np.ndarray,
    prob: float,
) -> float:
    """The quantile of shift + log(theta), mixing lanes `first` to `stop` - 1 equally."""
    lane, count = work.lanes[0], stop - first
    low, high, mean, square = np.inf, -np.inf, 0.0, 0.0
    for i in range(first, stop):
        low = min(low, shift[i] + work.x[grid.first + 1, i] - _TAIL_REACH / lane.tail_slope[i])
        high = max(high, shift[i] + work.x[grid.stop - 1, i])
        centre = shift[i] + lane.mode[i]
        mean += centre / count
        square += (centre * centre + 1 / lane.curvature[i]) / count
    spread = np.sqrt(max(square - mean * mean, 1e-14))
    at = mean + spread * 4.91 * (prob**0.14 - (1 - prob) ** 0.14)  # Tukey's normal quantile
    search = roots.RootSearch(at if low < at < high else 0.5 * (low + high), low, high)
    tolerance = _QUANTILE_TOLERANCE * min(spread, 1.0)
    for step in range(roots.MOST_STEPS):
        total = density = 0.0
        for i in range(first, stop):
            own_total, own_density = _distribution(i, grid, work, below, search.at - shift[i])
            total += own_total
            density += own_density
        local = roots.Local(total - prob * count, density, 0.0)
        search, moving = roots.advance_one(search, local, step, tolerance)
        if not moving:
            break
    return search.at


@helper
def _load(
    kind: int,
    rows: KernelRows,
    h: int,
    rate: np.ndarray,
    work: q.Workspace,
    table: np.ndarray | None,
) -> q.LaneBlock:
    lane, n = work.lanes[0], rate.shape[1]
    length, claim_rows = rows.start[h + 1] - rows.start[h], q.ZERO
    for i in range(n):
        lane.total_y[i] = lane.total_m[i] = 0.0
    for t in range(length):
        r = rows.start[h] + t
        own, offset, claims = rate[rows.pattern[r]], rows.offset[r], rows.claims[r]
        claim_rows += claims > 0
        for i in range(n):
            lane.total_y[i] += claims
            lane.total_m[i] += own[i] * offset
            work.m[t, i], work.y[t, i] = own[i] * offset, claims
        if table is not None:  # the draws' tables are stacked
            for i in range(n):
                work.m[t, i] = np.log(work.m[t, i])
                work.table_row[t, i] = rows.level[r] + i * (table.shape[0] // n)
    return q.LaneBlock(kind, n, length, claim_rows)


@helper
def _moments(
    n: int,
    grid: q.NodeRange,
    work: q.Workspace,
    accuracy: q.Accuracy,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    for i in range(n):  # so far out, theta less its mean is theta
        mean[i] = q.moment_past(grid, work, accuracy, i, q.ZERO + 1)
        variance[i] = q.moment_past(grid, work, accuracy, i, q.ZERO + 2)
    for k in range(grid.first, grid.stop):
        for i in range(n):
            mean[i] += work.weight[k, i] * work.theta[k, i]
    for k in range(grid.first, grid.stop):
        for i in range(n):
            variance[i] += work.weight[k, i] * (work.theta[k, i] - mean[i]) ** 2


@kernel
def posterior(
    kind: int,
    rows: KernelRows,
    rate: np.ndarray,
    settings: np.ndarray,
    table: np.ndarray | None,
    accuracy: q.Accuracy,
    work: q.Workspace,
    scratch: Scratch,
    request: Request,
) -> None:
    """Answer the request for every history. `rate` is patterns by draws."""
    lane, n = work.lanes[0], rate.shape[1]
    for i in range(n):
        q.set_lane(lane, i, settings[i])
    for h in range(len(rows.start) - 1):
        grid = q.integrate(_load(kind, rows, h, rate, work, table), work, table, accuracy)
        for k in range(grid.first, grid.stop):
            for i in range(n):
                work.weight[k, i] /= lane.mass[i]
        if request.task != SAMPLES:
            _moments(n, grid, work, accuracy, request.mean[h], request.variance[h])
        if request.task == MOMENTS:
            continue
        _accumulate(n, grid, work.weight, scratch)
        for entry in range(request.users[h], request.users[h + 1]):
            for j in range(request.out.shape[1]):
                if request.task == QUANTILES:
                    first, stop, shift, prob = q.ZERO, n, request.given[entry], request.probs[j]
                else:
                    first, stop, shift, prob = j, j + 1, scratch.zeros, request.given[entry, j]
                found = _quantile(first, stop, grid, work, scratch.below, shift, prob)
                request.out[entry, j] = found
