"""What the priors say of claim rates, before the book is heard."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from bayescred.bayes.result import BayesFit, prior_of
from bayescred.bayes.workflow.arviz_draws import kept_group
from bayescred.data import checks
from bayescred.data.rows import Rows
from bayescred.likelihoods.base import Likelihood
from bayescred.likelihoods.labelled import STRUCTURES
from bayescred.plots.style import BLUE, ORANGE, log_axis, panels, text

if TYPE_CHECKING:
    import pymc as pm

_CURVES = 40  # simulated books that are drawn risk by risk
_SHARES = np.linspace(0.005, 0.995, 199)
_BINS = 40


def _prior(source: "BayesFit | pm.Model", draws: int, seed: int) -> tuple[Likelihood, np.ndarray]:
    if isinstance(source, BayesFit):
        likelihood, prior = prior_of(source, "prior")
    else:  # only a model needs PyMC
        from bayescred.bayes.density.model_graph import ModelGraph
        from bayescred.bayes.workflow.prior import prior_draws
        from bayescred.models.model import with_book

        model = with_book(source, "prior_predictive")
        drawn = prior_draws(ModelGraph(model), draws, np.random.default_rng([seed, 2]))
        likelihood, prior = model.likelihood, kept_group({"prior": drawn}, "prior")
    structures = prior[STRUCTURES].values[0]
    return likelihood, structures[np.arange(draws) % len(structures)]


def _risk_rates(rows: Rows, amounts: np.ndarray) -> np.ndarray:
    """Quantiles over the risks of each one's own rate."""
    volume = rows.by_risk(rows.volume)
    seen = volume > 0
    rates = rows.by_risk(amounts)[seen] / volume[seen]
    return np.quantile(rates, _SHARES, method="inverted_cdf", weights=rows.risk_copies[seen])


def prior_predictive(source: "BayesFit | pm.Model", draws: int = 500, seed: int = 0) -> Figure:
    """Claim rates in books simulated from the priors alone, beside the book's own.

    The left panel shows the whole book's rate, and the right each risk's rate, from lowest to
    highest. The observed book should be one of many that the priors allow. For averages, the
    rate is the weighted average. Added observations and potentials count as part of the prior.

    Parameters
    ----------
    source
        A model, which need not have been fitted, or a result of `bayescred.fit`.
    draws
        The number of simulated books.
    seed
        The same seed gives the same books.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.ships(), "incidents ~ 1", risk="type", exposure="service")
    >>> figure = bc.plots.prior_predictive(bc.poisson_shared(book))
    >>> figure.axes[0].get_xlabel()
    'Claims per unit of service, whole book'
    """
    checks.at_least("draws", draws, 2)
    likelihood, structures = _prior(source, draws, seed)
    experience, rng = likelihood.experience, np.random.default_rng([seed, 5])
    rows, book = experience.rows, experience.book
    size, volume = 1.0 if experience.counts else rows.volume, rows.volume @ rows.copies
    rates, curves = np.empty(draws), []
    for place, structure in enumerate(structures):
        amounts = 1.0 * size * likelihood.simulate(structure, rows, rng)
        rates[place] = amounts @ rows.copies / volume
        if place < _CURVES:
            curves.append(_risk_rates(rows, amounts))
    observed = (size * rows.response) @ rows.copies / volume

    figure, (whole, each) = panels(2, size=(10, 4.2))
    low, high = np.quantile(rates, [0.05, 0.95], method="nearest")
    whole.set_title(f"90% of simulated books lie from {low:.3g} to {high:.3g}", fontsize=10)
    # The outer bars take in the farthest books, which would otherwise squeeze the rest.
    logarithmic = likelihood.multiplicative and observed > 0
    shown = np.append(rates[rates > 0] if logarithmic else rates, observed)
    left, right = np.quantile(shown, [0.01, 0.99], method="nearest")
    spacing = np.geomspace if logarithmic else np.linspace
    edges = spacing(min(left, observed), max(right, observed), _BINS + 1)
    whole.hist(np.clip(rates, edges[0], edges[-1]), edges, color=BLUE, alpha=0.6)
    whole.axvline(observed, color=ORANGE, linewidth=2, label=f"Observed, {observed:.3g}")
    lines = each.plot(100 * _SHARES, np.transpose(curves), color=BLUE, alpha=0.3, linewidth=0.8)
    lines[0].set_label("Simulated from the priors")
    own = _risk_rates(rows, size * rows.response)
    each.plot(100 * _SHARES, own, color=ORANGE, linewidth=2, label="Observed")
    if logarithmic:
        log_axis(whole.xaxis)
        each.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(observed)))
        each.set_ylim(bottom=0)
    unit = f"unit of {text(book.exposure)}" if book.exposure else "row"
    rate = f"Claims per {unit}" if experience.counts else f"Average {text(book.response)}"
    whole.set(xlabel=f"{rate}, whole book", ylabel="Simulated books")
    each.set(xlabel="Risks, from lowest rate to highest (%)", ylabel=f"{rate}, one risk")
    for ax in (whole, each):
        ax.legend(frameon=False)
    return figure
