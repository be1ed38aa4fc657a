"""Plots. Each returns its Matplotlib figure, which a notebook shows and `.savefig` writes."""

from bayescred.plots.changes import comparison, impact
from bayescred.plots.large_losses import choose_cap
from bayescred.plots.levels import balance, calendar, groups, rating_factors
from bayescred.plots.performance import actual_vs_expected, double_lift, lift, rootogram
from bayescred.plots.priors import prior_predictive
from bayescred.plots.risks import credibility, empirical_vs_full, shrinkage, trends
from bayescred.plots.tariff import bonus_malus, cell_maps, relativities
from bayescred.plots.terms import curve, interaction

__all__ = [
    "actual_vs_expected",
    "balance",
    "bonus_malus",
    "calendar",
    "cell_maps",
    "comparison",
    "choose_cap",
    "credibility",
    "curve",
    "double_lift",
    "empirical_vs_full",
    "groups",
    "impact",
    "interaction",
    "lift",
    "rating_factors",
    "prior_predictive",
    "relativities",
    "rootogram",
    "shrinkage",
    "trends",
]
