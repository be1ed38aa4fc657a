"""Premiums for a log-link family: exact conditional moments, averaged over parameter draws."""

from dataclasses import replace

import numpy as np

from bayescred.data.grouping import distinct, starts
from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.base import FEW_DRAWS, Prices
from bayescred.likelihoods.families.family import Entries, Family
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.parameters import Draws
from bayescred.likelihoods.pricing.averaging import RATE_CELLS, Averaging, Choice, second_tries
from bayescred.likelihoods.pricing.few_points import POINTS, Spread
from bayescred.likelihoods.pricing.price_block import PriceBlock, Priced
from bayescred.likelihoods.terms.predictor import Patterns, Predictor
from bayescred.numerics.infinite import times
from bayescred.numerics.running.progress import watched
from bayescred.numerics.running.threads import slices, spread

NO_INTERVAL = 0.0  # as `prob`, it skips the quantiles, which are most of the cost
_HISTORY_CELLS = 4_000_000  # draws times rows of history at once
_AFFORDABLE_DRAWS = 1024  # empirical Bayes has no more
_PIECE_ROWS = 200_000  # of history; a larger book is priced a piece at a time, to spare memory
_SMALL_BLOCK, _LARGE_BLOCK = 256, 4096  # histories; large where each block has a fixed cost
_NORMAL_LOG_RATE = 0.2  # with a smaller s.d., skewness moves the mean rate by under 0.05%


