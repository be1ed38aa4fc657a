"""Premiums for count models: exact conditional moments, averaged over parameter draws."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bayescred.data.grouping import distinct, ranges, starts
from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.base import representative
from bayescred.likelihoods.effects import total_overdispersion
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
    shared = variances[:, 0]
    kappa = total_overdispersion(variances) * (1 + shared)
    if kappa.any():
        weight = np.ascontiguousarray(1 / rate.T)[part.pattern]  # 1 / (1 / mean + kappa), in place
        weight *= 1 / part.offset[:, None]
        weight += kappa
        volume = part.row_sums @ np.reciprocal(weight, out=weight)
    else:
        volume = part.exposures @ rate.T
    return (shared * volume / (1 + shared * volume)).sum(axis=1)


@dataclass(frozen=True)
class _Entries:
    """Distinct rows to price, sorted by their history in `part`."""

    model: "PartLikelihood"
    part: Histories
    history: np.ndarray
    design: np.ndarray
    cell: np.ndarray

    def _rates(self, draws: np.ndarray) -> np.ndarray:
        return np.exp(self.model.log_rates(draws, self.design, self.cell)).T

    def _past_rates(self, draws: np.ndarray) -> np.ndarray:
        return np.exp(self.model.log_rates(draws, self.part.design, self.part.cell))

    def _sums(self, draws: np.ndarray, moments: np.ndarray | None) -> np.ndarray:
        """Over these draws: Z, the rate, and the true mean's first moment, second and noise."""
        rate, variances = self._rates(draws), draws[:, -3:]
        mean, variance, z = np.ones_like(rate), np.zeros_like(rate), np.zeros(len(rate))
        if variances[:, 0].any():
            past = self._past_rates(draws)
            if moments is None:
                moments = self.model.integrals.moments(self.part, past, variances)
            mean, variance = moments[:, self.history]
            unseen = np.diff(self.part.start)[self.history] == 0
            mean[unseen], variance[unseen] = 1.0, variances[:, 0]
            z = credibility(self.part, past, variances)[self.history]
        second = rate * rate * (variance + mean * mean)
        sums = [rate.sum(axis=1), (rate * mean).sum(axis=1), second.sum(axis=1)]
        return np.array([z, *sums, second @ total_overdispersion(draws)])

    def ratios(
        self, structures: np.ndarray, few: np.ndarray, probs: tuple[float, float]
    ) -> np.ndarray:
        """Z; then the premium, its s.d. and interval over the mean rate; then the noise over its
        square."""
        moments = None
        if structures[:, -3].any():
            rate, users = self._rates(few), starts(self.history, len(self.part))
            moments, ends = self.model.integrals.quantiles(
                self.part, self._past_rates(few), few[:, -3:], users, rate, probs
            )
        else:
            ends = np.quantile(rate := self._rates(structures), probs, axis=1).T
        known = moments if few is structures else None
        sums = [self._sums(structures[batch], known) for batch in slices(len(structures), _LANES)]
        z, unit, mean, second, noise = np.sum(sums, axis=0) / len(structures)
        variance = second - mean**2
        sd = np.sqrt(np.where(variance > 1e-13 * second, variance, 0))  # the rest is rounding
        return np.vstack([z, mean / unit, sd / unit, ends.T / rate.mean(axis=1), noise / unit**2])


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
    users, few = starts(history, len(histories)), representative(structures, _LANES)

    def block(task: tuple[int, int, np.ndarray]) -> np.ndarray:
        first, last, own = task
        rows, part = example[own], histories.part(first, last)
        entries = _Entries(
            model, part, history[own] - first, new.design[new.pattern[rows]], new.cell[rows]
        )
        return entries.ratios(structures, few, probs)

    # The saturated model's tables are rebuilt for every block, so its blocks are larger.
    size = 4096 if len(structures) == 1 or model.table_size(histories) else 256
    size = min(size, max(16, 20_000_000 // (len(few) * (histories.longest + 1))))
    tasks = [
        (first, last, users[first] + np.arange(piece.start, piece.stop))
        for first, last in histories.bounds(size)
        for piece in slices(users[last] - users[first], 4096)
    ]
    z, *ratios, noise = np.hstack(spread(block, tasks))[:, entry]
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
