"""Opening a saved result."""

import os
import warnings
from importlib import import_module

import xarray as xr

from bayescred.errors import BayescredWarning, DataError, FileFormatError, LimitError
from bayescred.likelihoods.base import Rater
from bayescred.results.core import fitted_of
from bayescred.results.files import earlier, integrity, packing, record, storage
from bayescred.results.files.integrity import require
from bayescred.results.fitted import Fitted
from bayescred.results.hypothesis import TestResult
from bayescred.results.result import Result

# Importing a rater's module registers it. A new family is added here.
_RATER_MODULES = [
    "likelihoods.families.counts.likelihood",
    "likelihoods.families.counts.cells",
    "likelihoods.families.counts.drift.likelihood",
    "likelihoods.families.amounts.likelihood",
    "likelihoods.families.regression.likelihood",
    "classical",
]
# The kinds of result that a file can name, and where each class lives.
_RESULTS = {
    "BayesFit": "bayes.result",
    "ClassicalResult": "classical.result",
    "SelectedTariff": "classical.tariff_selection",
    "Selection": "classical.selection",
    "TomberlinEM": "classical.tomberlin_em",
}
_OWN_RESULTS = {"SelectionRater": "Selection", "ModeRater": "TomberlinEM"}


def _rater_class(name: str) -> type[Rater]:
    for module in _RATER_MODULES:
        if name not in Rater.saved_as:
            import_module(f"bayescred.{module}")
    return Rater.saved_as[name]


def _opened(stored: storage.Stored) -> record.Opened | TestResult:
    if stored.version < storage.FORMAT_VERSION:
        return earlier.opened(stored, _rater_class)
    kind, fields = stored.header["record"]["dataclass"]
    if kind == "TestResult":
        return packing.unpack(stored.header["record"], stored.arrays)
    rater = _rater_class(fields["rater"])  # first, as its module may register more dataclasses
    saved = packing.unpack(stored.header["record"], stored.arrays)
    return record.opened(saved, rater, stored.idata)


def _test(result: TestResult) -> TestResult:
    require(0 <= result.pvalue <= 1, "its test has no p-value")
    require(result.replicates.ndim == 1, "its replicates have the wrong shape")
    return result


def _result(name: str, fitted: Fitted, idata: xr.DataTree) -> Result:
    rater, structures, facts = fitted.rater, fitted.structures, fitted.facts
    own = _OWN_RESULTS.get(type(rater).__name__)
    suits = name == own if own else name not in _OWN_RESULTS.values()
    require(suits, "its result and its model disagree")
    integrity.check_structures(rater, structures)
    integrity.check_draws(rater, idata)
    if name == "BayesFit":
        integrity.check_posterior(rater, structures, facts, idata)
    else:
        require(not facts.sampler, "it calls a posterior an estimate")
    if name == "Selection":
        has_point = len(facts.at or ()) == len(rater.experience.design.terms)
        require(has_point, "it lacks its design point")
    kind = getattr(import_module(f"bayescred.{_RESULTS[name]}"), name)
    result = kind(rater, structures, facts, idata)
    fitted_of(result).shared = fitted.shared
    return result


def load(path: str | os.PathLike[str]) -> Result | TestResult:
    """Open a file written by a result's `.save()`. It needs no refit, and runs no code from the
    file.

    Parameters
    ----------
    path
        The file's name, such as `"fit.nc"`.

    Raises
    ------
    FileFormatError
        If the file is truncated, damaged, not from bayescred, or from a newer release.

    Examples
    --------
    >>> import bayescred as bc
    >>> premiums = bc.load("fit.nc").premiums()  # doctest: +SKIP
    """
    try:
        stored = storage.read(path)
        with warnings.catch_warnings():  # these were given when the book was fitted
            warnings.simplefilter("ignore", BayescredWarning)
            opened = _opened(stored)
            return _test(opened) if isinstance(opened, TestResult) else _result(*opened)
    except (FileFormatError, OSError, MemoryError):
        raise
    except LimitError as error:
        raise FileFormatError(
            f"{os.fspath(path)} was not opened, because it passes a limit that guards against "
            f"damaged files. {error} Then refit."
        ) from None
    except Exception as error:  # a damaged header can break any step, in any way
        cause = str(error).rstrip(".") if type(error) in (ValueError, DataError) else repr(error)
        raise FileFormatError(
            f"{os.fspath(path)} is damaged, or holds a kind of result from a newer bayescred: "
            f"{cause}. Restore it from a copy, or upgrade."
        ) from None
