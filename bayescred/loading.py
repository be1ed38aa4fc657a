"""Opening a saved result."""

import os
import warnings
from collections.abc import Callable
from importlib import import_module

import numpy as np

from bayescred.data.book import ROLES, Book
from bayescred.data.portfolio import experience_of, portfolio_of
from bayescred.data.schema.rules import Rules
from bayescred.errors import BayescredWarning, FileFormatError, LimitError
from bayescred.likelihoods.base import Rater
from bayescred.results.facts import Facts
from bayescred.results.files import columns, integrity, storage
from bayescred.results.files.integrity import require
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
    "Selection": "classical.selection",
    "TomberlinEM": "classical.tomberlin_em",
}
_OWN_RESULTS = {"SelectionRater": "Selection", "ModeRater": "TomberlinEM"}


def _rater_class(name: str) -> Callable[..., Rater]:
    for module in _RATER_MODULES:
        if name not in Rater.saved_as:
            import_module(f"bayescred.{module}")
    return Rater.saved_as[name]


def _test(stored: storage.Stored) -> TestResult:
    result = TestResult(**stored.header["facts"], replicates=stored.arrays["replicates"])
    numbers = np.array([result.statistic, result.pvalue])
    require(numbers.dtype.kind in "if" and 0 <= result.pvalue <= 1, "its test has no p-value")
    words = (result.name, result.null, result.pvalue_method, result.conclusion, result.caution)
    require(all(isinstance(text, str) for text in words), "its test has no description")
    require(result.replicates.ndim == 1, "its replicates have the wrong shape")
    return result


def _rater(stored: storage.Stored) -> Rater:
    header = stored.header
    frame = columns.from_arrays(stored.arrays, header["table"])
    roles = {role: header["roles"][role] for role in ROLES}
    # Format 1 had no options, and is read by the rules that it was fitted under.
    reading, legacy = ({}, True) if stored.version == 1 else (header["reading"], header["legacy"])
    book = Book.of(frame, header["formula"], roles, None, reading, Rules(*[legacy] * 4))
    require(isinstance(header["counts"], bool), "it does not say what its response is")
    require(not (book.weight if header["counts"] else book.exposure), "its roles disagree")
    experience = experience_of(portfolio_of(book), header["counts"], header["cell"])
    same_terms = experience.design.terms == header["terms"]
    require(same_terms, "its formula no longer gives the terms that were fitted")
    integrity.check_options(header["options"], experience.rows.risks, len(header["terms"]))
    rater = _rater_class(header["rater"])(experience, **header["options"])
    require(rater.options == header["options"], "its model's options are incomplete")
    return rater


def _result(stored: storage.Stored) -> Result:
    header, idata, structures = stored.header, stored.idata, stored.arrays["structures"]
    name, rater, facts = header["result"], _rater(stored), Facts.of(header["facts"])
    own = _OWN_RESULTS.get(header["rater"])
    suits = name == own if own else name not in _OWN_RESULTS.values()
    require(suits, "its result and its model disagree")
    integrity.check_structures(rater, structures)
    integrity.check_draws(rater, idata)
    if name == "BayesFit":
        integrity.check_posterior(rater, structures, facts, idata)
    else:
        require(not facts.sampler, "it calls a posterior an estimate")
    if name == "Selection":
        require(len(facts.at or ()) == len(header["terms"]), "it lacks its design point")
    kind = getattr(import_module(f"bayescred.{_RESULTS[name]}"), name)
    return kind(rater, structures, facts, idata)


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
            return _test(stored) if stored.header["result"] == "TestResult" else _result(stored)
    except (FileFormatError, OSError, MemoryError):
        raise
    except LimitError as error:
        raise FileFormatError(
            f"{os.fspath(path)} was not opened, because it passes a limit that guards against "
            f"damaged files. {error} Then refit."
        ) from None
    except Exception as error:  # a damaged header can break any step, in any way
        cause = error if type(error) is ValueError else repr(error)
        raise FileFormatError(
            f"{os.fspath(path)} is damaged, or holds a kind of result from a newer bayescred: "
            f"{cause}. Restore it from a copy, or upgrade."
        ) from None
