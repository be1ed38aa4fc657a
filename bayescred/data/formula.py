"""What a formula reads, and whether it is safe to evaluate when it comes from a file."""

import ast
import builtins
import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

import formulaic
from formulaic.transforms import TRANSFORMS

from bayescred.errors import DataError

_NUMPY = [
    *["abs", "sign", "ceil", "floor", "round", "clip", "maximum", "minimum"],
    *["exp", "expm1", "log", "log10", "log1p", "log2", "power", "sqrt", "square"],
    *["sin", "cos", "tanh", "digitize", "isin", "where"],
]
_SAFE_FUNCTIONS = {
    *["C", "I", "Q", "bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly"],
    *["log", "log2", "log10", "exp", "exp2", "exp10"],
    *["Treatment", "Sum", "Helmert", "Diff", "Poly"],
    *(f"contr.{name}" for name in ["treatment", "sum", "helmert", "diff", "poly", "SAS"]),
    *(f"np.{name}" for name in _NUMPY),
}
_SAFE_NODES = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def parse(formula: str) -> Any:
    example = 'Write it as "claims ~ age_band + area", or "claims ~ 1" for no rating factors.'
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text. {example}")
    try:
        parsed = formulaic.Formula(formula)
    except Exception as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"Cannot read the formula {formula!r}: {reason} {example}") from None
    sides = (getattr(parsed, side, None) for side in ("lhs", "rhs"))
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        hint = " Name the risk with risk=, not with '|'." if "|" in formula else ""
        raise DataError(f"The formula {formula!r} needs one response and one '~'. {example}{hint}")
    if len(parsed.lhs) != 1 or len(parsed.lhs[0].factors) != 1:
        raise DataError(
            f"The formula {formula!r} needs exactly one response. Write a ratio as I(loss / "
            "payroll)."
        )
    return parsed


def _syntax(factor: Any) -> tuple[ast.AST, dict[str, str]]:
    """A factor's Python syntax, with `quoted names` replaced by plain ones."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[name := f"quoted{len(quoted)}_"] = match[1]
        return name

    text = re.sub(r"""'[^']*'|"[^"]*"|`([^`]*)`""", alias, factor.expr)
    try:
        return ast.parse(text.strip(), mode="eval"), quoted
    except SyntaxError:
        raise DataError(f"Cannot read {factor.expr!r} in the formula.") from None


def names_in(factor: Any, columns: Iterable[Any] = ()) -> list[str]:
    """The columns, or the user's own functions and constants, that a factor refers to."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    tree, quoted = _syntax(factor)
    nodes = list(ast.walk(tree))
    called = {id(n.func) for n in nodes if isinstance(n, ast.Call)}
    local = {n.arg for n in nodes if isinstance(n, ast.arg)} | set(dir(builtins))
    found = []
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
            found.append(str(getattr(node.args[0], "value", "")))
        elif isinstance(node, ast.Name):
            known = node.id in TRANSFORMS or node.id in local
            if not known or (node.id in columns and id(node) not in called):
                found.append(quoted.get(node.id, node.id))
    return found


def factors_of(terms: Any) -> list[Any]:
    return list({f.expr: f for term in terms for f in term.factors}.values())


def level_column(factor: Any) -> str | None:
    """The column whose values are the factor's levels: `area` or `C(area, ...)`."""
    if factor.eval_method.value == "lookup":
        return factor.expr
    match = re.fullmatch(r"C\((?:`([^`]*)`|(\w+))\s*(,.*)?\)", factor.expr)
    return (match[1] or match[2]) if match else None


def user_context(parsed: Any, columns: Iterable[Any], scope: Mapping[str, Any]) -> dict[str, Any]:
    """The functions and constants that a formula borrows from the code that wrote it."""
    return {
        name: copy.deepcopy(scope[name])
        if isinstance(scope[name], list | dict | set)
        else scope[name]
        for factor in factors_of([*parsed.lhs, *parsed.rhs])
        if factor.eval_method.value == "python"
        for name in names_in(factor)
        # A stray array in a notebook must not stand in for a misspelt column.
        if name not in columns and name in scope and not getattr(scope[name], "ndim", 0)
    }


def unsafe_part(formula: str, columns: Iterable[Any]) -> str | None:
    """The first factor that is more than columns, arithmetic and listed functions, if any."""

    def safe(node: ast.AST, quoted: dict[str, str]) -> bool:
        if isinstance(node, ast.Name):
            return quoted.get(node.id, node.id) in columns or node.id in _SAFE_FUNCTIONS
        if isinstance(node, ast.Attribute):
            return ast.unparse(node) in _SAFE_FUNCTIONS
        if isinstance(node, ast.Call):
            parts: list[ast.AST] = [*node.args, *node.keywords]
            return ast.unparse(node.func) in _SAFE_FUNCTIONS and all(safe(p, quoted) for p in parts)
        return isinstance(node, _SAFE_NODES) and all(
            safe(child, quoted) for child in ast.iter_child_nodes(node)
        )

    parsed = parse(formula)
    for factor in factors_of([*parsed.lhs, *parsed.rhs]):
        if factor.eval_method.value != "python":
            continue
        # Quotes that two readers could pair differently would hide code from this check.
        tangled = "\\" in factor.expr or ("`" in factor.expr and re.search("['\"#]", factor.expr))
        if tangled or not safe(*_syntax(factor)):
            return factor.expr
    return None
