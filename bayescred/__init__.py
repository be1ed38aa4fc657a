"""Bayesian credibility: a premium for each risk, its uncertainty, and the evidence for it.

The names here and in `classical`, `datasets`, `simulate` and `plots` are the public API; every
other module is private. Names are imported on first use, so `import bayescred` is instant and
only the model factories load PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayescred._caches import use_writable_folders as _use_writable_folders
from bayescred._version import __version__
from bayescred.errors import (
    ApproximationWarning,
    BayescredWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FileFormatError,
    IdentifiabilityWarning,
    LimitError,
    SparseLevelWarning,
)

if TYPE_CHECKING:
    from bayescred import classical, datasets, plots, simulate
    from bayescred.bayes.fit import fit
    from bayescred.bayes.result import BayesFit
    from bayescred.bayes.workflow.sensitivity import PriorSensitivity
    from bayescred.data.joining import join_claims
    from bayescred.data.portfolio import Portfolio
    from bayescred.data.reading import read_table
    from bayescred.evaluation.backtest import Backtest, backtest
    from bayescred.evaluation.compare import Comparison, compare
    from bayescred.evaluation.error_measures import error_measures
    from bayescred.evaluation.predictive_check import predictive_check
    from bayescred.loading import load
    from bayescred.models.factories.gamma_shared import gamma_shared
    from bayescred.models.factories.hachemeister import hachemeister
    from bayescred.models.factories.nb_saturated import nb_saturated
    from bayescred.models.factories.nb_shared import nb_shared
    from bayescred.models.factories.poisson_shared import poisson_shared
    from bayescred.models.factories.tomberlin import tomberlin
    from bayescred.models.factories.tweedie_shared import tweedie_shared
    from bayescred.reporting import report
    from bayescred.results.explaining.impact import Impact
    from bayescred.results.explaining.worksheet import Worksheet
    from bayescred.results.hypothesis import TestResult
    from bayescred.results.money.book_total import BookTotal
    from bayescred.results.money.large_losses import LargeLosses, large_losses
    from bayescred.results.result import Result

_use_writable_folders()

_MODULES = ["classical", "datasets", "plots", "simulate"]
_HOMES = {
    "Portfolio": "data.portfolio",
    "read_table": "data.reading",
    "join_claims": "data.joining",
    "poisson_shared": "models.factories.poisson_shared",
    "nb_shared": "models.factories.nb_shared",
    "nb_saturated": "models.factories.nb_saturated",
    "gamma_shared": "models.factories.gamma_shared",
    "tweedie_shared": "models.factories.tweedie_shared",
    "tomberlin": "models.factories.tomberlin",
    "hachemeister": "models.factories.hachemeister",
    "fit": "bayes.fit",
    "BayesFit": "bayes.result",
    "PriorSensitivity": "bayes.workflow.sensitivity",
    "Result": "results.result",
    "TestResult": "results.hypothesis",
    "BookTotal": "results.money.book_total",
    "Worksheet": "results.explaining.worksheet",
    "Impact": "results.explaining.impact",
    "large_losses": "results.money.large_losses",
    "LargeLosses": "results.money.large_losses",
    "compare": "evaluation.compare",
    "Comparison": "evaluation.compare",
    "backtest": "evaluation.backtest",
    "Backtest": "evaluation.backtest",
    "error_measures": "evaluation.error_measures",
    "predictive_check": "evaluation.predictive_check",
    "load": "loading",
    "report": "reporting",
}

__all__ = [
    "ApproximationWarning",
    "Backtest",
    "BayesFit",
    "BayescredWarning",
    "BookTotal",
    "BoundaryWarning",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FileFormatError",
    "IdentifiabilityWarning",
    "Impact",
    "LargeLosses",
    "LimitError",
    "Portfolio",
    "PriorSensitivity",
    "Result",
    "SparseLevelWarning",
    "TestResult",
    "Worksheet",
    "__version__",
    "backtest",
    "classical",
    "compare",
    "datasets",
    "error_measures",
    "fit",
    "gamma_shared",
    "hachemeister",
    "join_claims",
    "large_losses",
    "load",
    "nb_saturated",
    "nb_shared",
    "plots",
    "poisson_shared",
    "predictive_check",
    "read_table",
    "report",
    "simulate",
    "tomberlin",
    "tweedie_shared",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bayescred.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayescred' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"bayescred.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
