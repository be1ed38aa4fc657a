"""Plots of what a change of method or of tariff does."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayescred.data import checks
from bayescred.evaluation.compare import Comparison
from bayescred.plots.style import BLUE, COLOURS, ORANGE, level_axis, panels, require, text
from bayescred.plots.tariff import level_name
from bayescred.results.explaining.impact import Impact

_MOST_PARAMETERS = 24


def comparison(comparison: Comparison, parameters: Sequence[str] | None = None) -> Figure:
    """A forest plot of each method's estimates and intervals, with each parameter on its own scale.

    Parameters
    ----------
    comparison
        What `bayescred.compare` returned.
    parameters
        Names such as `"shared_var"` or `"beta"`. By default the first 24 are shown.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> glm = bc.classical.empirical_bayes(bc.poisson_shared(book, effect=None))
    >>> both = bc.compare({"rated": result, "GLM": glm})
    >>> figure = bc.plots.comparison(both, parameters=["beta"])
    """
    require(comparison, Comparison, "comparison")
    table = comparison.parameters
    names = table.index.str.replace(r"\[.*", "", regex=True)
    if parameters is not None:
        wanted = [parameters] if isinstance(parameters, str) else list(parameters)
        for name in wanted or [""]:
            checks.choice("Each parameter", name, [*names.unique(), *table.index])
        table = table[names.isin(wanted) | table.index.isin(wanted)]
    count, methods = len(table), table.columns.unique("method")
    table = table.head(_MOST_PARAMETERS)
    columns = min(len(table), 2 if len(table) < 9 else 3)
    lines = -(-len(table) // columns)
    size = (max(3.2 * columns, 6), (0.7 + 0.15 * len(methods)) * lines + 0.6)
    figure, axes = panels(columns, lines, size)
    colours = [COLOURS[place % len(COLOURS)] for place in range(len(methods))]
    for ax, (name, row) in zip(axes, table.iterrows()):
        for place, (method, colour) in enumerate(zip(methods, colours)):
            own = row[method]
            ax.plot([own["lower"], own["upper"]], [place, place], color=colour, lw=1.5)
            ax.plot(own["estimate"], place, "o", color=colour, ms=5)
        ax.set(yticks=[], ylim=(len(methods) - 0.3, -0.7))
        ax.spines["left"].set_visible(False)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
        ax.tick_params(labelsize="small")
        name = str(name)
        shown = level_name(name[5:-1]) if name.startswith("beta[") else name
        ax.set_title(text(shown), loc="left", size="medium")
    for ax in axes[len(table) :]:
        ax.remove()
    if count > len(table):
        figure.suptitle(f"The first {len(table)} of {count:,} parameters", x=0.01, ha="left")
    handles = [Line2D([], [], color=colour, marker="o") for colour in colours]
    figure.legend(handles, map(text, methods), frameon=False, loc="outside lower center", ncols=3)
    return figure


def impact(impact: Impact) -> Figure:
    """The shares of policies and of exposure in each band of change.

    Parameters
    ----------
    impact
        What `result.impact` returned.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> renewals = result.in_force().assign(current=400.0)
    >>> change = result.impact("current", renewals, neutral=True)
    >>> figure = bc.plots.impact(change)
    """
    require(impact, Impact, "impact")
    table, (figure, (ax,)) = impact.bands, panels()
    place = np.arange(len(table))
    ax.bar(place - 0.2, table["policy_share"], 0.4, color=BLUE, label="Policies")
    ax.bar(place + 0.2, table["exposure_share"], 0.4, color=ORANGE, label="Exposure")
    level_axis(ax, list(table.index))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set(xlabel="Change from the current premium", ylabel="Share of the book")
    ax.set_title(f"Who moves, when the total changes by {impact.change:+z.1%}", loc="left")
    ax.legend(frameon=False)
    return figure
