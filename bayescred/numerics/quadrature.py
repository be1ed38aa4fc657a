"""Many one-dimensional integrals at once, by an adaptive trapezoid rule.

With theta = e^x, each integral is

    I = integral of exp(Y x + sum_t g_t(m_t theta)) p(x) dx,

where Y = sum_t y_t, and g_t is one of three kinds of term:

    LINEAR      g(u) = -u
    LOGARITHMIC g(u) = -(y_t + 1/alpha) log(1 + alpha u)
    tabulated   g(u) is interpolated in row `table_row[t]` of a table, by log(u)

The density p has the form

    log p(x) = constant + linear x + square x^2 + up (e^x - 1 - x) + down (e^-x - 1 + x).

The integrand is log-concave and analytic, so the trapezoid rule on a grid centred at its mode
converges geometrically. The grid grows until the tails are negligible, and its step is halved
while the odd and even nodes disagree. Where `square` and `up` are both zero, p falls only as a
power of theta, and so may the integrand: `moment_past` then sums the part of a moment that no grid
could hold.

A *lane* is one such integral. Every inner loop runs over lanes, so that it vectorises.
"""

from typing import NamedTuple

import numpy as np

from bayescred.numerics.compiling import Record, helper, inline
from bayescred.numerics.vector_math import exp, log1p

LINEAR, LOGARITHMIC = range(2)
MOST_LANES = 256
NODES = 1024
CENTRE = NODES // 2
ZERO: int = np.int64(0)  # type: ignore[assignment]  # a literal would compile each callee twice
TABLE_START, TABLE_STEP = -25.0, 0.1
TERMS_PER_LOG = 5  # factors multiplied before one logarithm is taken; so few cannot overflow

_SKEW_ALLOWANCE = 4.3  # added to the curvature, it caps the step where the integrand is skewed
_NEWTON_REACH = 2.0  # the longest step towards the mode
_MODE_TOLERANCE = 0.01  # a squared step, in standard deviations; the grid need only be near
_ROUGHNESS = (
    0.02  # the share by which odd and even nodes may differ; the error is near its 4th power
)
_HALVINGS = 3
_GEOMETRIC_TAIL = 1e-11  # where the terms sum to less than this, they no longer bend the tail
_POWER_TAIL = 1e14  # past this theta every term is a power of it, or has ended the integrand
_DIVERGENT = 1e-7  # a tail that falls by less than this, per unit of x, is flat but for rounding

DENSITY = ("constant", "linear", "square", "up", "down")
# One integral's density and alpha, and the slope of each coefficient in the density's parameter.
SETTINGS = np.dtype(
    [(name, float) for name in (*DENSITY, *(f"{name}_slope" for name in DENSITY), "alpha")]
    + [("spread", float)]  # the density's parameter; at zero, theta is 1 for certain
)


def lane_record(*names: str) -> np.dtype:
    """A named vector of lanes for each name, padded so that they fall in different cache sets."""
    return np.dtype([(name, float, (MOST_LANES + 8,)) for name in names])


_LANES = lane_record(
    *DENSITY[1:],
    "alpha",
    "inverse_alpha",
    "total_y",  # Y
    "total_m",  # the sum of m_t
    "mode",
    "mode_theta",
    "slope",  # this and the curvature are of the log integrand, during the search for the mode
    "curvature",
    "low",  # this and `high` bracket the mode
    "high",
    "step",  # between nodes
    "stride",  # theta at the next node over theta at this one
    "peak",  # the log integrand at the centre node
    "mass",  # the sum of the nodes' weights
    "alternating",  # the even nodes' weights less the odd ones'
    "tail_theta",  # below this the left tail is summed as a geometric series; -1 for never
    "least_theta",  # the grid stops here, in the direction that it is growing
    "most_theta",  # past this the second moment is left to `moment_past`
    "tail_slope",  # of the log integrand, left of the grid
)


class Workspace(NamedTuple):
    """Scratch for one thread."""

    lanes: np.ndarray  # one record
    m: np.ndarray  # terms by lanes; logged, if the terms are tabulated
    y: np.ndarray
    table_row: np.ndarray
    x: np.ndarray  # nodes by lanes
    theta: np.ndarray
    weight: np.ndarray  # the integrand over its peak
    log_sum: np.ndarray  # sum_t log(1 + alpha m_t theta) / alpha, for LOGARITHMIC terms


