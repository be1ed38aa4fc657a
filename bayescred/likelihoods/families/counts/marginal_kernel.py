"""Each history's log marginal likelihood and its gradient. The lanes are histories.

In the terms of `numerics.quadrature`, theta is the risk's effect, and a row with mean m and y
claims is one term: LINEAR for Poisson, LOGARITHMIC for NB, and tabulated for the saturated model.
"""

from typing import NamedTuple

import numpy as np

from bayescred.likelihoods.families.counts.histories import KernelRows
from bayescred.numerics import quadrature as q
from bayescred.numerics.compiling import Record, helper, kernel
from bayescred.numerics.vector_math import exp, log1p

LANES = 128  # histories at a time; their nodes then stay in a core's cache
SUMS = q.lane_record("effect", "pull", "overdispersion", "saturated")


class Slopes(NamedTuple):
    """Where the gradient goes, each with draws on its first axis, and the scratch to find it."""

    by_rate: np.ndarray  # in each pattern's log rate, summed over histories and their copies
    by_effect: np.ndarray  # these three are by history, in the log of each variance
    by_overdispersion: np.ndarray
    by_saturated: np.ndarray
    copies: np.ndarray
    sums: np.ndarray  # one SUMS record
    overdispersion_table: np.ndarray  # the saturated model's table, differentiated
    saturated_table: np.ndarray


@helper
def _load(
    kind: int, rows: KernelRows, first: int, n: int, rate: np.ndarray, work: q.Workspace
) -> q.LaneBlock:
    begin, end, lane = rows.start[first:], rows.start[first + 1 :], work.lanes[0]
    longest = claim_rows = q.ZERO
    for i in range(n):
        longest = max(longest, end[i] - begin[i])
        lane.total_y[i] = lane.total_m[i] = 0.0
    for t in range(longest):
        mean, claims, with_claims = work.m[t], work.y[t], 0
        for i in range(n):
            r = np.uint64(begin[i] + t)
            if begin[i] + t < end[i]:
                mean[i] = rate[np.uint64(rows.pattern[r])] * rows.offset[r]
                claims[i] = rows.claims[r]
            else:  # a row with no mean and no claims changes nothing
                mean[i], claims[i] = 1e-300, 0.0
        for i in range(n):
            lane.total_y[i] += claims[i]
            lane.total_m[i] += mean[i]
            with_claims += claims[i] > 0
        claim_rows = t + 1 if with_claims else claim_rows
    return q.LaneBlock(kind, n, longest, claim_rows)


@helper
def _point_into_table(
    block: q.LaneBlock, rows: KernelRows, first: int, top: int, work: q.Workspace
) -> None:
    for t in range(block.terms):
        for i in range(block.lanes):
            r = rows.start[first + i] + t
            work.m[t, i] = np.log(work.m[t, i])
            work.table_row[t, i] = top + (rows.level[r] if r < rows.start[first + i + 1] else 0)


@helper
def _without_effect(block: q.LaneBlock, work: q.Workspace, table: np.ndarray | None) -> q.NodeRange:
    """A grid of one node, at theta = 1."""
    lane, centre = work.lanes[0], q.ZERO + q.CENTRE
    for i in range(block.lanes):
        work.x[centre, i], work.theta[centre, i], work.weight[centre, i] = 0.0, 1.0, 0.0
    q.pad_terms(block, work)
    q.add_terms(block, work, table, centre)
    for i in range(block.lanes):
        lane.peak[i] = work.weight[centre, i]
        work.weight[centre, i] = lane.mass[i] = lane.step[i] = 1.0
    return q.NodeRange(centre, centre + 1)


@helper
def _average_density_slopes(
    block: q.LaneBlock, grid: q.NodeRange, work: q.Workspace, law: Record, sums: Record
) -> None:
    """Normalise the weights, and start the means of the log integrand's derivatives."""
    lane, n = work.lanes[0], block.lanes
    for i in range(n):
        sums.effect[i] = sums.overdispersion[i] = sums.saturated[i] = 0.0
    for k in range(grid.first, grid.stop):
        x, theta, weight = work.x[k], work.theta[k], work.weight[k]
        for i in range(n):
            weight[i] /= lane.mass[i]
            up, down = q.past_linear(x[i], theta[i]), q.past_linear(-x[i], 1 / theta[i])
            curve = law.constant_slope + x[i] * (law.linear_slope + law.square_slope * x[i])
            sums.effect[i] += weight[i] * (curve + law.up_slope * up + law.down_slope * down)
        # The tail node has no log_sum; its theta is too small to add anything.
        if block.kind == q.LOGARITHMIC and (k > grid.first or k == grid.stop - 1):
            for i in range(n):
                sums.overdispersion[i] += weight[i] * work.log_sum[k, i]


