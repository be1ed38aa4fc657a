"""Plots with a mark for every level of a factor, group or calendar."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayescred.data import checks
from bayescred.plots.style import (
    BLUE,
    GREY,
    NINETY,
    ORANGE,
    PALE,
    cloud,
    label_points,
    level_axis,
    log_axis,
    no_rating_factors,
    panels,
    require,
    shortened,
    text,
)
from bayescred.results.core import fitted_of
from bayescred.results.explaining.bands import Bands
from bayescred.results.explaining.factors import RatingFactors
from bayescred.results.explaining.readings import lines_of, names_of
from bayescred.results.result import Result

_MOST_LEVELS = 60  # in one panel; of more, the most exposed are shown
_MOST_NUMBERS = 120  # enough for every age
_MOST_PANELS = 12
_APART = (
    3  # a level's own experience is drawn where it is, up to this many times the highest premium
)
_WIDEST = 30  # an interval is cut off this many times beyond the relativities


def _abridged(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The levels to show, and words for the axis if they are not all."""
    if len(table) <= _MOST_LEVELS:
        return table, ""
    if pd.api.types.is_numeric_dtype(table.index):  # the most exposed would be the middle ones
        if len(table) <= _MOST_NUMBERS:
            return table, ""
        kept = np.linspace(0, len(table) - 1, _MOST_LEVELS).round().astype(int)
        return table.iloc[kept], f": {_MOST_LEVELS} of {len(table):,} values"
    kept = np.sort(np.argsort(-table["exposure"].to_numpy(), kind="stable")[:_MOST_LEVELS])
    return table.iloc[kept], f": the {_MOST_LEVELS} most exposed of {len(table):,}"


def _exposure_bars(ax: Axes, x: np.ndarray, exposure: pd.Series, width: float = 0.7) -> None:
    """Along the foot of the panel, with no scale."""
    heights = 0.25 * exposure / max(exposure.max(), np.finfo(float).tiny)
    foot = ax.get_xaxis_transform()
    ax.bar(x, heights, width, color=PALE, transform=foot, zorder=0, label="Exposure")


