"""Every count method on the last year of the two real books."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

import bayescred as bc
from bayescred.classical import buhlmann, empirical_bayes, limited_fluctuation
from benchmarks import common


def _bayes(model: Any) -> bc.BayesFit:
    return common.quick_fit(model, 1)


METHODS: dict[str, Callable[[bc.Portfolio], bc.Result]] = {
    "Poisson GLM": lambda book: empirical_bayes(bc.poisson_shared(book, None)),
    "NB GLM": lambda book: empirical_bayes(bc.nb_shared(book, None)),
    "Limited fluctuation": limited_fluctuation,
    "Poisson-gamma, empirical Bayes (Bühlmann)": lambda book: empirical_bayes(
        bc.poisson_shared(book)
    ),
    "Poisson-gamma, full Bayes": lambda book: _bayes(bc.poisson_shared(book)),
    "Poisson-log-normal, empirical Bayes": lambda book: empirical_bayes(
        bc.poisson_shared(book, "lognormal")
    ),
    "Poisson-inverse Gaussian, empirical Bayes": lambda book: empirical_bayes(
        bc.poisson_shared(book, "inverse_gaussian")
    ),
    "NB, Bühlmann": lambda book: buhlmann(bc.nb_shared(book)),
    "NB, empirical Bayes": lambda book: empirical_bayes(bc.nb_shared(book)),
    "NB, full Bayes": lambda book: _bayes(bc.nb_shared(book)),
    "NB-gamma, empirical Bayes": lambda book: empirical_bayes(bc.nb_shared(book, "gamma")),
    "Saturated NB, empirical Bayes": lambda book: empirical_bayes(bc.nb_saturated(book)),
}


def _scores(name: str) -> pd.DataFrame:
    if not common.have_data():
        return common.NO_DATA
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.BoundaryWarning)
        result = bc.backtest(common.book_of(name), METHODS)
    table = result.scores.map("{:.4f}".format)
    error = result.differences.xs("deviance", level=1).std_error.map("{:.4f}".format)
    table.insert(1, "s.e. of its gap to the GLM", error.reindex(table.index, fill_value=""))
    return table.rename(columns=lambda column: column.replace("_", " "))


def lgpif(effort: float) -> pd.DataFrame:
    return _scores("LGPIF")


def french(effort: float) -> pd.DataFrame:
    return _scores("French")


TABLES = [lgpif, french]
