"""Plots of the tariff: rating relativities, the bonus-malus scale and cell rates."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from bayescred.plots.style import (
    BLUE,
    GREY,
    log_axis,
    no_rating_factors,
    panels,
    quiet_arviz,
    released,
    require,
    text,
)
from bayescred.results.core import fitted_of
from bayescred.results.result import Result

# C(column, options), a call such as pd.cut(...), or a column; and then its level in brackets.
_LEVEL = re.compile(
    r"(?<![^:])(?:C\(([^,()]*)(?:,[^:]*?)?\)|([^:\[(]+\([^:]*?\))|([^:\[]+))"
    r"\[(?:T\.)?(.*?)\](?=:|$)"
)


def level_name(term: str) -> str:
    """`area[T.rural]` as `area: rural`."""
    return _LEVEL.sub(r"\1\2\3: \4", term)


@quiet_arviz()
def relativities(result: Result, *, prob: float = 0.9, most: int = 50) -> Figure:
    """The rating factors' relativities, with 50% and `prob` intervals: ArviZ's forest plot.

    For an additive model they are the coefficients themselves. Beyond `most` terms, those furthest
    from no effect are shown.

    Parameters
    ----------
    result
        A fitted result.
    prob
        The probability inside the wider interval.
    most
        The most terms to show.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> figure = bc.plots.relativities(result)
    """
    import arviz_plots

    require(result, Result, "relativities")
    terms = [term for term in result.book.terms if term != "Intercept"]
    if not terms or "beta" not in result.params:
        raise no_rating_factors(result)
    beta = result.idata["posterior"]["beta"].sel(term=terms)
    clearest = np.argsort(
        -np.abs(beta.mean(["chain", "draw"]) / beta.std(["chain", "draw"])).values
    )
    beta = beta.isel(term=np.sort(clearest[:most]))
    logged = fitted_of(result).rater.multiplicative
    names = [text(level_name(term)) for term in beta["term"].values]
    shown = (np.exp(beta.clip(-7, 7)) if logged else beta).assign_coords(term=names)
    plot = arviz_plots.plot_forest(
        xr.DataTree.from_dict({"posterior": xr.Dataset({"relativity": shown})}),
        combined=True,
        labels=["term"],
        point_estimate="median",
        ci_kind="eti",
        ci_probs=(0.5 if prob > 0.5 else prob / 2, prob),
        backend="matplotlib",
        visuals={name: {"color": BLUE} for name in ("trunk", "twig", "point_estimate")},
        figure_kwargs={"figsize": (7, 1.3 + 0.26 * len(names)), "layout": "constrained"},
    )
    figure = plot.viz["figure"].item()
    figure.axes[0].set_axis_off()
    ax = figure.axes[-1]
    ax.axvline(float(logged), color=GREY, lw=1, zorder=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    if logged:
        log_axis(ax.xaxis)
    ax.set_xlabel(f"{'Relativity to' if logged else 'Difference from'} the base level, or per unit")
    which = (
        f"The clearest {most} of {len(terms):,} terms" if len(terms) > most else "Rating factors"
    )
    ax.set_title(f"{which}, with {100 * prob:g}% intervals", loc="left")
    return released(figure)


def _heat(ax: Axes, table: pd.DataFrame, cmap: str, norm: colors.Normalize) -> AxesImage:
    image = ax.imshow(
        table.to_numpy(float), aspect="auto", interpolation="nearest", cmap=cmap, norm=norm
    )
    for axis, labels in ((ax.xaxis, table.columns), (ax.yaxis, table.index)):
        places = np.arange(len(labels))[:: -(-len(labels) // 25)]
        axis.set_ticks(places, [text(labels[i]) for i in places])
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    return image


def bonus_malus(
    result: Result, frequency: float | None = None, **table_options: int | Iterable[int]
) -> Figure:
    """The table of `result.bonus_malus` as a heat map: blue for a bonus, red for a malus.

    Parameters
    ----------
    result
        A fitted result.
    frequency
        The manual rate, in claims a year; by default the book's mean.
    table_options
        Passed to `result.bonus_malus`.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> figure = bc.plots.bonus_malus(result, frequency=0.15)
    """
    require(result, Result, "bonus_malus")
    table, (figure, (ax,)) = result.bonus_malus(frequency, **table_options), panels()
    values = table.to_numpy()
    reach = np.clip(np.abs(np.log(np.maximum(values, 1e-3))).max(), 0.05, 3)
    _heat(
        ax,
        table.clip(lower=1e-3),
        cmap="RdBu_r",
        norm=colors.LogNorm(np.exp(-reach), np.exp(reach)),
    )
    for (row, column), value in np.ndenumerate(values) if values.size <= 200 else ():
        dark = abs(np.log(max(value, 1e-3))) > 0.6 * reach
        ax.text(
            column,
            row,
            f"{value:.2f}",
            ha="center",
            va="center",
            color="white" if dark else "black",
        )
    ax.set(xlabel="Claims in that time", ylabel="Years insured")
    rate = f"a manual frequency of {table.attrs['frequency']:.3g} a year"
    ax.set_title(f"Bonus-malus relativity at {rate}", loc="left")
    return figure


def cell_maps(result: Result) -> Figure:
    """Observed, main-effects and credibility rates by cell, on one colour scale.

    The last cell column runs across, and any others down.

    Parameters
    ----------
    result
        A fitted result.

    Examples
    --------
    >>> import bayescred as bc
    >>> formula = "accidents ~ territory + driver_class"
    >>> book = bc.Portfolio(bc.datasets.california(), formula, exposure="drivers")
    >>> model = bc.tomberlin(book, ["territory", "driver_class"], individual=False)
    >>> figure = bc.plots.cell_maps(bc.classical.tomberlin_em(model))
    """
    require(result, Result, "cell_maps")
    table = result.cell_table()
    titles = {"observed": "Observed", "main_effects": "Main effects", "estimate": "Credibility"}
    figure, axes = panels(3, size=(10.5, 5), sharey=True)
    top = max(table["estimate"].max(), table["observed"].quantile(0.98))
    names = table.index.names
    for ax, (column, title) in zip(axes, titles.items()):
        grid = table[column].unstack() if len(names) > 1 else table[[column]].set_axis([""], axis=1)
        image = _heat(ax, grid, cmap="viridis", norm=colors.Normalize(0, top))
        ax.tick_params(axis="x", labelrotation=90, labelsize=8)
        ax.set_xlabel(text(names[-1]) if len(names) > 1 else "")
        ax.set_title(title, loc="left")
    axes[0].set_ylabel(text(", ".join(map(str, names[:-1] or names))))
    extend = "max" if table["observed"].max() > top else "neither"
    figure.colorbar(image, ax=list(axes), label="Claims per unit of exposure", extend=extend)
    return figure