class LaneBlock(NamedTuple):
    """What the workspace holds. Terms with y > 0 come first."""

    kind: int
    lanes: int
    terms: int
    terms_with_y: int


class Accuracy(NamedTuple):
    fineness: float  # the step, in standard deviations
    negligible: float  # the smallest weight kept
    second_moment: bool  # whether the grid must also hold the mean of theta squared


class NodeRange(NamedTuple):
    """Nodes `first` to `stop` - 1. Node `first` stands for the whole tail to its left."""

    first: int
    stop: int


def aligned(shape: tuple[int, ...], dtype: np.dtype | type = float) -> np.ndarray:
    """Starting on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


def workspace(terms: int, lanes: int) -> Workspace:
    by_term, by_node = (terms + TERMS_PER_LOG, lanes), (NODES, lanes)
    return Workspace(
        lanes=aligned((1,), _LANES),
        m=aligned(by_term),
        y=aligned(by_term),
        table_row=np.zeros(by_term, np.int64),
        x=aligned(by_node),
        theta=aligned(by_node),
        weight=aligned(by_node),
        log_sum=aligned(by_node),
    )


@inline
def set_lane(lane: Record, i: int, settings: Record) -> None:
    lane.linear[i] = settings.linear
    lane.square[i] = settings.square
    lane.up[i] = settings.up
    lane.down[i] = settings.down
    lane.alpha[i] = settings.alpha
    lane.inverse_alpha[i] = 1 / settings.alpha


@inline
def past_linear(x: float, exp_x: float) -> float:
    """e^x - 1 - x, kept accurate where a huge coefficient multiplies it."""
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))))
    return series if abs(x) < 0.01 else exp_x - 1.0 - x


@inline
def look_up(table: np.ndarray, row: int, log_u: float) -> tuple[float, float, float]:
    """A quintic through six points of a table row: its value and two derivatives."""
    at = (log_u - TABLE_START) * (1 / TABLE_STEP)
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
def pad_terms(block: LaneBlock, work: Workspace) -> None:
    """Fill the last product with terms that change nothing."""
    for t in range(block.terms, block.terms + TERMS_PER_LOG - block.terms % TERMS_PER_LOG):
        for i in range(block.lanes):
            work.m[t, i] = 0.0


@helper
def add_terms(block: LaneBlock, work: Workspace, table: np.ndarray | None, k: int) -> None:
    """Add sum_t g_t to node k's log weight. Numba leaves out the branch for a table of None."""
    lane, m, y, n = work.lanes[0], work.m, work.y, block.lanes
    theta, out, log_sum = work.theta[k], work.weight[k], work.log_sum[k]
    if table is not None:
        for t in range(block.terms):
            for i in range(n):
                value, _, _ = look_up(table, work.table_row[t, i], m[t, i] + work.x[k, i])
                out[i] += value
    elif block.kind == LINEAR:
        for i in range(n):
            out[i] -= lane.total_m[i] * theta[i]
    else:
        for t in range(block.terms_with_y):
            for i in range(n):
                out[i] -= y[t, i] * log1p(lane.alpha[i] * theta[i] * m[t, i])
        for t in range(0, max(block.terms, 1), TERMS_PER_LOG):
            for i in range(n):
                scaled = lane.alpha[i] * theta[i]
                excess = 0.0  # the product of (1 + alpha m theta), less 1 for accuracy
                for j in range(TERMS_PER_LOG):
                    factor = scaled * m[t + j, i]
                    excess = excess * (1 + factor) + factor
                term = log1p(excess) * lane.inverse_alpha[i]
                log_sum[i] = log_sum[i] + term if t else term
                out[i] -= term


