"""What the left of a formula does to the amounts that it reads."""

import ast

from bayescred.data.formula.factors import Factor, quoted_column
from bayescred.data.formula.syntax import dotted, name_of

# These keep an amount in its own units: a capped loss is still money.
_SAME_UNITS = {
    *["I", "abs", "np.abs", "np.minimum", "np.maximum", "np.clip", "np.where"],
    *["np.round", "np.floor", "np.ceil"],
}
_SAME_UNIT_METHODS = {"clip", "abs", "round", "fillna", "astype", "where", "mask"}


def _reads(node: ast.AST, response: Factor) -> list[str]:
    found = (name_of(n) if isinstance(n, ast.Name) else quoted_column(n) for n in ast.walk(node))
    return [name for name in found if name in response.columns]


def _amounts(node: ast.Call) -> list[ast.expr] | None:
    """The arguments that a call passes on in their own units; None if it may bend them."""
    given = [*node.args, *(option.value for option in node.keywords)]
    if dotted(node.func) in _SAME_UNITS:
        return given[1:] if dotted(node.func) == "np.where" else given
    if isinstance(node.func, ast.Attribute) and node.func.attr in _SAME_UNIT_METHODS:
        return [node.func.value]
    return None


def is_linear(node: ast.expr | None, response: Factor) -> bool:
    if node is None or not _reads(node, response) or quoted_column(node) is not None:
        return True
    match node:
        case ast.Name():
            return True
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return is_linear(node.operand, response)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return is_linear(node.left, response) and is_linear(node.right, response)
        case ast.BinOp(op=ast.Mult()):
            # A comparison only picks rows, as in cost * (cost < 1e6).
            sides = [side for side in (node.left, node.right) if not isinstance(side, ast.Compare)]
            read = [set(_reads(side, response)) for side in sides]
            squared = len(read) == 2 and bool(read[0] & read[1])
            return bool(sides) and not squared and all(is_linear(s, response) for s in sides)
        case ast.BinOp(op=ast.Div()):
            above, below = (set(_reads(side, response)) for side in (node.left, node.right))
            return bool(above - below) and is_linear(node.left, response)
        case ast.Call() if (amounts := _amounts(node)) is not None:
            return all(is_linear(amount, response) for amount in amounts)
    return False


def outcomes(response: Factor) -> list[str]:
    """The response's columns less its divisors: in loss / payroll, payroll is known beforehand."""
    divisors = {
        name
        for node in (ast.walk(response.tree) if response.tree else ())
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)
        for name in _reads(node.right, response)
    }
    return [name for name in response.columns if name not in divisors] or list(response.columns)
