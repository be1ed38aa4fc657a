"""Classical estimators and tests. None imports PyMC, though four take a model that did."""

from bayescred.classical.buhlmann import BuhlmannMoments, buhlmann, buhlmann_moments, buhlmann_z
from bayescred.classical.buhlmann_straub import buhlmann_straub
from bayescred.classical.cell_rates import cell_rates
from bayescred.classical.empirical_bayes import empirical_bayes
from bayescred.classical.limited_fluctuation import full_credibility_standard, limited_fluctuation
from bayescred.classical.minimum_bias import minimum_bias
from bayescred.classical.ohlsson import ohlsson
from bayescred.classical.regression import regression_credibility
from bayescred.classical.result import ClassicalResult
from bayescred.classical.score_tests import nb_score_test, pinquet_test
from bayescred.classical.selection import Selection, select_regression
from bayescred.classical.tariff_selection import SelectedTariff, select_tariff
from bayescred.classical.tomberlin_em import TomberlinEM, tomberlin_em

__all__ = [
    "BuhlmannMoments",
    "ClassicalResult",
    "SelectedTariff",
    "Selection",
    "TomberlinEM",
    "buhlmann",
    "buhlmann_moments",
    "buhlmann_straub",
    "buhlmann_z",
    "cell_rates",
    "empirical_bayes",
    "full_credibility_standard",
    "limited_fluctuation",
    "minimum_bias",
    "nb_score_test",
    "ohlsson",
    "pinquet_test",
    "regression_credibility",
    "select_regression",
    "select_tariff",
    "tomberlin_em",
]