@helper
def _average_pull(
    block: q.LaneBlock, grid: q.NodeRange, work: q.Workspace, t: int, sums: Record
) -> None:
    """Minus the slope of row t's term in its log mean, averaged over the nodes."""
    lane, n, mean = work.lanes[0], block.lanes, work.m[t]
    for i in range(n):
        sums.pull[i] = 0.0
    for k in range(grid.first, grid.stop):
        theta, weight = work.theta[k], work.weight[k]
        for i in range(n):
            sums.pull[i] += weight[i] * theta[i] / (1 + lane.alpha[i] * mean[i] * theta[i])
    for i in range(n):
        sums.pull[i] *= mean[i] * (1 + lane.alpha[i] * work.y[t, i])
        sums.overdispersion[i] -= sums.pull[i]


@helper
def _average_theta(block: q.LaneBlock, grid: q.NodeRange, work: q.Workspace, sums: Record) -> None:
    """Every Poisson row's pull is its mean times this."""
    for i in range(block.lanes):
        sums.pull[i] = 0.0
    for k in range(grid.first, grid.stop):
        for i in range(block.lanes):
            sums.pull[i] += work.weight[k, i] * work.theta[k, i]


@helper
def _average_tables(
    block: q.LaneBlock,
    grid: q.NodeRange,
    work: q.Workspace,
    t: int,
    table: np.ndarray,
    slopes: Slopes,
) -> None:
    sums = slopes.sums[0]
    overdispersion, saturated = slopes.overdispersion_table, slopes.saturated_table
    for i in range(block.lanes):
        sums.pull[i] = 0.0
    for k in range(grid.first, grid.stop):
        for i in range(block.lanes):
            row, at, weight = work.table_row[t, i], work.m[t, i] + work.x[k, i], work.weight[k, i]
            sums.pull[i] -= weight * q.look_up(table, row, at)[1]
            sums.overdispersion[i] += weight * q.look_up(overdispersion, row, at)[0]
            sums.saturated[i] += weight * q.look_up(saturated, row, at)[0]


@helper
def _differentiate(
    block: q.LaneBlock,
    grid: q.NodeRange,
    work: q.Workspace,
    table: np.ndarray | None,
    law: Record,
    rows: KernelRows,
    first: int,
    slopes: Slopes,
    draw: int,
) -> None:
    """The slope of a log integral is the mean slope of its log integrand."""
    sums, by_rate = slopes.sums[0], slopes.by_rate[draw]
    _average_density_slopes(block, grid, work, law, sums)
    poisson = table is None and block.kind == q.LINEAR
    for t in range(block.terms):
        if table is not None:
            _average_tables(block, grid, work, t, table, slopes)
        elif not poisson:
            _average_pull(block, grid, work, t, sums)
        elif t == 0:
            _average_theta(block, grid, work, sums)
        for i in range(block.lanes):
            r = rows.start[first + i] + t
            if r < rows.start[first + i + 1]:
                pull = sums.pull[i] * work.m[t, i] if poisson else sums.pull[i]
                by_rate[rows.pattern[r]] -= slopes.copies[first + i] * pull
    for i in range(block.lanes):
        slopes.by_effect[draw, first + i] = sums.effect[i]
        slopes.by_overdispersion[draw, first + i] = sums.overdispersion[i]
        slopes.by_saturated[draw, first + i] = sums.saturated[i]


@kernel
def marginal(
    kind: int,
    rows: KernelRows,
    log_rate: np.ndarray,
    rate: np.ndarray,
    settings: np.ndarray,
    table: np.ndarray | None,
    accuracy: q.Accuracy,
    work: q.Workspace,
    value: np.ndarray,
    slopes: Slopes,
) -> None:
    """For each draw and history, the log of its integral. `rate` is scratch. The gradient is
    skipped when `slopes.by_rate` has no columns."""
    lane, histories = work.lanes[0], value.shape[1]
    for draw in range(value.shape[0]):
        law = settings[draw]
        for j in range(len(rate)):
            rate[j] = exp(log_rate[draw, j])
        for i in range(LANES):
            q.set_lane(lane, i, law)
        constant = law.constant if law.spread > 0 else 0.0
        for first in range(0, histories, LANES):
            block = _load(kind, rows, first, min(LANES, histories - first), rate, work)
            if table is not None:  # the draws' tables are stacked
                top = draw * (table.shape[0] // value.shape[0])
                _point_into_table(block, rows, first, top, work)
            if law.spread > 0:
                grid = q.integrate(block, work, table, accuracy)
            else:
                grid = _without_effect(block, work, table)
            for i in range(block.lanes):
                # The centre node weighs 1, so the mass is at least that.
                area = log1p(lane.mass[i] - 1) - log1p(1 / lane.step[i] - 1)
                failed = 0 * lane.mass[i]  # our log1p would hide a NaN
                value[draw, first + i] = constant + lane.peak[i] + area + failed
            if slopes.by_rate.shape[1]:
                _differentiate(block, grid, work, table, law, rows, first, slopes, draw)