def balance(result: Result, by: str | None = None) -> Figure:
    """Actual over expected in the fitted book, by period or by any column, with 90% error bars.

    A bar that misses 100% marks a level that the manual rate, or the premium, gets wrong by more
    than chance.

    Parameters
    ----------
    result
        A fitted result.
    by
        As in `result.balance`; by default, the period.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> figure = bc.plots.balance(result, by="age_band")
    """
    require(result, Result, "balance")
    if (by := by or result.book.period) is None:
        raise ValueError("The book names no period, so say which column to draw, with by=.")
    table, shown = result.balance(by), ""
    if by != result.book.period:
        table, shown = _abridged(table)
    figure, (ax,) = panels(size=(min(6.4 + len(table) / 15, 10), 4.2))
    place, names = np.arange(len(table)), {"manual": "Manual rate"}
    if not np.allclose(table["manual"], table["premium"]):
        names["premium"] = "Premium"
    for side, (name, label) in enumerate(names.items()):
        x, ratio = place + 0.2 * (side - (len(names) - 1) / 2), table[f"actual_over_{name}"]
        reach, colour = NINETY * table[f"std_error_{name}"], (ORANGE, BLUE)[side]
        ax.plot(x, ratio, "o", color=colour, ms=5, label=label)
        ax.vlines(x, ratio - reach, ratio + reach, color=colour, lw=1.2)
    ax.axhline(1, color=GREY, lw=1, zorder=1)
    low, high = ax.get_ylim()
    ax.set_ylim(max(low - 0.25 * (high - low), min(0, table["actual_over_manual"].min())), high)
    limits = ax.get_ylim()
    _exposure_bars(ax, place, table["exposure"])
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    level_axis(ax, list(table.index))
    ax.set(xlabel=text(by) + shown, ylabel="Actual over expected", ylim=limits)
    ax.set_title("Actual over expected, with 90% error bars", loc="left")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def rating_factors(
    result: Result, base: dict[str, object] | None = None, *, prob: float = 0.9
) -> Figure:
    """The rating table: a panel for each of the first twelve factors and curves, with intervals
    and exposure.

    Parameters
    ----------
    result
        A fitted result.
    base, prob
        As in `result.rating_table`.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> figure = bc.plots.rating_factors(result)
    """
    require(result, Result, "rating_factors")
    table, experience = result.rating_table(base, prob=prob), fitted_of(result).experience
    factors = RatingFactors(experience)
    every = [own.name for own in factors.factors] + [own.factor for own in lines_of(experience)]
    names = every[:_MOST_PANELS]
    if not names:
        raise no_rating_factors(result)
    columns = 1 if len(names) == 1 else 2
    lines = -(-len(names) // columns)
    figure, axes = panels(columns, lines, (max(4.6 * columns, 6.4), 2.8 * lines + 0.4))
    for ax, name in zip(axes, names):
        own = table[table.index.get_level_values("factor") == name].droplevel("factor")
        is_number = name not in experience.design.levels and own.index.inferred_type in (
            "integer",
            "floating",
            "mixed-integer-float",
        )
        if name in factors.stepped:  # a slope between two bands would show rates that nobody pays
            own, is_number = _by_band(own, factors.stepped[name]), False
        _factor_panel(ax, name, own, is_number and len(own) > 2)
    for ax in axes[len(names) :]:
        ax.remove()
    what = "Relativity to" if "relativity" in table else "Difference from"
    title = f"{what} the base level, with {100 * prob:g}% intervals; exposure in grey"
    if any(not {*names_of(own)} & {*(base or ())} for own in lines_of(experience)):
        title += "\nA curve with no base is relative to the book's typical rate"
    if len(every) > len(names):
        title += f"\nThe first {len(names)} of {len(every)} factors"
    figure.suptitle(title, x=0.01, ha="left", fontsize="large")
    return figure


def _by_band(table: pd.DataFrame, bands: Bands) -> pd.DataFrame:
    """One row for each band. The rating table may also list a band's upper end, or a base."""
    band = np.searchsorted(bands.starts[1:], table.index.to_numpy(float), "right")
    merged = table.groupby(band).first().assign(exposure=table["exposure"].groupby(band).sum())
    names = [f"from {start:,.10g}" for start in bands.starts]
    for end in bands.closed_ends:
        names[np.searchsorted(bands.starts, end, "right")] = f"over {end:,.10g}"
    return merged.rename(dict(enumerate(names)))


def _factor_panel(ax: Axes, name: str, table: pd.DataFrame, is_number: bool) -> None:
    table, shown = (table, "") if is_number else _abridged(table)
    logged = "relativity" in table
    value, lower, upper = table.iloc[:, 0], table["lower"], table["upper"]
    if logged:  # a level with no claims has a rate near zero, and no upper end
        value = value.clip(lower=1e-4)
        lower, upper = lower.clip(value.min() / _WIDEST), upper.clip(None, value.max() * _WIDEST)
    if is_number:
        x = table.index.to_numpy(float)
        ax.plot(x, value, color=BLUE)
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0)
        width = 0.7 * np.median(np.diff(x))
        if x[0] > 0 and x[-1] > 100 * x[0]:
            log_axis(ax.xaxis)
            width = 0.4 * x
    else:
        x, width = np.arange(len(table)), 0.7
        ax.plot(x, value, "o", color=BLUE, ms=5)
        ax.vlines(x, lower, upper, color=BLUE, lw=1.2)
        level_axis(ax, list(table.index))
    ax.axhline(float(logged), color=GREY, lw=1, zorder=1)
    if logged:
        log_axis(ax.yaxis)
    low, high = ax.get_ylim()  # room is made below for the bars
    limits = (low * (low / high) ** 0.3 if logged else low - 0.3 * (high - low), high)
    _exposure_bars(ax, x, table["exposure"], width)
    ax.set(xlabel=text(name) + shown, ylim=limits)


