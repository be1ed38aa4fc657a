"""Plots. Each returns its Matplotlib figure, which a notebook shows and `.savefig` writes."""

from bayescred.plots.performance import actual_vs_expected, lift, rootogram
from bayescred.plots.risks import credibility, empirical_vs_full, shrinkage, trends
from bayescred.plots.tariff import bonus_malus, cell_maps, relativities

__all__ = [
    "actual_vs_expected",
    "bonus_malus",
    "cell_maps",
    "credibility",
    "empirical_vs_full",
    "lift",
    "relativities",
    "rootogram",
    "shrinkage",
    "trends",
]
