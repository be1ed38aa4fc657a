"""A family's own tables, offered on the results that have them."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Concatenate

from bayescred.likelihoods.base import Tables
from bayescred.likelihoods.families.counts.ladder import LadderTables
from bayescred.likelihoods.families.counts.tables import BonusMalusTables, CellTables, MeritTables
from bayescred.likelihoods.families.regression.tables import CoefficientTables
from bayescred.likelihoods.terms.level_tables import CalendarTables, GroupTables
from bayescred.results.core import Core, fitted_of

_BY_RISK = (
    "Coefficients by risk belong to hachemeister, buhlmann_straub and regression_credibility "
    "results."
)


def _table_names(kind: type[Tables]) -> list[str]:
    return [name for name in dir(kind) if not name.startswith("_") and name not in dir(Tables)]


def _offered(result: Core) -> dict[str, Callable[..., object]]:
    fitted = fitted_of(result)
    found: dict[str, Callable[..., object]] = {}
    for kind in fitted.rater.tables:
        tables = kind(fitted.rater, fitted.structures, fitted.facts.chains)
        found |= {name: getattr(tables, name) for name in _table_names(kind)}
    return found


def _on_every_result[**P, R](
    table: Callable[Concatenate[Any, P], R], otherwise: str
) -> Callable[Concatenate[Core, P], R]:
    """A table that raises TypeError, and not AttributeError, on a result that lacks it."""

    @functools.wraps(table)
    def call(self: Core, /, *args: P.args, **kwargs: P.kwargs) -> R:
        own: Any = _offered(self).get(table.__name__)
        if own is None:
            raise TypeError(otherwise)
        return own(*args, **kwargs)

    return call


class FamilyTables(Core):
    """A new family's tables need no entry here: they are found through its rater."""

    bonus_malus = _on_every_result(
        BonusMalusTables.bonus_malus,
        "This table needs a result that rates claim counts by their experience.",
    )
    ladder = _on_every_result(
        LadderTables.ladder,
        "A ladder needs a count model in which a risk keeps its effect: fit poisson_shared, "
        "nb_shared, nb_saturated or tomberlin, without drift.",
    )
    group_table = _on_every_result(
        GroupTables.group_table,
        "This result has no groups. Write (1 | column) in the formula of a model such as "
        "poisson_shared.",
    )
    calendar_table = _on_every_result(
        CalendarTables.calendar_table,
        "This result has no calendar effect. Fit a model such as poisson_shared with "
        "calendar='random_walk', or see balance(by=) for the periods' actual over expected.",
    )
    cell_table = _on_every_result(
        CellTables.cell_table,
        "Cell tables belong to tomberlin, tomberlin_em and cell_rates results.",
    )
    merit_table = _on_every_result(
        MeritTables.merit_table, "A merit table needs cells: use tomberlin. Or see bonus_malus()."
    )
    coefficients = _on_every_result(CoefficientTables.coefficients, _BY_RISK)
    individual_coefficients = _on_every_result(CoefficientTables.individual_coefficients, _BY_RISK)
    credibility_matrices = _on_every_result(CoefficientTables.credibility_matrices, _BY_RISK)
    coefficient_draws = _on_every_result(CoefficientTables.coefficient_draws, _BY_RISK)

    def __getattr__(self, name: str) -> Callable[..., object]:
        if not name.startswith("_") and name in (offered := _offered(self)):
            return offered[name]
        return object.__getattribute__(self, name)  # raises the original AttributeError

    def __dir__(self) -> Iterable[str]:
        """Tab completion shows only the tables that work."""
        shared = {name for name in vars(FamilyTables) if not name.startswith("_")}
        return sorted({*super().__dir__()} - shared | {*_offered(self)})
