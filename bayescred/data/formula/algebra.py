"""Formulaic's expansion of `a * b` and its kin into terms, with bounds.

Formulaic evaluates parts of a factor as it parses, so it is shown only an outline of the formula,
in which each factor is a made-up name.
"""

from collections.abc import Callable
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from bayescred.errors import LimitError

MAX_TERMS = 2_000  # twice the limit on design columns, as some may yet be subtracted
MAX_PRODUCTS = 300_000  # the factors handled in multiplying out: about a second's work


class _BoundedOperators(DefaultOperatorResolver):
    def __init__(self, plain: bool) -> None:
        super().__init__()
        self.plain = plain
        self.products = 0
        self.idle: list[Term] = []

    @property
    def operators(self) -> list[Operator]:
        return [self._bounded(operator) for operator in super().operators]

    def _bounded(self, operator: Operator) -> Operator:
        if operator.structural or operator.arity != 2:
            return operator
        expand: Callable[..., Any] = operator.to_terms
        if operator.symbol in ("**", "^"):
            expand = self._power

        def to_terms(left: OrderedSet, right: OrderedSet) -> OrderedSet:
            if operator.symbol in ("*", ":", "/", "in"):
                self._spend(left, right)
                if len(left) == 1 and list(left) == list(right):
                    self.idle += left
            elif operator.symbol == "-" and not self.plain and any(map(_is_number, right)):
                raise ValueError("A number cannot be subtracted from a term.")
            return _few(expand(left, right))

        return Operator(
            operator.symbol,
            arity=2,
            precedence=operator.precedence,
            associativity=operator.associativity,
            to_terms=to_terms,
        )

    def _spend(self, left: OrderedSet, right: OrderedSet) -> None:
        for own, other in ((left, right), (right, left)):
            self.products += len(other) * sum(len(term.factors) for term in own)
        if self.products > MAX_PRODUCTS:
            raise _too_many()

    def _power(self, terms: OrderedSet, power: OrderedSet) -> OrderedSet:
        """One product at a time: Formulaic would list all 3**99 of (a + b + c)**99."""
        text = "+".join(map(str, power))
        if not text.isdecimal() or not int(text):
            raise ValueError("The power of a sum of terms must be a positive whole number.")
        if len(terms) == 1 and int(text) > 1:
            self.idle += terms
        result = terms
        for _ in range(int(text) - 1):
            self._spend(result, terms)
            before, result = result, _few(OrderedSet(a * b for a in result for b in terms))
            if [term.factors for term in before] == [term.factors for term in result]:
                break
        return result


def _is_number(term: Term) -> bool:
    return term.degree == 0 and str(term) != "1"


def _too_many() -> LimitError:
    return LimitError(
        f"The formula expands to too many terms; the limit is {MAX_TERMS:,}. Name the "
        "interactions that you need, as in a + b + c + a:b."
    )


def _few(terms: OrderedSet) -> OrderedSet:
    if len(terms) > MAX_TERMS:
        raise _too_many()
    return terms


def expand(outline: str, plain: bool) -> tuple[Any, list[Term]]:
    """Formulaic's sides of the outline, and the terms that were multiplied by themselves."""
    operators = _BoundedOperators(plain)
    return DefaultFormulaParser(operator_resolver=operators).get_terms(outline), operators.idle
