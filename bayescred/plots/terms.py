"""A plot for each kind of term that a formula writes as a function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayescred.data import checks
from bayescred.data.terms.curves import Curve
from bayescred.data.terms.interactions import Interaction
from bayescred.data.terms.term import FunctionTerm
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.pricing.premiums import mean_rates
from bayescred.likelihoods.terms.placed import Placed
from bayescred.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    level_axis,
    log_axis,
    panels,
    require,
    shortened,
    text,
)
from bayescred.results.core import fitted_of
from bayescred.results.explaining.ledger import amounts
from bayescred.results.explaining.readings import book_places
from bayescred.results.result import Result

# Neighbouring values are pooled until they say as much as this many claims, or as this share of
# the book.
_POOLED_CLAIMS, _POOLED_SHARE = 50, 0.1
_APART = 2.0  # an observed point waits at the edge if it is this many times beyond the band
_MOST_LEVELS = 40  # along one side of a heat map; of more, the most exposed are shown
_MOST_WRITTEN = 80  # cells that have their relativity written in them


@dataclass(frozen=True)
class _Fit[T: FunctionTerm]:
    term: T
    rater: LogLinkBase
    structures: np.ndarray

    @property
    def placed(self) -> Placed:
        return self.rater.predictor.placed(self.term)

    @property
    def codes(self) -> np.ndarray:
        return self.placed.codes(self.rater.experience.rows)

    @property
    def exposure(self) -> np.ndarray:
        """At each row of the term's listing."""
        rows = self.rater.experience.rows
        listed = self.term.listed_in(self.codes)
        return np.bincount(listed, rows.volume * rows.copies, len(self.term))

    @property
    def effects(self) -> np.ndarray:
        """Draws by entries."""
        codes = self.term.listing().codes[: len(self.term)]
        return np.exp(self.placed.log_effects(self.structures, codes))


def _spellings(term: FunctionTerm) -> set[str]:
    lists = [term.inputs, term.columns, term.inputs[::-1], term.columns[::-1]]
    joined = [mark.join(names) for names in lists for mark in ",:"]
    called = (f"{term.function}({own})" for own in joined)
    return {"".join(own.split()) for own in (term.name, term.written, *joined, *called)}


def _named[T: FunctionTerm](
    result: Result, kind: type[T], name: str | None, example: str
) -> _Fit[T]:
    plot = kind.kind.name
    require(result, Result, plot)
    fitted = fitted_of(result)
    terms = [own for own in fitted.experience.schema.terms if isinstance(own, kind)]
    if not terms or not isinstance(fitted.rater, LogLinkBase):
        raise ValueError(f"This result has no {plot} to plot. A formula writes one as {example}.")
    found = terms
    if name is not None:
        found = [own for own in terms if own.name == name]
        found = found or [own for own in terms if "".join(str(name).split()) in _spellings(own)]
    if len(found) != 1:
        given = "" if name is None else f", not {name!r}"
        names = checks.listed([own.name for own in terms], 20)
        raise ValueError(f"Say which {plot} to plot: term= must be one of {names}{given}.")
    return _Fit(found[0], fitted.rater, fitted.structures)


def _pools(information: np.ndarray) -> np.ndarray:
    """Runs of neighbours that each hold enough. What is left at the end joins the last."""
    enough = min(_POOLED_CLAIMS, _POOLED_SHARE * information.sum())
    pool, count, held = np.empty(len(information), int), 0, 0.0
    for place, own in enumerate(information):
        pool[place], held = count, held + own
        if held >= enough:
            count, held = count + 1, 0.0
    return np.minimum(pool, max(count - 1, 0))


