"""Each history's log marginal likelihood and its gradient. The lanes are histories."""

from typing import Any

import numpy as np

from bayescred.likelihoods import quadrature as q
from bayescred.likelihoods.vector_math import exp, helper, kernel, log1p

LANES = 128


@helper
def _load(kind: int, book: Any, first: int, n: int, rate: Any, work: Any) -> tuple[int, int, int]:
    start, pattern, offset, claims, level = book
    begin, end, lane = start[first:], start[first + 1 :], work[3]
    rows = claim_rows = q.ZERO
    for i in range(n):
        rows = max(rows, end[i] - begin[i])
        lane[q.CLAIMS, i] = lane[q.EXPECTED, i] = 0.0
    for t in range(rows):
        mean, count, with_claims = work[0][t], work[1][t], 0
        for i in range(n):
            r = np.uint64(begin[i] + t)
            if begin[i] + t < end[i]:
                mean[i], count[i] = rate[np.uint64(pattern[r])] * offset[r], claims[r]
            else:  # a row with no mean and no claims changes nothing
                mean[i], count[i] = 1e-300, 0.0
        for i in range(n):
            lane[q.CLAIMS, i] += count[i]
            lane[q.EXPECTED, i] += mean[i]
            with_claims += count[i] > 0
        claim_rows = t + 1 if with_claims else claim_rows
        if kind == q.TABULATED:
            for i in range(n):
                mean[i] = np.log(mean[i])
                work[2][t, i] = level[begin[i] + t] if begin[i] + t < end[i] else 0
    return n, rows, claim_rows


@helper
def _differentiate(
    kind: int, shape: Any, nodes: Any, book: Any, first: int, work: Any, tables: Any, out: Any
) -> None:
    """Means of the integrand's own derivatives: in each log rate, then in log(variance),
    log(alpha) and log(saturated variance)."""
    n, rows, _ = shape
    start, pattern = book[0], book[1]
    rate, y, level, lane, x, theta, w, logs = work
    copies, design_rate, by_rate, by_variance = out
    mean, noise, saturated = lane[q.A], lane[q.LOW], lane[q.HIGH]
    for i in range(n):
        mean[i] = noise[i] = saturated[i] = 0.0
    for k in range(nodes[0], nodes[1]):
        for i in range(n):
            w[k, i] /= lane[q.MASS, i]
        for i in range(n):
            up, down = q.past_linear(x[k, i], theta[k, i]), q.past_linear(-x[k, i], 1 / theta[k, i])
            curve = lane[q.D0, i] + x[k, i] * (lane[q.D1, i] + lane[q.D2, i] * x[k, i])
            mean[i] += w[k, i] * (curve + lane[q.D3, i] * up + lane[q.D4, i] * down)
        # The tail node has no spare value; its theta is too small to add anything.
        if kind == q.NEGATIVE_BINOMIAL and (k > nodes[0] or k == nodes[1] - 1):
            for i in range(n):
                noise[i] += w[k, i] * logs[k, i]
    for i in range(n):
        by_variance[0, first + i] = mean[i]
    for t in range(rows):
        if kind != q.POISSON or t == 0:
            for i in range(n):
                mean[i] = 0.0
            for k in range(nodes[0], nodes[1]):
                if kind == q.POISSON:
                    for i in range(n):
                        mean[i] += w[k, i] * theta[k, i]
                elif kind == q.NEGATIVE_BINOMIAL:
                    for i in range(n):
                        mean[i] += (
                            w[k, i]
                            * theta[k, i]
                            / (1 + lane[q.ALPHA, i] * rate[t, i] * theta[k, i])
                        )
                else:
                    for i in range(n):
                        at = rate[t, i] + x[k, i]
                        mean[i] -= w[k, i] * q.look_up(tables[0], level[t, i], at)[1]
                        noise[i] += w[k, i] * q.look_up(tables[1], level[t, i], at)[0]
                        saturated[i] += w[k, i] * q.look_up(tables[2], level[t, i], at)[0]
        for i in range(n):
            r = start[first + i] + t
            if r < start[first + i + 1]:
                pull = mean[i]
                if kind == q.POISSON:
                    pull *= book[2][r] * design_rate[pattern[r]]
                elif kind == q.NEGATIVE_BINOMIAL:
                    pull *= rate[t, i] * (1 + lane[q.ALPHA, i] * y[t, i])
                    noise[i] -= pull
                by_rate[pattern[r]] -= copies[first + i] * pull
    for i in range(n):
        by_variance[1, first + i] = noise[i]
        by_variance[2, first + i] = saturated[i]


@kernel
def marginal(
    kind: int,
    book: Any,
    copies: Any,
    log_rate: Any,
    rate: Any,
    parameters: Any,
    tables: Any,
    accuracy: Any,
    work: Any,
    value: Any,
    by_rate: Any,
    by_variance: Any,
) -> None:
    """For each draw and history, the log of the integral in `quadrature`.

    The gradient is skipped when `by_rate` has no columns. `rate` is scratch.
    """
    lane, histories, centre = work[3], value.shape[1], q.NODES // 2
    for draw in range(value.shape[0]):
        own = tables[min(draw, tables.shape[0] - 1)]
        for j in range(len(rate)):
            rate[j] = exp(log_rate[draw, j])
        for j in range(q.PARAMETERS):
            for i in range(LANES):
                lane[j, i] = parameters[j, draw]
        for first in range(0, histories, LANES):
            n = min(LANES, histories - first)
            shape = _load(kind, book, first, n, rate, work)
            if parameters[q.VARIANCE, draw] > 0:
                nodes = q.integrate(kind, shape, work, own[0], accuracy)
                for i in range(n):
                    # The centre node weighs 1, so the mass is at least that.
                    area = log1p(lane[q.MASS, i] - 1) - log1p(1 / lane[q.STEP, i] - 1)
                    value[draw, first + i] = (
                        lane[q.C0, i] + lane[q.PEAK, i] + area + 0 * lane[q.MASS, i]
                    )
            else:
                nodes = (centre, centre + 1)
                for i in range(n):
                    work[4][centre, i], work[5][centre, i], lane[q.MASS, i] = 0.0, 1.0, 1.0
                    work[6][centre, i] = 0.0
                q.pad_rows(shape, work)
                q.add_rows(kind, shape, work, own[0], nodes[0])
                for i in range(n):
                    value[draw, first + i], work[6][centre, i] = work[6][centre, i], 1.0
            if by_rate.shape[1]:
                out = (copies, rate, by_rate[draw], by_variance[draw])
                _differentiate(kind, shape, nodes, book, first, work, own, out)