@inline
def _measure_at_modes(block: LaneBlock, work: Workspace, table: np.ndarray | None) -> None:
    """The slope and curvature of the log integrand at each lane's present guess."""
    lane, m, n = work.lanes[0], work.m, block.lanes
    for i in range(n):
        lane.mode_theta[i] = theta = exp(lane.mode[i])
        polynomial = lane.total_y[i] + lane.linear[i] + 2 * lane.square[i] * lane.mode[i]
        lane.slope[i] = polynomial + lane.up[i] * (theta - 1) + lane.down[i] * (1 - 1 / theta)
        lane.curvature[i] = -2 * lane.square[i] - lane.up[i] * theta - lane.down[i] / theta
    if table is not None:
        for t in range(block.terms):
            for i in range(n):
                _, slope, bend = look_up(table, work.table_row[t, i], m[t, i] + lane.mode[i])
                lane.slope[i] += slope
                lane.curvature[i] -= min(bend, 0.0)
    elif block.kind == LINEAR:
        for i in range(n):
            lane.slope[i] -= lane.total_m[i] * lane.mode_theta[i]
            lane.curvature[i] += lane.total_m[i] * lane.mode_theta[i]
    else:
        for t in range(block.terms):
            for i in range(n):
                u = m[t, i] * lane.mode_theta[i]
                damping = 1 / (1 + lane.alpha[i] * u)
                pull = (1 + lane.alpha[i] * work.y[t, i]) * u * damping
                lane.slope[i] -= pull
                lane.curvature[i] += pull * damping


@helper
def _find_modes(block: LaneBlock, work: Workspace, table: np.ndarray | None) -> None:
    """Newton's method inside a shrinking bracket, from the mode for a gamma theta."""
    lane, n = work.lanes[0], block.lanes
    for i in range(n):
        variance = -1 / (2 * lane.square[i] + lane.up[i] + lane.down[i])
        lane.mode[i] = log1p(variance * lane.total_y[i]) - log1p(variance * lane.total_m[i])
        lane.low[i], lane.high[i] = -np.inf, np.inf
    for _ in range(100):
        _measure_at_modes(block, work, table)
        moving = 0
        for i in range(n):
            mode, step = lane.mode[i], lane.slope[i] / lane.curvature[i]
            moving += step * step * (lane.curvature[i] + 1) > _MODE_TOLERANCE
            lane.low[i] = low = mode if step > 0 else lane.low[i]
            lane.high[i] = high = mode if step < 0 else lane.high[i]
            trial = mode + max(-_NEWTON_REACH, min(_NEWTON_REACH, step))
            lane.mode[i] = 0.5 * (low + high) if trial < low or trial > high else trial
        if not moving:
            break


@inline
def _place_node(
    block: LaneBlock, work: Workspace, table: np.ndarray | None, k: int, neighbour: int
) -> None:
    """Node k's position, and the log of its integrand."""
    lane, x, theta, log_weight = work.lanes[0], work.x[k], work.theta[k], work.weight[k]
    previous = work.theta[neighbour]
    for i in range(block.lanes):
        theta[i] = previous[i] * lane.stride[i]
        x[i] = at = lane.mode[i] + (k - CENTRE) * lane.step[i]
        log_weight[i] = at * (lane.total_y[i] + lane.linear[i] + lane.square[i] * at)
    add_terms(block, work, table, k)
    if lane.up[0] != 0 or lane.down[0] != 0:
        for i in range(block.lanes):
            up, down = past_linear(x[i], theta[i]), past_linear(-x[i], 1 / theta[i])
            log_weight[i] += lane.up[i] * up + lane.down[i] * down


@inline
def _adds_to_second_moment(work: Workspace, k: int, i: int, negligible: float) -> bool:
    scaled = work.weight[k, i] * work.theta[k, i] ** 2
    return scaled > negligible * work.weight[CENTRE, i] * work.theta[CENTRE, i] ** 2


