"""A picture to choose a cap per claim by."""

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from bayescred.data.rows import Table
from bayescred.errors import DataError
from bayescred.plots.style import BLUE, GREY, ORANGE, log_axis, panels
from bayescred.results.money.excess import tail_above
from bayescred.results.money.large_losses import claim_amounts

_FEWEST_ABOVE = 10  # claims, at the highest cap shown
_CAPS, _FITTED_CAPS = 80, 14
_MOST_FITTED = 2000  # claims above the lowest cap at which the tail is fitted


def choose_cap(claims: Table, amount: str, cap: float | None = None) -> Figure:
    """What each possible cap per claim would leave out, and whether a Pareto tail holds above it.

    The first panel shows the shares of the money and of the claims above the cap. The second shows
    how variable a capped claim is; the lower, the more credible a risk's experience. The third
    shows the tail's shape with its 90% interval: choose a cap beyond which it is level.

    Parameters
    ----------
    claims, amount
        A listing with one row for each claim, and its column of uncapped costs.
    cap
        A cap to mark.

    Examples
    --------
    >>> import bayescred as bc
    >>> len(bc.plots.choose_cap(bc.datasets.motor_listings(500)[1], "paid", cap=25_000).axes)
    3
    """
    amounts = np.sort(claim_amounts(claims, amount))
    amounts = amounts[amounts > 0]
    values = np.unique(amounts)
    if len(values) < 4 * _FEWEST_ABOVE:
        raise DataError(
            f"Column {amount!r} has {len(values)} different amounts above zero, too few to show a "
            f"tail. Give a listing with at least {4 * _FEWEST_ABOVE}."
        )
    lowest, highest = np.median(values), values[-_FEWEST_ABOVE - 1]
    caps = np.geomspace(lowest, highest, _CAPS)
    mean, square = np.array([_capped_moments(amounts, own) for own in caps]).T
    figure, (shares, spread, shape) = panels(3, size=(11, 3.6), sharex=True)
    shares.plot(caps, 1 - mean / amounts.mean(), color=BLUE, label="money")
    above = 1 - np.searchsorted(amounts, caps, side="right") / len(amounts)
    shares.plot(caps, above, color=ORANGE, label="claims")
    shares.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    shares.set(title="Share above the cap", ylim=(0, None))
    shares.legend(frameon=False)
    spread.plot(caps, np.sqrt(np.maximum(square / mean**2 - 1, 0)), color=BLUE)
    spread.set(title="Coefficient of variation of a capped claim", ylim=(0, None))
    first = min(max(lowest, amounts[-min(_MOST_FITTED, len(amounts))]), highest)
    fitted = np.geomspace(first, highest, _FITTED_CAPS)
    lower, middle, upper = np.array([_shape_quantiles(amounts, own) for own in fitted]).T
    shape.fill_between(fitted, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    shape.plot(fitted, middle, color=BLUE)
    shape.set(title="Shape of the tail above the cap")
    for ax in figure.axes:
        if cap is not None:
            ax.axvline(cap, color=GREY, linestyle="--", linewidth=1)
        log_axis(ax.xaxis)
        ax.set_xlabel("Cap per claim")
        ax.tick_params(axis="x", labelrotation=45)
    return figure


def _capped_moments(amounts: np.ndarray, cap: float) -> tuple[float, float]:
    capped = np.minimum(amounts, cap)
    return float(capped.mean()), float((capped**2).mean())


def _shape_quantiles(amounts: np.ndarray, threshold: float) -> np.ndarray:
    tail = tail_above(amounts, threshold)
    return np.quantile(tail.shape, [0.05, 0.5, 0.95], weights=tail.weight, method="inverted_cdf")
