"""What the plots share."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from bayescred.data import checks
from bayescred.data.renewals import own_quote
from bayescred.data.rows import Quote
from bayescred.results.core import fitted_of
from bayescred.results.explaining.factors import level_text
from bayescred.results.result import Result

BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#6b6b6b"
PALE = "#d5d5d5"
NINETY = 1.645  # standard errors either side
COLOURS = [BLUE, ORANGE, "#2a8a62", "#a0408c", "#8a7400", GREY]
_MOST_POINTS = 20_000
_LONGEST, _MOST_TICKS, _LETTERS_PER_INCH = 32, 30, 10  # for labels


def text(value: object) -> str:
    """The user's label as written: no mathematics between dollars, and never a hidden legend
    entry."""
    label = str(value).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


_MADE_BY = {
    "Result": "a fitted result, from bayescred.fit(model) or bayescred.classical",
    "Backtest": "a backtest, from bayescred.backtest(book, methods)",
    "Comparison": "a comparison, from bayescred.compare(results)",
    "Impact": "the effect of a change, from result.impact(current)",
}


def require(given: object, kind: type, plot: str, hint: str = "") -> None:
    if not isinstance(given, kind):
        wanted, found = _MADE_BY[kind.__name__], type(given).__name__
        raise TypeError(f"plots.{plot} takes {wanted}, not {found}. {hint}".strip())


def no_rating_factors(result: Result) -> ValueError:
    terms = [own.text for own in fitted_of(result).experience.book.formula.calls]
    hint = f" For {checks.listing(terms)}, see plots.curve and plots.interaction." if terms else ""
    return ValueError(f"This result has no rating factors to plot.{hint}")


def panels(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (6.4, 4.2), **options: bool
) -> tuple[Figure, np.ndarray]:
    figure, axes = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return released(figure), axes.ravel()


def released(figure: Figure) -> Figure:
    """Out of pyplot's care, so that a notebook shows it once and a long run keeps none open."""
    plt.close(figure)
    return figure


def _letter(axis: Axis) -> str:
    return "x" if isinstance(axis, XAxis) else "y"


def log_axis(axis: Axis) -> None:
    """Logarithmic, with plain numbers."""
    getattr(axis.axes, f"set_{_letter(axis)}scale")("log")
    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(6))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda v, _: f"{v:,.0f}" if v >= 1000 else f"{v:.3g}")
    )
    axis.set_minor_locator(ticker.NullLocator())


def root_axis(axis: Axis, top: float) -> None:
    """A square-root scale from zero, with round ticks that do not crowd."""
    roots = (lambda v: np.sign(v) * np.abs(v) ** 0.5, lambda v: np.sign(v) * v**2)
    getattr(axis.axes, f"set_{_letter(axis)}scale")("function", functions=roots)
    ticks = [0]
    for value in np.outer(10 ** np.arange(9), [1, 2, 5]).ravel():
        if value <= top and value**0.5 - ticks[-1] ** 0.5 > top**0.5 / 18:
            ticks.append(int(value))
    axis.set_ticks(ticks, [f"{value:,}" for value in ticks])
    getattr(axis.axes, f"set_{_letter(axis)}lim")(-top / 2000, top * 1.1)


@contextmanager
def quiet_arviz() -> Iterator[None]:
    """ArviZ's use of names that xarray is retiring is nothing a user can act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        yield


def cloud(
    ax: Axes, x: np.ndarray, y: np.ndarray, colour: str | np.ndarray = BLUE
) -> PathCollection:
    """Points that shrink and fade as they multiply. A large book is thinned, keeping its
    extremes."""
    shown = np.arange(len(x))
    if len(x) > _MOST_POINTS:
        ends = [np.argsort(v)[np.r_[:100, -100:0]] for v in (x, y)]
        shown = np.unique(
            np.r_[np.random.default_rng(0).choice(len(x), _MOST_POINTS, replace=False), *ends]
        )
    options = (
        {"color": colour} if isinstance(colour, str) else {"c": colour[shown], "vmin": 0, "vmax": 1}
    )
    size, alpha = np.clip(1500 / len(x) ** 0.6, 4, 45), np.clip(12 / len(x) ** 0.4, 0.25, 1)
    return ax.scatter(
        x[shown], y[shown], s=size, alpha=alpha, linewidths=0, rasterized=True, **options
    )


def _figure_of(ax: Axes) -> Figure:
    assert isinstance(ax.figure, Figure)
    return ax.figure


def label_points(ax: Axes, labels: Iterable[object], x: np.ndarray, y: np.ndarray) -> None:
    """Call it last, once the scales and limits are set. A label moves off those before it."""
    _figure_of(ax).draw_without_rendering()
    taken: list[Bbox] = []
    for label, point in zip(labels, zip(x, y)):
        side = -1 if ax.transData.transform(point)[0] > ax.bbox.x0 + 0.8 * ax.bbox.width else 1
        for rise in (3, -11, 14, -22, 25, -33):
            note = ax.annotate(
                shortened(label),
                point,
                (6 * side, rise),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                fontsize="small",
                in_layout=False,
            )
            box = note.get_window_extent()
            if not box.count_overlaps(taken) and ax.bbox.y0 <= box.y0 and box.y1 <= ax.bbox.y1:
                taken.append(box)
                break
            note.remove()


def shortened(label: object) -> str:
    written = " ".join(level_text(label if isinstance(label, tuple) else [label], 7).split())
    return text(written if len(written) <= _LONGEST else written[: _LONGEST - 1] + "…")


def level_axis(ax: Axes, labels: Sequence[object]) -> None:
    """Labels at 0, 1, 2 and so on, thinned and turned if they would crowd."""
    places = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    names = [shortened(labels[place]) for place in places]
    inches = _figure_of(ax).get_figwidth() * ax.get_position().width
    if max(map(len, names)) * len(names) > _LETTERS_PER_INCH * inches:
        ax.set_xticks(places, names, rotation=45, ha="right", rotation_mode="anchor", size="small")
    else:
        ax.set_xticks(places, names)


def book_quote(result: Result) -> Quote:
    """The book's own rows, as if their risks had no past."""
    quote = own_quote(fitted_of(result).experience)
    return replace(
        quote, past=quote.past.take(slice(0)).compact(), known=np.full(len(quote.known), -1)
    )
