"""Held-out rows that a fit on the earlier periods cannot price, such as one with a new level."""

import warnings

import numpy as np
import pandas as pd

from bayescred.data.grouping import label_codes
from bayescred.data.labels import match_labels
from bayescred.errors import BayescredWarning, DataError
from bayescred.evaluation.forecasts import Method
from bayescred.likelihoods.pricing.premiums import NO_INTERVAL
from bayescred.results.core import Core, fitted_of
from bayescred.results.fitted import Fitted
from bayescred.results.money.severity import count_columns

_MOST_SOUGHT = 100  # rows, beyond new levels; more are a fault of the formula, and not oddities


def unpriced(method: Method, new: pd.DataFrame) -> np.ndarray:
    """Which rows they are. It is all of them if they are too many to find."""
    fitted = fitted_of(method.result)
    odd = _unpriced(fitted, new)
    if isinstance(method.severity, Core):
        costs = fitted_of(method.severity)
        counts = count_columns(costs, fitted.experience.book.response)
        odd |= _unpriced(costs, new.assign(**dict.fromkeys(counts, 1)))
    return odd


def _unpriced(fitted: Fitted, new: pd.DataFrame) -> np.ndarray:
    odd = np.zeros(len(new), bool)
    for name, levels in fitted.experience.design.levels.items():
        if name in new:
            codes, own = label_codes(new[name])
            odd |= match_labels(own, levels)[codes] < 0
    waiting, found = [np.flatnonzero(~odd)], 0
    while waiting and found <= _MOST_SOUGHT:
        rows = waiting.pop()
        if not len(rows) or _can_price(fitted, new.iloc[rows]):
            continue
        if len(rows) == 1:
            odd[rows], found = True, found + 1
        else:
            waiting += np.array_split(rows, 2)
    return odd | (found > _MOST_SOUGHT)


def _can_price(fitted: Fitted, rows: pd.DataFrame) -> bool:
    with warnings.catch_warnings():  # the rows that are scored give these again
        warnings.simplefilter("ignore", BayescredWarning)
        try:
            fitted.rater.price(fitted.structures[:1], fitted.quote(rows, None), NO_INTERVAL)
        except DataError:
            return False
    return True