def mean_rates(
    structures: np.ndarray, patterns: Patterns, normal: Spread | None = None
) -> np.ndarray:
    """Each pattern's rate per unit of offset, averaged over every draw. Given the posterior's
    `normal` form, a well-known rate takes the log-normal mean instead."""
    out, todo = np.empty(len(patterns)), np.arange(len(patterns))

    def from_moments(own: slice) -> np.ndarray:
        assert normal is not None
        mean, moves = normal.log_rates(patterns.take(todo[own]))
        variance = (moves**2).sum(axis=0)
        return np.where(variance < _NORMAL_LOG_RATE**2, np.exp(mean + variance / 2), np.nan)

    def from_draws(own: slice) -> np.ndarray:
        log_rate = patterns.take(todo[own]).log_rates(structures)
        return np.exp(log_rate, out=log_rate).mean(axis=0)

    if normal and normal.exact:
        out = np.concatenate(spread(from_moments, slices(len(out), RATE_CELLS // len(normal.root))))
        todo = np.flatnonzero(np.isnan(out))
    if len(todo):
        out[todo] = np.concatenate(
            spread(from_draws, slices(len(todo), RATE_CELLS // len(structures)))
        )
    return out


def price(
    predictor: Predictor, family: Family, choice: Choice, quote: Quote, prob: float
) -> Prices:
    probs = () if prob == NO_INTERVAL else ((1 - prob) / 2, (1 + prob) / 2)
    found = in_pieces(predictor, family, choice.usual, quote, () if choice.wide else probs)
    ends = found.ends
    if choice.wide:
        ends = in_pieces(predictor, family, choice.wide, quote, probs).ends
    lower, upper = np.ascontiguousarray(ends.T) if probs else np.full((2, len(ends)), np.nan)
    return Prices(
        manual=found.manual,
        credibility=found.credibility,
        premium=found.premium,
        premium_sd=found.premium_sd,
        lower=lower,
        upper=upper,
        process_var=found.process_var,
    )


def in_pieces(
    predictor: Predictor, family: Family, over: Averaging, quote: Quote, probs: tuple[float, ...]
) -> Priced:
    load = np.bincount(quote.past.risk, minlength=quote.new.risks)
    if load.sum() <= 2 * _PIECE_ROWS:
        return _price(predictor, family, over, quote, probs)
    piece = (np.cumsum(load) // _PIECE_ROWS)[quote.new.risk]
    pieces = [np.flatnonzero(piece == own) for own in np.unique(piece)]
    each = (_price(predictor, family, over, quote.take(rows), probs) for rows in pieces)
    prices = Priced.joined(list(watched(each, len(pieces), "Pricing the book")))
    in_order = (np.diff(piece) >= 0).all()
    return prices if in_order else prices.take(np.argsort(np.concatenate(pieces)))


def _price(
    predictor: Predictor, family: Family, over: Averaging, quote: Quote, probs: tuple[float, ...]
) -> Priced:
    new, every = quote.new, over.every_draw
    patterns, pattern = predictor.encode(new, priced=True)
    relative = _relative_prices(predictor, family, over, quote, probs)

    def try_again(rows: np.ndarray, draws: Averaging) -> None:
        again = _relative_prices(predictor, family, draws, quote.take(rows), probs)
        for name, values in vars(again).items():
            vars(relative)[name][rows] = values

    if over.normal:
        left = np.flatnonzero(np.isnan(relative.manual))
        for rows, draws in second_tries(predictor, over, patterns, pattern, left):
            try_again(rows, draws)
    left = np.flatnonzero(np.isnan(relative.manual))
    if len(left) and len(over.moments) < len(every):  # large risks, now as in a small book
        try_again(left, replace(over, moments=every, normal=None))
    in_use = over.interval if probs else over.moments
    if over.stratified and len(in_use) < len(every) <= _AFFORDABLE_DRAWS:
        # A new level's effect is paired with the draws at random, which a subset does roughly.
        many = [not own.term.kind.averaged for own in predictor.terms]
        relative.manual[patterns.novelty[many].any(axis=0)[pattern]] = np.nan
    if len(left := np.flatnonzero(np.isnan(relative.manual))):
        try_again(left, Averaging(every, every, every, pooled=True, ends_only=over.ends_only))
    rate = mean_rates(over.every_draw.structures, patterns, over.normal)
    manual = rate[pattern] * family.offset(new)
    premium = manual * relative.premium
    noise = times(manual ** family.noise_power(over.moments), relative.process_var)
    return Priced(
        manual=manual,
        credibility=relative.credibility,
        premium=premium,
        premium_sd=times(manual, relative.premium_sd),
        ends=manual[:, None] * relative.ends,
        process_var=family.process_variance(premium, noise, new),
    )


def _relative_prices(
    predictor: Predictor, family: Family, over: Averaging, quote: Quote, probs: tuple[float, ...]
) -> Priced:
    new = quote.new
    patterns, pattern = predictor.encode(new, priced=True)
    past, of_risk = Part.of(quote.past if family.has_effect else _no_rows(quote), predictor, family)
    step = new.step * family.dated
    # Rows with the same past and the same pattern are priced once.
    entry, example = distinct([of_risk[new.risk], pattern, step], len(new))
    history = of_risk[new.risk[example]]
    users = starts(history, len(past))

    def block(task: tuple[int, int, np.ndarray]) -> Priced:
        first, stop, own = task
        rows = example[own]
        entries = Entries(history[own] - first, own, step[rows])
        found = PriceBlock(
            family, past.piece(first, stop), entries, patterns.take(pattern[rows]), probs
        )
        return found.from_points(over) if over.normal else found.from_draws(over)

    draws = POINTS if over.normal else len(over.interval)
    size = _LARGE_BLOCK if draws <= POINTS or family.overhead(past.histories) else _SMALL_BLOCK
    widest = max(draws, len(over.normal.root)) if over.normal else draws
    tasks = []
    for first, stop in past.histories.bounds(size, rows=_HISTORY_CELLS // widest):
        for piece in slices(
            users[stop] - users[first], _LARGE_BLOCK * FEW_DRAWS // max(draws, FEW_DRAWS)
        ):
            own = users[first] + np.arange(piece.start, piece.stop)
            tasks.append((history[own[0]], history[own[-1]] + 1, own))
    relative = Priced.joined(spread(block, tasks, "Pricing"))
    return relative.take(entry)


def _no_rows(quote: Quote) -> Rows:
    return quote.past.take(slice(0)).compact()


def draw_effects(
    predictor: Predictor,
    family: Family,
    draws: Draws,
    quote: Quote,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """The effect of each new row's risk, given its past: draws by rows. With no `rng`, its mean."""
    new = quote.new
    if not family.varies(draws):
        return np.ones((len(draws), len(new)))
    past, of_risk = Part.of(quote.past, predictor, family)
    step = new.step * family.dated
    entry, example = distinct([of_risk[new.risk], new.risk, step], len(new))
    entries = Entries(of_risk[new.risk[example]], new.risk[example], step[example])
    out = np.empty((len(draws), len(example)))

    def batch(task: tuple[slice, np.random.Generator | None]) -> None:
        own, stream = task
        rate = past.rates(draws.structures[own])
        if stream is None:
            out[own] = family.effect_moments(past.histories, rate, draws[own], entries).mean.T
        else:
            out[own] = family.draw_effects(past.histories, rate, draws[own], entries, stream).T

    batches = slices(len(draws), FEW_DRAWS // 2)
    streams = rng.spawn(len(batches)) if rng else [None] * len(batches)
    spread(batch, list(zip(batches, streams)))
    return out[:, entry]
