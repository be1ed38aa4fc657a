"""Arithmetic in a formula: flags count as 0 and 1, and no result may outgrow its budget."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayescred.data.formula.sizes import (
    MAX_INTEGER_BITS,
    Budget,
    broadcast,
    extent,
    longest_text,
    too_large,
)

MAX_REPEATED = 100_000  # entries in a list or text that `*` makes

OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, items: item in items,
    ast.NotIn: lambda item, items: item not in items,
}
# NumPy adds flags as "or", and pandas negates one as "not". Their product is right as it is.
COUNTING = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd)
# On text, or on Python's unbounded integers, these can make a result of any size.
_GROWING = (ast.Mult, ast.Pow, ast.LShift, ast.Mod, ast.MatMult)
_SEQUENCES = (str, bytes, list, tuple)


def is_flag(value: object) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", None) == "b"


def counted(value: Any) -> Any:
    """A flag as 0 and 1, and anything else as it is."""
    if not is_flag(value):
        return value
    return value.astype("Int64" if isinstance(value.dtype, pd.BooleanDtype) else np.int64)


def as_float(value: object) -> object:
    """An integer too large for NumPy as a float, and anything else as it is."""
    return float(value) if isinstance(value, int) and not extent(value).numeric else value


def apply(kind: type[ast.AST], operands: list[Any], budget: Budget, plain: bool) -> Any:
    if not plain:
        if kind in COUNTING:
            operands = [counted(operand) for operand in operands]
        if kind is ast.BitXor and not any(map(is_flag, operands)):
            raise TypeError("Write a power with **, not with ^.")
        if kind in (ast.In, ast.NotIn) and extent(operands[0]).shape:
            budget.spend(membership_cost(*operands))
            return np.isin(operands[0], operands[1], invert=kind is ast.NotIn)
    if all(isinstance(operand, int) for operand in operands):
        _bound_integers(kind, operands)
    elif kind is ast.Mult and _is_repeat(operands):
        _bound_repeat(operands, budget)
    elif kind is ast.Add and all(isinstance(operand, _SEQUENCES) for operand in operands):
        budget.allocate(sum(extent(operand).cells for operand in operands))
    elif kind in (ast.In, ast.NotIn):
        budget.spend(extent(operands[0]).cells * extent(operands[1]).cells)
    else:
        if kind in _GROWING:
            operands = [as_float(operand) for operand in operands]
        budget.allocate(_cells(kind, operands))
    return OPERATORS[kind](*operands)


def membership_cost(values: object, among: object) -> int:
    """NumPy sorts numbers, but compares other labels pair by pair."""
    own, other = extent(values), extent(among)
    if own.numeric and other.numeric:
        return own.cells + other.cells
    return own.cells * (1 + other.cells // other.entry // 10)


def _cells(kind: type[ast.AST], operands: list[object]) -> int:
    result = broadcast(operands)
    if kind in _GROWING and not result.numeric:
        raise TypeError("Arithmetic needs numbers, and this is text or a label.")
    if kind is ast.MatMult:
        left, right = (extent(operand) for operand in operands)
        return left.cells * (right.cells // max(right.shape[-2:][0], 1) if right.shape else 1)
    if kind is ast.Add and not result.numeric:
        return result.cells // result.entry * sum(map(longest_text, operands))
    return result.cells


def _bound_integers(kind: type[ast.AST], operands: list[int]) -> None:
    bits: float = sum(operand.bit_length() for operand in operands) if kind is ast.Mult else 0
    if kind is ast.Pow and abs(operands[0]) > 1:
        bits = math.log2(abs(operands[0])) * min(max(operands[1], 0), 2 * MAX_INTEGER_BITS)
    elif kind is ast.LShift:
        bits = operands[0].bit_length() + operands[1]
    if bits > MAX_INTEGER_BITS:
        raise too_large("holds a number too large to compute")


def _is_repeat(operands: list[object]) -> bool:
    has_sequence = any(isinstance(operand, _SEQUENCES) for operand in operands)
    return has_sequence and any(isinstance(operand, int | np.integer) for operand in operands)


def _bound_repeat(operands: list[Any], budget: Budget) -> None:
    sequence, times = operands if isinstance(operands[0], _SEQUENCES) else operands[::-1]
    cells = extent(sequence).cells * max(int(times), 0)
    if cells > MAX_REPEATED:
        raise too_large(f"repeats a list or text to more than {MAX_REPEATED:,} entries")
    budget.spend(100 * cells)  # Python walks a list far more slowly than NumPy does an array