@helper
def _grow(
    block: LaneBlock, work: Workspace, table: np.ndarray | None, accuracy: Accuracy, direction: int
) -> int:
    """Add nodes from the centre outwards until every lane's weight is negligible. Returns the
    last one added."""
    lane, theta, n = work.lanes[0], work.theta, block.lanes
    for i in range(n):
        lane.stride[i] = exp(direction * lane.step[i])
        lane.least_theta[i] = -1.0 if direction > 0 else lane.tail_theta[i]
    k = CENTRE if direction > 0 else CENTRE - 1
    while True:
        _place_node(block, work, table, k, k - direction)
        weight, sign = work.weight[k], 1.0 - 2.0 * (k % 2)
        if k == CENTRE:
            for i in range(n):
                lane.peak[i] = weight[i]
        alive = 0
        for i in range(n):
            weight[i] = found = exp(weight[i] - lane.peak[i])
            lane.mass[i] += found
            lane.alternating[i] += sign * found
            alive += (found > accuracy.negligible) & (theta[k, i] > lane.least_theta[i])
        if accuracy.second_moment and direction > 0:
            for i in range(n):
                adds = _adds_to_second_moment(work, k, i, accuracy.negligible)
                alive += adds & (theta[k, i] < lane.most_theta[i])
        if not alive:
            return k
        if not 1 < k < NODES - 1:  # too wide to integrate: never return a truncated answer
            for i in range(n):
                lane.mass[i] = np.nan
            return k
        k += direction


@inline
def _add_left_tail(block: LaneBlock, work: Workspace, edge: int, geometric: bool) -> None:
    """Node `edge` - 1 takes the weight of all the nodes left of `edge`, at their mean position.
    Under a gamma density they fall by a constant ratio r, and sum to w r / (1 - r)."""
    lane, sign = work.lanes[0], 1.0 - 2.0 * (edge % 2)
    for i in range(block.lanes):
        lane.tail_slope[i] = lane.total_y[i] - lane.up[i] if geometric else 1.0
        ratio = exp(-lane.tail_slope[i] * lane.step[i]) if geometric else 0.0
        work.weight[edge - 1, i] = tail = work.weight[edge, i] * ratio / (1 - ratio)
        work.x[edge - 1, i] = at = work.x[edge, i] - lane.step[i] / (1 - ratio)
        work.theta[edge - 1, i] = exp(at)
        lane.mass[i] += tail
        lane.alternating[i] -= sign * work.weight[edge, i] * ratio / (1 + ratio)


@helper
def integrate(
    block: LaneBlock, work: Workspace, table: np.ndarray | None, accuracy: Accuracy
) -> NodeRange:
    """Fill the grid. A lane's integral is then mass * step * exp(peak + constant)."""
    lane, n = work.lanes[0], block.lanes
    geometric = lane.square[0] == 0 and lane.down[0] == 0
    power_tail = lane.square[0] == 0 and lane.up[0] == 0
    pad_terms(block, work)
    _find_modes(block, work, table)
    for i in range(n):
        lane.step[i] = accuracy.fineness / np.sqrt(lane.curvature[i] + _SKEW_ALLOWANCE)
        reach = 1 + lane.total_m[i] * (1 + lane.total_y[i])
        lane.tail_theta[i] = _GEOMETRIC_TAIL / reach if geometric else -1.0
        lane.most_theta[i] = _POWER_TAIL if power_tail else np.inf
    left = right = CENTRE
    for _ in range(_HALVINGS):
        for i in range(n):
            lane.mass[i] = lane.alternating[i] = 0.0
            work.theta[CENTRE - 1, i] = exp(lane.mode[i] - lane.step[i])  # the centre steps from it
        right = _grow(block, work, table, accuracy, ZERO + 1)
        left = _grow(block, work, table, accuracy, ZERO - 1)
        _add_left_tail(block, work, left, geometric)
        rough = 0
        for i in range(n):
            rough += abs(lane.alternating[i]) > _ROUGHNESS * lane.mass[i]
        if not rough:
            return NodeRange(left - 1, right + 1)
        for i in range(n):
            lane.step[i] *= 0.5
    for i in range(n):
        lane.mass[i] = np.nan
    return NodeRange(left - 1, right + 1)


@helper
def moment_past(grid: NodeRange, work: Workspace, accuracy: Accuracy, i: int, power: int) -> float:
    """Lane i's sum of weight * theta^power over the nodes right of the grid. They fall by the
    ratio r of the last two, and sum to the last times r / (1 - r); or to infinity."""
    last, step = grid.stop - 1, work.lanes[0].step[i]
    if not _adds_to_second_moment(work, last, i, accuracy.negligible):
        return 0.0
    fall = np.log(work.weight[last - 1, i] / work.weight[last, i]) - power * step  # -log r
    if fall < _DIVERGENT * step:
        return np.inf
    return work.weight[last, i] * work.theta[last, i] ** power / np.expm1(fall)
