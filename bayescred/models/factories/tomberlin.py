"""Class and driver credibility in one model."""

from collections.abc import Sequence

import pymc as pm

from bayescred.data.design.sparse_levels import warn_of_empty_levels
from bayescred.data.grouping import distinct
from bayescred.data.portfolio import Portfolio, counts_of
from bayescred.errors import DataError, IdentifiabilityWarning, warn
from bayescred.likelihoods.families.counts.cells import CellLikelihood
from bayescred.models.factories.counts import model_of_counts
from bayescred.models.model import Priors


def tomberlin(
    book: Portfolio,
    cell: str | Sequence[str],
    individual: bool = True,
    *,
    calendar: str | None = None,
    priors: Priors | None = None,
    latent: bool = False,
) -> pm.Model:
    """Tomberlin's (1985) nested log-normal model.

        N_it ~ Poisson(lambda_it * cell_effect[c] * theta_i)

    Both effects are log-normal with mean 1. Cell effects are sampled, and individual effects
    integrated out. A driver who changes cell keeps their own effect.

    Parameters
    ----------
    book
        The portfolio to fit.
    cell
        The columns whose combinations are the cells. Main effects come from the formula.
    individual
        True for Model III, from individual records. False for Model II, from records or totals.
    calendar
        An effect that all risks share in a period, such as a bad winter. It is `"independent"` from
        period to period, or a `"random_walk"` whose shocks last. `calendar_sigma` is their size.
    priors
        PreliZ distributions for `beta`, `cell_sigma` and `shared_var` (or `shared_sigma`).
    latent
        Sample the individual effects too.

    Examples
    --------
    >>> import bayescred as bc
    >>> formula, cell = "accidents ~ territory + driver_class", ["territory", "driver_class"]
    >>> book = bc.Portfolio(bc.datasets.california(), formula, exposure="drivers")
    >>> model = bc.tomberlin(book, cell, individual=False)
    """
    if not len(cell):
        raise DataError("cell= needs at least one column, such as cell=['territory', 'class'].")
    experience = counts_of(book, "tomberlin", cell, groups=True)
    warn_of_empty_levels(experience)
    rows, likelihood = experience.rows, CellLikelihood(experience, bool(individual), calendar)
    drivers = rows.copies[distinct([rows.risk, rows.cell], len(rows))[1]].sum()
    if individual and drivers == likelihood.cells:
        warn(
            "Each cell holds one risk, so cell and individual effects cannot be told apart. "
            "For cell totals, pass individual=False.",
            IdentifiabilityWarning,
        )
    return model_of_counts(likelihood, priors, latent)
