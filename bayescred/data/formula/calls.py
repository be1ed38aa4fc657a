"""Terms that a formula writes as functions, such as s(age)."""

import ast
from dataclasses import dataclass

from bayescred.data import terms  # noqa: F401 (it registers the built-in kinds)
from bayescred.data.formula import habits, syntax
from bayescred.data.formula.factors import Factor
from bayescred.data.formula.functions import BASES, SCALINGS
from bayescred.data.formula.syntax import Names, dotted, name_of, shown
from bayescred.data.terms.term import FUNCTION_TERMS, FunctionTerm, Written
from bayescred.errors import DataError


@dataclass(frozen=True, eq=False)
class Call:
    kind: type[FunctionTerm]
    written: Written
    arguments: tuple[Factor, ...]

    @property
    def text(self) -> str:
        return self.written.name


def _kind(node: ast.AST, names: Names) -> type[FunctionTerm] | None:
    """A function of the user's own keeps its meaning."""
    name = dotted(node.func) if isinstance(node, ast.Call) else None
    if name is None or names.plain or names.is_own_function(name):
        return None
    return FUNCTION_TERMS.get(name)


def factor_or_call(source: str, names: Names) -> Factor | Call:
    tree = syntax.parse(source, names)
    for node in ast.walk(tree):
        if node is not tree and _kind(node, names):
            raise DataError(
                f"In {shown(source)}, {syntax.text_of(node)} is a term of its own, which can only "
                "be added to the formula. Put any transform inside it, as in s(log(x))."
            )
    if (kind := _kind(tree, names)) is None:
        return Factor.of_tree(
            tree if names.plain else habits.translated(tree, source, names), names
        )
    assert isinstance(tree, ast.Call)
    arguments = tuple(_argument(own, source, names) for own in tree.args)
    try:
        options = {str(own.arg): ast.literal_eval(own.value) for own in tree.keywords}
    except ValueError:
        raise DataError(f"The options of {shown(source)} must be numbers or quoted text.") from None
    inputs = tuple(own.text for own in arguments)
    columns = tuple(dict.fromkeys(name for own in arguments for name in own.columns))
    return Call(
        kind, Written(f"{kind.function}({', '.join(inputs)})", columns, inputs, options), arguments
    )


def _argument(tree: ast.expr, source: str, names: Names) -> Factor:
    tree = habits.translated(tree, source, names)
    if isinstance(tree, ast.Name):
        return Factor.of_column(name_of(tree))
    factor = Factor.of_tree(tree, names)
    called = {str(dotted(node.func)) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    if learnt := sorted(called & {*BASES, *SCALINGS}):
        raise DataError(
            f"{shown(source)} learns its own shape and scale, so leave {learnt[0]}() out of it."
        )
    if not (factor.savable and factor.columns):
        raise DataError(
            f"In {shown(source)}, {shown(factor.text)} must be a column, or arithmetic and the "
            "standard transforms of columns. Compute it as a column of the table."
        )
    return factor
