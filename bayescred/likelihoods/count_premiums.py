"""Premiums for count models: exact conditional moments, averaged over parameter draws."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayescred.data.grouping import distinct, ranges, starts
from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.base import representative
from bayescred.likelihoods.histories import Histories
from bayescred.likelihoods.threads import slices, spread

if TYPE_CHECKING:
    from bayescred.likelihoods.counts import PartLikelihood

_LANES = 256  # draws handled together; intervals mix this many


def mean_rates(
    structures: np.ndarray, rows: Rows, log_shift: np.ndarray | None = None
) -> np.ndarray:
    """exp(x'beta) per unit of offset, averaged over every draw. `log_shift` is draws by cells."""
    rank, first = distinct([rows.pattern, rows.cell], len(rows))

    def block(part: slice) -> np.ndarray:
        design = rows.design[rows.pattern[first[part]]]
        log_rate = design @ structures[:, : design.shape[1]].T
        if log_shift is not None:
            log_rate += log_shift.T[rows.cell[first[part]]]
        return np.exp(log_rate, out=log_rate).mean(axis=1)

    return np.concatenate(spread(block, slices(len(first), 500_000 // len(structures))))[rank]


def credibility(part: Histories, rate: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Bühlmann's Z for each history, summed over the draws."""
    shared, alpha, saturated = variances.T
    kappa = (alpha + saturated + alpha * saturated) * (1 + shared)
    if kappa.any():
        mean = rate.T[part.pattern] * part.offset[:, None]
        volume = part.row_sums @ (mean / (1 + kappa * mean))
    else:
        volume = part.exposures @ rate.T
    return (shared * volume / (1 + shared * volume)).sum(axis=1)


def price(
    model: "PartLikelihood", structures: np.ndarray, quote: Quote, manual: np.ndarray, prob: float
) -> np.ndarray:
    """PRICE_FIELDS by new rows. `manual` is each row's mean rate over the whole posterior: the
    draws here may be a subset, so they supply only ratios to it."""
    new, probs = quote.new, ((1 - prob) / 2, (1 + prob) / 2)
    histories, of_risk = Histories.of(quote.past)
    # Rows with the same past and the same rating factors are priced once.
    entry, example = distinct([of_risk[new.risk], new.pattern, new.cell], len(new))
    history = of_risk[new.risk[example]]
    users = starts(history, len(histories))
    few = representative(structures, _LANES)
    mixed = structures[:, -3].any()

    def block(bounds: tuple[int, int]) -> np.ndarray:
        part, entries = histories.part(*bounds), slice(users[bounds[0]], users[bounds[1]])
        found = [
            entries_of(part, bounds[0], slice(entries.start + s.start, entries.start + s.stop))
            for s in slices(entries.stop - entries.start, 4096)
        ]
        return np.hstack(found)

    def entries_of(part: Histories, first: int, entries: slice) -> np.ndarray:
        own, rows = history[entries] - first, example[entries]
        design, cell = new.design[new.pattern[rows]], new.cell[rows]
        shift = total = z = square = noise = manual_sum = np.zeros(len(rows))
        for batch in slices(len(structures), _LANES):
            draws = structures[batch]
            rate = np.exp(model.log_rates(draws, design, cell)).T
            mean, variance = np.ones_like(rate), np.zeros_like(rate)
            if mixed:
                past = np.exp(model.log_rates(draws, part.design, part.cell))
                mean, variance = model.integrals.moments(part, past, draws[:, -3:])[:, own]
                unseen = np.diff(part.start)[own] == 0
                mean[unseen], variance[unseen] = 1.0, draws[:, -3]
                z = z + credibility(part, past, draws[:, -3:])[own]
            mean *= rate
            variance *= rate * rate
            if batch.start == 0:  # deviations from a first guess keep a small variance accurate
                shift = mean.mean(axis=1, keepdims=True)
            manual_sum = manual_sum + rate.sum(axis=1)
            total = total + mean.sum(axis=1)
            square = square + (variance + (mean - shift) ** 2).sum(axis=1)
            alpha, saturated = draws[:, -2], draws[:, -1]
            noise = noise + (variance + mean * mean) @ (alpha + saturated + alpha * saturated)
        count = len(structures)
        unit = manual_sum / count
        sd = np.sqrt(np.maximum(square / count - (total / count - np.ravel(shift)) ** 2, 0))
        if mixed:
            log_rate = model.log_rates(few, design, cell).T
            past = np.exp(model.log_rates(few, part.design, part.cell))
            ends = model.integrals.quantiles(
                part, past, few[:, -3:], starts(own, len(part)), log_rate, probs
            ).T / np.exp(log_rate).mean(axis=1)
        else:
            ends = (
                np.quantile(np.exp(model.log_rates(structures, design, cell)), probs, axis=0) / unit
            )
        return np.vstack([z / count, total / manual_sum, sd / unit, ends, noise / count / unit**2])

    size = 4096 if len(structures) == 1 or model.integrals.noise == "saturated" else 512
    size = min(
        size, max(16, 20_000_000 // (min(len(structures), _LANES) * (histories.longest + 1)))
    )
    with np.errstate(invalid="ignore"):
        z, *ratios, noise = np.hstack(spread(block, histories.bounds(size)))[:, entry]
    manual = manual * new.offset
    scaled = manual * np.array(ratios)
    return np.vstack([manual, z, scaled, scaled[0] + manual**2 * noise])


def draw_effects(
    model: "PartLikelihood", structures: np.ndarray, past: Rows, rng: np.random.Generator
) -> np.ndarray:
    """Each risk's effect given its past: draws by risks."""
    out = np.ones((len(structures), past.risks))
    if not structures[:, -3].any():
        return out
    histories, of_risk = Histories.of(past)
    order, users = np.argsort(of_risk, kind="stable"), starts(of_risk, len(histories))

    def batch(task: tuple[slice, np.random.Generator]) -> None:
        draws = structures[task[0]]
        rate = np.exp(model.log_rates(draws, histories.design, histories.cell))
        out[task[0], order] = model.integrals.sample(
            histories, rate, draws[:, -3:], users, task[1]
        ).T

    batches = slices(len(structures), _LANES // 2)
    spread(batch, list(zip(batches, rng.spawn(len(batches)))))
    return out


def past_of_each_row(quote: Quote) -> Rows:
    """The past again, with a copy for every new row, numbered by that row."""
    first = starts(quote.past.risk, quote.past.risks)
    lengths = np.diff(first)[quote.new.risk]
    rows = quote.past.take(ranges(first[quote.new.risk], lengths))
    return replace(rows, risk=np.repeat(np.arange(len(lengths)), lengths), risks=len(lengths))
