"""Plots of how well a method predicts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from bayescred.data import checks
from bayescred.data.grouping import distinct
from bayescred.data.rows import Table
from bayescred.errors import DataError
from bayescred.evaluation.backtest import Backtest, forecasts_of
from bayescred.evaluation.scores import HeldOut
from bayescred.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    NINETY,
    ORANGE,
    PALE,
    book_quote,
    panels,
    require,
    root_axis,
    text,
)
from bayescred.results.core import fitted_of
from bayescred.results.explaining.ledger import amounts, mean_prices
from bayescred.results.result import Result

_LARGE_TIE = 0.5  # of a band: rows that are priced alike and fill this much stay together


def _bands(
    forecast: HeldOut, copies: np.ndarray, key: np.ndarray, base: np.ndarray, bands: int
) -> np.ndarray:
    """Actual, premium and manual totals in bands of equal `base`, from the lowest `key` up. Tied
    rows are shared between bands."""
    checks.at_least("bands", bands, 2)
    rank, weight = np.unique(np.round(key, 10), return_inverse=True)[1], copies * forecast.volume
    base, *totals = (
        np.append(0, np.cumsum(np.bincount(rank, weight * values)))
        for values in (base, forecast.actual, forecast.premium, forecast.manual)
    )
    return np.diff(
        [np.interp(np.linspace(0, base[-1], bands + 1), base, total) for total in totals]
    )


def lift(backtest: Backtest, bands: int = 10) -> Figure:
    """Held-out claims over the manual premium, by band of each method's relativity; and the ordered
    Lorenz curves behind the Gini index.

    Parameters
    ----------
    backtest
        What `bayescred.backtest` returned.
    bands
        How many bands to sort the rows into.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> methods = {"rated": lambda past: bc.classical.empirical_bayes(bc.poisson_shared(past))}
    >>> figure = bc.plots.lift(bc.backtest(book, methods, seed=1), bands=3)
    """
    require(backtest, Backtest, "lift")
    figure, (left, right) = panels(2, size=(9.5, 4.2))
    forecasts, copies = forecasts_of(backtest)
    for place, (name, forecast) in enumerate(forecasts.items()):
        colour, relativity = COLOURS[place % len(COLOURS)], forecast.premium / forecast.manual
        actual, premium, manual = _bands(forecast, copies, relativity, forecast.manual, bands)
        left.plot(range(1, bands + 1), premium / manual, color=colour, lw=1)
        left.plot(range(1, bands + 1), actual / manual, "o", color=colour)
        shares = np.linspace(0, 1, 201)
        label = f"{text(name)} (Gini {backtest.scores['gini'].iloc[place]:.3f})"
        right.plot(shares, np.interp(shares, *forecast.lorenz(copies)), color=colour, label=label)
    left.set(
        xlabel="Band of relativity, lowest first",
        ylabel="Over the manual premium",
        xticks=range(1, bands + 1),
    )
    left.set_title("Lift: actual (dots) and predicted (lines)", loc="left")
    right.plot([0, 1], [0, 1], color=GREY, lw=1, ls=":")
    right.set(
        xlabel="Share of manual premium, lowest relativity first", ylabel="Share of actual claims"
    )
    right.set_title("Ordered Lorenz curve", loc="left")
    right.legend(frameon=False, fontsize="small")
    return figure


class _Rivals(NamedTuple):
    names: list[str]
    both: HeldOut  # whose `manual` is the first method's premium, and `premium` the second's
    copies: np.ndarray


def _rivals_in(backtest: Backtest, methods: Sequence[str] | None) -> _Rivals:
    forecasts, copies = forecasts_of(backtest)
    names = list(forecasts if methods is None else methods)
    if len(names) != 2:
        raise ValueError(
            "A double lift chart is of two methods. Name them with methods=; the backtest has "
            f"{checks.listed(forecasts)}."
        )
    for name in names:
        checks.choice("Each of methods=", name, forecasts)
    first, second = (forecasts[name] for name in names)
    return _Rivals(names, replace(second, manual=first.premium), copies)


def _rivals_on(results: list[Result], table: Table, methods: Sequence[str] | None) -> _Rivals:
    names = ["first", "second"] if methods is None else list(methods)
    if len(names) != 2:
        raise ValueError("methods= takes two names, one for each result.")
    fits, frame = [fitted_of(own) for own in results], checks.as_frame(table, "rows")
    if len({(own.book.response, own.book.exposure, own.book.weight) for own in results}) > 1:
        raise DataError("The two results must have the same response, and exposure or weight.")
    experience = fits[0].experience
    rows = experience.observed(frame, np.arange(len(frame)), len(frame))
    if not len(rows):
        raise DataError("The rows have no exposure or weight, so there is nothing to plot.")
    first, second = (
        mean_prices(own, own.quote(frame.iloc[rows.source], None, weighted=True)).premium
        for own in fits
    )
    amount, unscored = amounts(experience, rows), np.full(len(rows), np.nan)
    both = HeldOut(experience.counts, rows.response, amount, first, second, unscored, unscored)
    return _Rivals(names, replace(both, exposure=rows.volume / amount), rows.copies)


def double_lift(
    first: Backtest | Result,
    second: Result | None = None,
    rows: Table | None = None,
    *,
    methods: Sequence[str] | None = None,
    bands: int = 10,
) -> Figure:
    """Two methods' rates beside the actual one, where the methods disagree.

    Rows are sorted by the second premium over the first, and cut into bands of equal exposure. The
    better method is the one that the actual rate follows in the outer bands.

    Parameters
    ----------
    first
        What `bayescred.backtest` returned, or the first of two results.
    second, rows
        The second result, and rows with their claims that neither was fitted on.
    methods
        Two names: of the backtest's methods, if it has more, or for the two results.
    bands
        How many bands to sort the rows into.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400)
    >>> past, later = data[data.year < data.year.max()], data[data.year == data.year.max()]
    >>> def fitted(formula):
    ...     book = bc.Portfolio(past, formula, exposure="exposure")
    ...     return bc.classical.empirical_bayes(bc.poisson_shared(book, effect=None))
    >>> plain, curved = fitted("claims ~ area"), fitted("claims ~ area + s(mileage)")
    >>> figure = bc.plots.double_lift(plain, curved, later, methods=["plain", "curved"], bands=4)
    """
    if isinstance(first, Backtest) and second is None and rows is None:
        names, both, copies = _rivals_in(first, methods)
    elif isinstance(first, Result) and isinstance(second, Result) and rows is not None:
        names, both, copies = _rivals_on([first, second], rows, methods)
    else:
        given = ", ".join(type(own).__name__ for own in (first, second, rows) if own is not None)
        raise TypeError(
            f"plots.double_lift takes a backtest, or two results and the rows, not {given}."
        )
    exposure = np.broadcast_to(both.exposure, both.premium.shape)
    totals = _bands(both, copies, both.premium / both.manual, exposure, bands)
    actual, of_second, of_first = totals * bands / ((copies * both.volume) @ exposure)
    figure, (ax,) = panels(size=(7.2, 4.2))
    place = np.arange(1, bands + 1)
    ax.plot(place, actual, "o-", color="black", lw=1, label="Actual")
    for name, rate, colour in zip(names, (of_first, of_second), (BLUE, ORANGE)):
        ax.plot(place, rate, color=colour, label=text(name))
    ax.set_xticks(place, [f"{ratio:.2f}" for ratio in of_second / of_first], size="small")
    ax.set(
        xlabel=f"Premium of {text(names[1])} over {text(names[0])}, in bands of equal exposure",
        ylabel="Claims per unit of exposure" if both.counts else "Average",
    )
    ax.set_title("Double lift", loc="left")
    ax.legend(frameon=False)
    return figure


class _Banded(NamedTuple):
    place: np.ndarray  # each band's centre, on a scale from 1 to the number asked for
    ratio: np.ndarray
    std_error: np.ndarray


def _actual_over_expected(forecast: HeldOut, copies: np.ndarray, bands: int) -> _Banded:
    """Rows are ranked by relativity, and then by rate. A run of ties is never spread over bands,
    where it would look like several that agree."""
    checks.at_least("bands", bands, 2)
    rate = forecast.premium / forecast.exposure
    keys = [forecast.premium / forecast.manual, rate / np.abs(rate).max()]
    rank = distinct([np.round(key, 10) for key in keys], len(rate))[0]
    squares = forecast.volume * (forecast.actual - forecast.premium) ** 2
    premium, actual, variance = (
        np.append(0, np.cumsum(np.bincount(rank, copies * forecast.volume * values)))
        for values in (forecast.premium, forecast.actual, squares)
    )
    edges = np.linspace(0, premium[-1], bands + 1)
    run = np.searchsorted(premium, edges).clip(1, len(premium) - 1)
    low, high = premium[run - 1], premium[run]
    nearer = np.where(edges - low < high - edges, low, high)
    edges = np.unique(np.where(high - low > _LARGE_TIE * premium[-1] / bands, nearer, edges))
    expected = np.diff(edges)
    in_band = [np.diff(np.interp(edges, premium, total)) for total in (actual, variance)]
    place = (edges[1:] - expected / 2) / premium[-1] * bands + 0.5
    return _Banded(place, in_band[0] / expected, np.sqrt(in_band[1]) / expected)


def actual_vs_expected(backtest: Backtest, bands: int = 10) -> Figure:
    """Held-out actual over expected, by band of each method's relativity, with 90% error bars.

    A slope down means that the method rates experience too heavily, and a slope up too lightly.
    Rows with one relativity, as under a GLM, are ranked by their rate. Rows that are priced alike
    stay in one band, so a method with few distinct rates has few points.

    Parameters
    ----------
    backtest
        What `bayescred.backtest` returned.
    bands
        How many bands to sort the rows into.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> methods = {"rated": lambda past: bc.classical.empirical_bayes(bc.poisson_shared(past))}
    >>> figure = bc.plots.actual_vs_expected(bc.backtest(book, methods, seed=1), bands=3)
    """
    hint = "For a result's own book, see plots.balance."
    require(backtest, Backtest, "actual_vs_expected", hint)
    figure, (ax,) = panels()
    forecasts, copies = forecasts_of(backtest)
    for place, (name, forecast) in enumerate(forecasts.items()):
        found, colour = (
            _actual_over_expected(forecast, copies, bands),
            COLOURS[place % len(COLOURS)],
        )
        x = found.place + 0.3 * (place - (len(forecasts) - 1) / 2) / len(forecasts)
        ax.plot(x, found.ratio, "o-", color=colour, label=text(name))
        reach = NINETY * found.std_error
        lowest = min(0, found.ratio.min())
        ax.vlines(
            x,
            np.maximum(found.ratio - reach, lowest),
            found.ratio + reach,
            color=colour,
            lw=1,
            alpha=0.6,
        )
    ax.axhline(1, color=GREY, lw=1, zorder=0)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set(
        xlabel="Band of relativity, then of rate: lowest first, by share of premium",
        ylabel="Actual over expected",
    )
    ax.set_xticks(range(1, bands + 1))
    ax.set_title("Actual over expected, held out, with 90% error bars", loc="left")
    ax.legend(frameon=False)
    return figure


def rootogram(result: Result, *, most: int = 10, seed: int | None = 0) -> Figure:
    """Rows by number of claims, beside books simulated from the result with new risk effects.

    The lower panel magnifies the gaps: a dot outside its blue range is a count that the model
    misses.

    Parameters
    ----------
    result
        A fitted result.
    most
        Counts of this many claims or more are pooled.
    seed
        The same seed gives the same random draws.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> figure = bc.plots.rootogram(result, seed=1)
    """
    require(result, Result, "rootogram")
    if not fitted_of(result).experience.counts:
        raise ValueError("A rootogram is for claim counts. For averages, see trends.")
    checks.at_least("most", most, 1)
    quote = book_quote(result).expanded()
    actual = quote.new.response
    top = int(min(most, actual.max() + 1))
    draws = int(np.clip(10_000_000 // len(actual), 20, 200))
    simulated = fitted_of(result).by_row(
        lambda _, values: np.minimum(values, top).astype(np.int16), quote, draws, seed
    )
    counts = [np.bincount(book, minlength=top + 1) for book in simulated]
    low, middle, high = np.quantile(counts, [0.05, 0.5, 0.95], axis=0)
    observed = np.bincount(np.minimum(actual, top).astype(int), minlength=top + 1)
    claims, (figure, (upper, lower)) = np.arange(top + 1), panels(1, 2, (6.4, 5.4))
    upper.bar(claims, observed, 0.5, color=PALE, label="Observed")
    upper.bar(claims, high - low, 0.8, low, color=BLUE, alpha=0.3, label="Simulated, 90% range")
    upper.hlines(middle, claims - 0.4, claims + 0.4, color=BLUE, lw=1, label="Simulated, median")
    root_axis(upper.yaxis, float(max(high.max(), observed.max())))
    upper.set_ylabel("Rows (square-root scale)")
    upper.set_title("Rows by number of claims", loc="left")
    upper.legend(frameon=False, fontsize="small")
    lower.bar(claims, high**0.5 - low**0.5, 0.8, low**0.5 - middle**0.5, color=BLUE, alpha=0.3)
    lower.axhline(0, color=BLUE, lw=1)
    lower.plot(claims, observed**0.5 - middle**0.5, "o", color="black", ms=4)
    lower.use_sticky_edges = False
    lower.set(xlabel="Claims in a row", ylabel="Observed less simulated\n(square roots)")
    for ax in (upper, lower):
        ax.set_xticks(claims, [*map(str, range(top)), f"{top}+"])
    return figure