def _observed(
    fit: _Fit[Curve], without: list[Placed], places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pool's mean place, and its actual over what is expected without those terms."""
    rater, rows = fit.rater, fit.rater.experience.rows
    patterns, pattern = rater.encode(rows)
    others = rater.few(fit.structures).copy()
    for own in without:
        others[:, own.columns] = 0
    mean = mean_rates(others, patterns)[pattern] * rater.family.offset(rows)
    typical = rater.read(fit.structures.mean(axis=0))
    information = rater.family.information(mean, rows.volume, typical) * rows.copies
    knot = fit.term.listed_in(fit.codes)
    pool = _pools(np.bincount(knot, information))[knot]
    amount = amounts(rater.experience, rows) * rows.copies
    actual, expected, moment = (
        np.bincount(pool, values * amount) for values in (rows.response, mean, mean * places)
    )
    return moment / expected, actual / expected


def _own_effects(
    fit: _Fit[Curve], group: Placed, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's place, and the curve there times the value's own effect."""
    levels, first = np.unique(group.codes(fit.rater.experience.rows), return_index=True)
    draws = fit.rater.few(fit.structures, 200)
    both = group.log_effects(draws, levels) + fit.placed.log_effects(draws, fit.codes[first])
    return places[first], np.exp(both).mean(axis=0)


def _draw_observed(ax: Axes, x: np.ndarray, ratio: np.ndarray, low: float, high: float) -> None:
    inside = ratio.clip(low, high) == ratio
    label = "Observed, pooled where thin"
    ax.plot(x[inside], ratio[inside], "o", color="black", ms=3, alpha=0.7, label=label)
    for beyond, edge, mark in ((ratio < low, low, "v"), (ratio > high, high, "^")):
        ax.plot(x[beyond], np.full(beyond.sum(), edge), mark, color="black", ms=4)


def curve(result: Result, term: str | None = None, *, prob: float = 0.9) -> Figure:
    """A curve `s(x)` with its band, the observed points, and the exposure beneath.

    An observed point is actual over what is expected without the curve. Thin values are pooled
    with their neighbours, and a point far off the scale is a triangle at the edge. Under
    `s(x) + (1 | x)`, each value's relativity with its own effect is marked too, and the observed
    points leave out both terms.

    Parameters
    ----------
    result
        A fitted result.
    term
        The curve, as `"s(age)"` or `"age"`. It may be left out if the formula has one curve.
    prob
        The probability inside the band.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.motor(400), "claims ~ s(mileage)", exposure="exposure")
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book, effect=None))
    >>> figure = bc.plots.curve(result, "mileage")
    """
    fit = _named(result, Curve, term, "s(age)")
    checks.probability("prob", prob)
    experience, axis, knots = fit.rater.experience, fit.term.axis, fit.term.knots
    twins = [own for own in experience.groups if {*own.columns} == {*fit.term.columns}]
    groups = [fit.rater.predictor.placed(own) for own in twins]
    places, effects = book_places(experience, axis), fit.effects
    lower, upper = np.quantile(effects, [(1 - prob) / 2, (1 + prob) / 2], axis=0)

    figure, (ax, foot) = panels(1, 2, (7.2, 4.8), sharex=True)
    ax.get_gridspec().set_height_ratios([4, 1])
    ax.plot(knots, effects.mean(axis=0), color=BLUE, label=f"Curve, with {100 * prob:g}% band")
    ax.fill_between(knots, lower, upper, color=BLUE, alpha=0.2, lw=0)
    low, high = lower.min(), upper.max()
    for group in groups:
        x, own = _own_effects(fit, group, places)
        ax.plot(x, own, "_", color=ORANGE, ms=7, mew=1.8, label="With the value's own effect")
        low, high = min(low, own.min()), max(high, own.max())
    _draw_observed(ax, *_observed(fit, [fit.placed, *groups], places), low / _APART, high * _APART)
    ax.axhline(1, color=GREY, lw=1, zorder=0)
    log_axis(ax.yaxis)
    ax.set_ylabel("Relativity to the book's typical rate")
    ax.set_title(text(fit.term.written), loc="left")

    _draw_exposure(foot, fit, places)
    foot.set(xlabel=text(axis.input), ylabel="Exposure" if experience.counts else "Weight")
    figure.legend(frameon=False, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def _draw_exposure(ax: Axes, fit: _Fit[Curve], places: np.ndarray) -> None:
    rows, axis, knots = fit.rater.experience.rows, fit.term.axis, fit.term.knots
    gap = np.diff(knots).min()
    if np.isin(places, knots).all() and np.ptp(knots) < 300 * gap:
        ax.bar(knots, fit.exposure, 0.8 * gap, color=PALE)
    else:
        totals, edges = np.histogram(places, 60, weights=rows.volume * rows.copies)
        ax.stairs(totals, edges, fill=True, color=PALE)
    ax.yaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    if axis.categories is not None:
        level_axis(ax, list(axis.categories[: int(axis.high) + 1]))


def _most_exposed(exposure: np.ndarray) -> np.ndarray:
    return np.sort(np.argsort(-exposure, kind="stable")[:_MOST_LEVELS])


def interaction(result: Result, term: str | None = None) -> Figure:
    """An interaction `ti(a, b)` as a heat map: red where a pair costs more than its columns' own
    effects say, and blue where it costs less. A dot marks a pair that the book never had.

    Parameters
    ----------
    result
        A fitted result.
    term
        The interaction, as `"ti(age, use)"` or `"age:use"`. It may be left out if the formula has
        one interaction.

    Examples
    --------
    >>> import bayescred as bc
    >>> formula = "claims ~ area + s(mileage) + ti(mileage, area)"
    >>> book = bc.Portfolio(bc.datasets.motor(400), formula, exposure="exposure")
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book, effect=None))
    >>> figure = bc.plots.interaction(result)
    """
    fit = _named(result, Interaction, term, "ti(age, use)")
    pair = fit.term
    exposure = fit.exposure.reshape(pair.shape).T
    table = pd.DataFrame(
        fit.effects.mean(axis=0).reshape(pair.shape).T, pair.second.labels, pair.first.labels
    )
    down, across = _most_exposed(exposure.sum(axis=1)), _most_exposed(exposure.sum(axis=0))
    table, exposure = table.iloc[down, across], exposure[np.ix_(down, across)]
    values = table.to_numpy()
    reach = max(np.abs(np.log(values[exposure > 0])).max(initial=0), 0.05)

    figure, (ax,) = panels(size=(8, float(np.clip(2.6 + 0.17 * len(down), 3.6, 9))))
    norm = colors.LogNorm(np.exp(-reach), np.exp(reach))
    image = ax.imshow(values, "RdBu_r", norm, aspect="auto", origin="lower", interpolation="none")
    empty_rows, empty_columns = np.nonzero(exposure == 0)
    ax.plot(empty_columns, empty_rows, ".", color=GREY, ms=3)
    for (row, column), value in np.ndenumerate(values) if values.size <= _MOST_WRITTEN else ():
        if exposure[row, column] and len(across) <= 12:
            colour = "white" if abs(np.log(value)) > 0.6 * reach else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=9)
    level_axis(ax, list(table.columns))
    ax.set_yticks(range(len(down)), [shortened(label) for label in table.index], size="small")
    ax.spines[:].set_visible(False)
    for label, name, shown, count in zip(
        (ax.set_xlabel, ax.set_ylabel), pair.inputs, (across, down), pair.shape
    ):
        label(text(name) + f": the {len(shown)} most exposed of {count:,}" * (len(shown) < count))
    ax.set_title(text(pair.name), loc="left")
    bar = figure.colorbar(image, ax=ax, label="Relativity, beyond each column's own effect")
    bar.set_ticks(np.exp(reach * np.linspace(-1, 1, 5)).tolist())
    bar.ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%.2f"))
    bar.minorticks_off()
    return figure


_PLOTS: dict[type[FunctionTerm], Callable[[Result, str], Figure]] = {
    Curve: curve,
    Interaction: interaction,
}


def plot_of(result: Result, term: FunctionTerm) -> Figure | None:
    """The plot that suits the term, if its kind has one."""
    draw = next((_PLOTS[kind] for kind in type(term).__mro__ if kind in _PLOTS), None)
    return draw(result, term.name) if draw else None
