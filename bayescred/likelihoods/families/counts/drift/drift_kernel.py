"""The filter of a gamma effect that drifts (Ahn, Jeong, Lu and Wüthrich, 2023).

Given a risk's claims so far, its effect is gamma with mean m and scale u: the paper's shape and
rate are m / u and 1 / u. It starts at m = 1 and u = v, the `shared_var`. Two steps alternate.

    See N claims where L were expected:    m <- (m + u N) / (1 + u L),    u <- u / (1 + u L)
    Move on g periods, with r = p^g:       m <- r m + 1 - r,              u <- r^2 u + (1 - r^2) v

Before they are seen, the N claims are negative binomial, with log probability

    sum_{j < N} log(m + j u) - (N + m / u) log(1 + u L) + N log L - log N!

The last two terms are left to the caller. Rows of one period have g = 0, and so share the effect.
"""

from typing import NamedTuple

import numpy as np

from bayescred.numerics.compiling import helper, inline, kernel

_EXACT_TERMS = 16  # past these, Euler and Maclaurin's series gives the sum to twelve digits

# A row's effect before its claims are seen, kept for the gradient's pass back through the history.
STATE = np.dtype([(name, float) for name in ("mean", "scale", "by_mean", "log_growth")])


class DatedRows(NamedTuple):
    """History h is rows start[h] to start[h + 1] - 1, in the order of their periods."""

    start: np.ndarray
    pattern: np.ndarray
    offset: np.ndarray
    claims: np.ndarray
    step: np.ndarray


class DriftSlopes(NamedTuple):
    """By draw, summed over the histories and their copies."""

    by_log_rate: np.ndarray  # draws by patterns; with no columns, the gradient is skipped
    by_log_variance: np.ndarray
    by_persistence: np.ndarray
    copies: np.ndarray
    states: np.ndarray  # scratch: a STATE for each row of the longest history


class Filtered(NamedTuple):
    """The effect's gamma law, and the weight that its mean gives to claims: entries by draws."""

    mean: np.ndarray
    scale: np.ndarray
    credibility: np.ndarray


@inline
def _kept(persistence: float, gap: int) -> float:
    return persistence if gap == 1 else persistence**gap


@helper
def _rising(mean: float, scale: float, claims: float) -> tuple[float, float]:
    """sum over j < claims of log(mean + j scale), and its slope in the mean."""
    product, slope = 1.0, 0.0
    for j in range(int(min(claims, _EXACT_TERMS))):
        product *= mean + j * scale
        slope += 1 / (mean + j * scale)
    value = np.log(product)
    if claims > _EXACT_TERMS:
        rest, low, high = claims - _EXACT_TERMS, mean + _EXACT_TERMS * scale, mean + claims * scale
        log_ratio, a, b = np.log1p(rest * scale / low), scale / low, scale / high
        value += rest * (np.log(high) - 1) + log_ratio / a - log_ratio / 2
        value += (b - a) / 12 - (b**3 - a**3) / 360 + (b**5 - a**5) / 1260
        series = (a - b) / 2 + (a**2 - b**2) / 12 - (a**4 - b**4) / 120 + (a**6 - b**6) / 252
        slope += (log_ratio + series) / scale
    return value, slope


@helper
def _forward(
    rows: DatedRows, h: int, rate: np.ndarray, v: float, p: float, states: np.ndarray
) -> float:
    first, mean, scale, value = rows.start[h], 1.0, v, 0.0
    for r in range(first, rows.start[h + 1]):
        if r > first:
            kept = _kept(p, rows.step[r] - rows.step[r - 1])
            mean = kept * mean + (1 - kept)
            scale = kept**2 * scale + (1 - kept**2) * v
        claims, odds = rows.claims[r], scale * rate[rows.pattern[r]] * rows.offset[r]
        rising, by_mean = _rising(mean, scale, claims) if claims else (0.0, 0.0)
        log_growth = np.log1p(odds)
        value += rising - (claims + mean / scale) * log_growth
        state = states[r - first]
        state.mean, state.scale, state.by_mean, state.log_growth = mean, scale, by_mean, log_growth
        mean, scale = (mean + scale * claims) / (1 + odds), scale / (1 + odds)
    return value