def groups(
    result: Result, group: str | None = None, *, prob: float = 0.9, most: int = 30
) -> Figure:
    """A group's levels: each one's relativity and interval, beside its own actual over expected.

    Beyond `most` levels, the lowest and highest relativities are listed, and a second panel shows
    every level against its volume.

    Parameters
    ----------
    result
        A fitted result.
    group, prob
        As in `result.group_table`.
    most
        The most levels to list.

    Examples
    --------
    >>> import bayescred as bc
    >>> policies, claims = bc.datasets.motor_listings(500, postcodes=15)
    >>> data = bc.join_claims(policies, claims, on="policy", period="year")
    >>> book = bc.Portfolio(data, "claims ~ (1 | postcode)", risk="policy", exposure="exposure")
    >>> figure = bc.plots.groups(bc.classical.empirical_bayes(bc.poisson_shared(book)))
    """
    require(result, Result, "groups")
    checks.at_least("most", most, 2)
    table = result.group_table(group, prob)
    table = table.assign(own=table["actual"] / table["expected"]).sort_values(["relativity", "own"])
    many = len(table) > most
    listed = table.iloc[np.r_[: most // 2, most // 2 - most : 0]] if many else table
    figure, axes = panels(1 + many, size=(6.4 + 3.6 * many, max(1.6 + 0.2 * len(listed), 3)))
    ax, place = axes[0], np.arange(len(listed))
    ax.hlines(place, listed["lower"], listed["upper"], color=BLUE, lw=1.2)
    ax.plot(
        listed["relativity"],
        place,
        "o",
        color=BLUE,
        ms=5,
        label=f"Relativity, with {100 * prob:g}% interval",
    )
    ax.axvline(1, color=GREY, lw=1, zorder=0)
    # A thin level's own experience can be wild, so it waits at the edge.
    reach = listed["upper"].max() - listed["lower"].min()
    edge = max(listed["upper"].max() + reach, _APART * listed["relativity"].max())
    own = listed["own"].clip(None, edge)
    ax.plot(
        own.where(own == listed["own"]),
        place,
        "x",
        color=ORANGE,
        ms=5,
        label="Own actual over expected",
    )
    for row in np.flatnonzero(own < listed["own"]):
        ax.plot(edge, row, ">", color=ORANGE, ms=4)
        value = f"{listed['own'].iloc[row]:.3g}"
        ax.annotate(value, (edge, row), (-5, -3), textcoords="offset points", ha="right", size=8)
    ax.set_yticks(place, [shortened(label) for label in listed.index], size="small")
    name = text(":".join(map(str, table.index.names)))
    ax.set(xlabel="Relativity", ylabel=name, ylim=(-0.7, len(listed) - 0.3))
    ax.set_title(
        f"The lowest and highest of {len(table):,}" if many else "Credibility by level", loc="left"
    )
    if many:
        ax.axhline(most // 2 - 0.5, color=GREY, lw=0.6, ls=":")
        _against_volume(axes[1], table)
    figure.legend(
        *ax.get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=2
    )
    return figure


def _against_volume(ax: Axes, table: pd.DataFrame) -> None:
    expected, relativity = table["expected"].to_numpy(), table["relativity"].to_numpy()
    cloud(ax, expected, table["own"].to_numpy(), ORANGE)
    cloud(ax, expected, relativity)
    log_axis(ax.xaxis)
    ax.axhline(1, color=GREY, lw=1, zorder=0)
    ordinary = min(table["own"].max(), _APART * relativity.max())
    top = max(table["own"].quantile(0.98), relativity.max(), ordinary)
    if (beyond := table["own"].to_numpy() > 1.05 * top).any():
        edge = np.full(beyond.sum(), 1.05 * top)
        ax.plot(expected[beyond], edge, "^", color=ORANGE, ms=4, clip_on=False)
    ax.set(xlabel="Expected at the level", ylabel="Relativity", ylim=(-0.02 * top, 1.05 * top))
    ax.set_title("Thin levels are pulled towards 1", loc="left")
    label_points(ax, table.index[[0, -1]], expected[[0, -1]], relativity[[0, -1]])


def calendar(result: Result, ahead: int = 3) -> Figure:
    """A fan chart of the book's level by period, running `ahead` periods into the future.

    The bands hold 50%, 80% and 95%. The dots are each period's actual over expected.

    Parameters
    ----------
    result
        A fitted result.
    ahead
        How many future periods to draw.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> model = bc.poisson_shared(book, calendar="random_walk")
    >>> figure = bc.plots.calendar(bc.classical.empirical_bayes(model), ahead=2)
    """
    require(result, Result, "calendar")
    figure, (ax,) = panels(size=(7.2, 4.2))
    for prob, shade in {0.95: "#dbe6f3", 0.8: "#b4cae5", 0.5: "#86a9d4"}.items():
        table = result.calendar_table(ahead, prob)
        place = np.arange(len(table))
        ax.fill_between(
            place, table["lower"], table["upper"], color=shade, lw=0, label=f"{prob:.0%}"
        )
    ax.plot(place, table["relativity"], color=BLUE, label="Level")
    ax.plot(place, table["actual"] / table["expected"], "o", color="black", ms=4, label="Observed")
    ax.axhline(1, color=GREY, lw=1)
    if ahead:
        ax.axvline(len(table) - ahead - 1, color=GREY, lw=1, ls=":")
    level_axis(ax, list(table.index))
    ax.set(xlabel=text(table.index.name), ylabel="Relative to the book's average")
    ax.set_title("The book's level by period", loc="left")
    figure.legend(frameon=False, loc="outside lower center", ncols=5)
    return figure
