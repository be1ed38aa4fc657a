"""A family's own tables, offered on the results that have them."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate

from bayescred.likelihoods.base import Tables
from bayescred.results.core import Core, fitted_of
from bayescred.results.fitted import Fitted

_ON_EVERY_RESULT: set[str] = set()


def _table_names(kind: type[Tables]) -> list[str]:
    return [name for name in dir(kind) if not name.startswith("_") and name not in dir(Tables)]


def offered(fitted: Fitted) -> dict[str, Callable[..., object]]:
    """The tables that the rater lists, by name and ready to call."""
    found: dict[str, Callable[..., object]] = {}
    for kind in fitted.rater.tables:
        tables = kind(fitted.rater, fitted.structures, fitted.facts.chains)
        found |= {name: getattr(tables, name) for name in _table_names(kind)}
    return found


def on_every_result[**P, R](
    table: Callable[Concatenate[Any, P], R], otherwise: str
) -> Callable[Concatenate[Core, P], R]:
    """A table that raises TypeError, and not AttributeError, on a result that lacks it."""

    @functools.wraps(table)
    def call(self: Core, /, *args: P.args, **kwargs: P.kwargs) -> R:
        own: Any = offered(fitted_of(self)).get(table.__name__)
        if own is None:
            raise TypeError(otherwise)
        return own(*args, **kwargs)

    _ON_EVERY_RESULT.add(table.__name__)
    return call


def lacking(result: Core) -> set[str]:
    """The tables of `on_every_result` that this result would refuse."""
    return _ON_EVERY_RESULT - offered(fitted_of(result)).keys()