@helper
def _backward(
    rows: DatedRows, h: int, rate: np.ndarray, v: float, p: float, slopes: DriftSlopes, draw: int
) -> None:
    """`by_mean` and `by_log_scale` are the slopes of all later rows' terms in the present state."""
    first, last, copies = rows.start[h], rows.start[h + 1] - 1, slopes.copies[h]
    by_mean = by_log_scale = by_log_v = by_p = 0.0
    for r in range(last, first - 1, -1):
        state, claims = slopes.states[r - first], rows.claims[r]
        mean, scale, expected = state.mean, state.scale, rate[rows.pattern[r]] * rows.offset[r]
        shrink = 1 / (1 + scale * expected)
        seen_mean, seen_scale = (mean + scale * claims) * shrink, scale * shrink
        if r < last:  # back through the move to the next row
            gap, next_scale = rows.step[r + 1] - rows.step[r], slopes.states[r + 1 - first].scale
            kept = _kept(p, gap)
            by_scale = by_log_scale / next_scale
            by_kept = by_mean * (seen_mean - 1) + by_scale * 2 * kept * (seen_scale - v)
            by_p += by_kept * gap * _kept(p, gap - 1) if gap else 0.0
            by_log_v += by_scale * (1 - kept**2) * v
            by_mean, by_log_scale = by_mean * kept, by_scale * kept**2 * seen_scale
        # Back through this row's update, and then its own term.
        weight = seen_scale * expected
        by_log_rate = -(by_mean * seen_mean + by_log_scale) * weight - expected * seen_mean
        slopes.by_log_rate[draw, rows.pattern[r]] += copies * by_log_rate
        own_by_mean = state.by_mean - state.log_growth / scale
        by_log_scale += by_mean * seen_scale * claims + by_log_rate + claims - mean * own_by_mean
        by_mean = by_mean * shrink + own_by_mean
    slopes.by_log_variance[draw] += copies * (by_log_v + by_log_scale)
    slopes.by_persistence[draw] += copies * by_p


@kernel
def marginal(
    rows: DatedRows,
    rate: np.ndarray,
    shared_var: np.ndarray,
    persistence: np.ndarray,
    value: np.ndarray,
    slopes: DriftSlopes,
) -> None:
    """`value` is draws by histories, and `rate` is draws by patterns."""
    for draw in range(value.shape[0]):
        own, v, p = rate[draw], shared_var[draw], persistence[draw]
        for h in range(value.shape[1]):
            value[draw, h] = _forward(rows, h, own, v, p, slopes.states)
            if slopes.by_log_rate.shape[1]:
                _backward(rows, h, own, v, p, slopes, draw)


@inline
def _move(out: Filtered, entry: int, gap: int, v: np.ndarray, p: np.ndarray) -> None:
    mean, scale, credibility = out.mean[entry], out.scale[entry], out.credibility[entry]
    for i in range(len(v)):
        kept = _kept(p[i], gap)
        mean[i] = kept * mean[i] + (1 - kept)
        scale[i] = kept**2 * scale[i] + (1 - kept**2) * v[i]
        credibility[i] *= kept


@kernel
def filtered(
    rows: DatedRows,
    rate: np.ndarray,
    shared_var: np.ndarray,
    persistence: np.ndarray,
    history: np.ndarray,
    step: np.ndarray,
    out: Filtered,
) -> None:
    """Each entry's effect in its own period, given its history's claims up to and including that
    period. `rate` is patterns by draws."""
    for entry in range(len(history)):
        mean, scale, credibility = out.mean[entry], out.scale[entry], out.credibility[entry]
        for i in range(len(shared_var)):
            mean[i], scale[i], credibility[i] = 1.0, shared_var[i], 0.0
        first, now = rows.start[history[entry]], step[entry]
        for r in range(first, rows.start[history[entry] + 1]):
            if rows.step[r] > step[entry]:
                break
            if r > first:
                _move(out, entry, rows.step[r] - now, shared_var, persistence)
            now, own = rows.step[r], rate[rows.pattern[r]]
            for i in range(len(shared_var)):
                odds = scale[i] * own[i] * rows.offset[r]
                shrink = 1 / (1 + odds)
                mean[i] = (mean[i] + scale[i] * rows.claims[r]) * shrink
                credibility[i] = (credibility[i] + odds) * shrink
                scale[i] *= shrink
        _move(out, entry, step[entry] - now, shared_var, persistence)
