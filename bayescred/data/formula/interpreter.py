"""Evaluates a factor's tree. It knows the listed operations, and can do nothing else."""

import ast
import inspect
from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayescred.data.formula import operators
from bayescred.data.formula.functions import BASES, CONTRASTS, ELEMENTWISE, FUNCTIONS, SCALINGS
from bayescred.data.formula.sizes import Budget, broadcast, extent, refuse_width, too_large
from bayescred.data.formula.syntax import dotted, name_of, text_of

# What each transform learnt from the fitted rows (centres, knots), by the text of its call.
type Learnt = dict[str, dict[Any, Any]]

# These pick among their arguments, so they may be given labels and flags.
_CHOOSING = {"np.where", "np.isin", "np.maximum", "np.minimum", "np.clip", "np.digitize"}
_NUMBER_TYPES = ("float", "float32", "float64", "f4", "f8", "d", "int", "int32", "int64", "bool")
_MAX_DECIMALS = 400  # past the range of a float


class Interpreter:
    """One evaluation of a formula's factors on one table. `plain` is the reading rule
    `plain_formulaic`."""

    def __init__(self, table: pd.DataFrame, learnt: Learnt, plain: bool) -> None:
        self.table, self.learnt, self.plain = table, learnt, plain
        self.budget = Budget(len(table))
        self.declared_levels = 0  # the most that the arguments of a C() have asked for

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name() if name_of(node) in self.table:
                return self.table[name_of(node)]
            case ast.Name() | ast.Attribute() if dotted(node) in FUNCTIONS:
                return FUNCTIONS[str(dotted(node))]
            case ast.List():
                return self._values(node.elts)
            case ast.Tuple():
                return tuple(self._values(node.elts))
            case ast.UnaryOp():
                return self._apply(node.op, self.value(node.operand))
            case ast.BinOp():
                return self._apply(node.op, self.value(node.left), self.value(node.right))
            case ast.Compare():
                return self._compare(node)
            case ast.Call() if dotted(node.func) in FUNCTIONS:
                given = self._values([*node.args, *(k.value for k in node.keywords)], False)
                options = {str(k.arg): v for k, v in zip(node.keywords, given[len(node.args) :])}
                name = str(dotted(node.func))
                if name in BASES or name in SCALINGS:
                    state = self.learnt.setdefault(text_of(node), {})
                    return self.transform(name, given[: len(node.args)], options, state)
                return self.call(name, given[: len(node.args)], options)
        raise ValueError(f"{text_of(node)} is not a column or a listed function.")

    def _values(self, nodes: list[ast.expr], as_array: bool = True) -> list[Any]:
        values, cells = [], 0
        for node in nodes:
            values.append(self.value(node))
            cells += extent(values[-1]).cells
            self.budget.fit(cells)
        if as_array:  # in which every entry is as large as the largest
            self.budget.allocate(extent(values).cells)
        return values

    def _apply(self, operator: ast.AST, *operands: object) -> Any:
        return operators.apply(type(operator), list(operands), self.budget, self.plain)

    def _compare(self, node: ast.Compare) -> Any:
        sides = self._values([node.left, *node.comparators], False)
        result: Any = True
        for operator, left, right in zip(node.ops, sides, sides[1:]):
            step = self._apply(operator, left, right)
            result = step if result is True else self._apply(ast.BitAnd(), result, step)
        return result

    def call(self, name: str, given: list[Any], options: dict[str, Any]) -> Any:
        """A listed function that learns nothing from the rows."""
        if name == "Q":
            (column,) = given
            return self.table[str(column)]
        if name == "C":
            return self._levels(*given, **options)
        if name in CONTRASTS or name == "I":
            return FUNCTIONS[name](*given, **options)
        return self._elementwise(name, given, options)

    def _levels(self, data: Any, contrasts: Any = None, **options: Any) -> Any:
        levels = options.get("levels")
        sizes = [len(levels) if isinstance(levels, Sized) else 0, *extent(contrasts).shape]
        refuse_width(max(sizes) - 1, "C()", "Give it fewer levels.")
        self.declared_levels = max(self.declared_levels, *sizes)
        return FUNCTIONS["C"](data, contrasts, **options)

    def _elementwise(self, name: str, given: list[Any], options: dict[str, Any]) -> Any:
        function = TRANSFORMS[name] if self.plain and name == "exp10" else ELEMENTWISE[name]
        given = [operators.as_float(value) for value in given]
        if not self.plain:
            if name == "log" and len(given) + ("base" in options) == 2:
                base = options["base"] if "base" in options else given[1]
                logs = [self._elementwise(name, [value], {}) for value in (given[0], base)]
                return self._apply(ast.Div(), *logs)
            # NumPy would take one more argument as the place to write its result.
            if len(given) > getattr(function, "nin", 3) or "out" in options:
                raise TypeError(f"{name}() has too many arguments. Nest the calls.")
            if "where" in options:
                raise TypeError("where= leaves the other rows undefined. Use np.where(...).")
            if name not in _CHOOSING and name not in ("abs", "np.abs"):
                given = [operators.counted(value) for value in given]
        if "signature" in options or options.get("dtype", "float") not in _NUMBER_TYPES:
            raise TypeError(f"{name}() can only give numbers.")
        settings = ("dtype", "casting", "order", "kind")
        values = [*given, *(value for key, value in options.items() if key not in settings)]
        if name in ("np.isin", "np.digitize") and len(values) > 1:
            if options.get("kind") == "table":
                raise too_large("asks np.isin for a table of every integer in a range")
            largest = sorted(values, key=lambda value: extent(value).cells)[-2:]
            self.budget.spend(operators.membership_cost(*largest))
            return function(*given, **options)
        result = broadcast(values)
        if name not in _CHOOSING and not result.numeric:
            raise TypeError(f"{name}() needs numbers, and this is text or a label.")
        decimals = options.get("decimals", given[1] if len(given) > 1 else 0)
        if name == "np.round" and abs(decimals) > _MAX_DECIMALS:
            raise too_large(f"rounds to more than {_MAX_DECIMALS} decimals")
        self.budget.allocate(result.cells)
        return function(*given, **options)

    def transform(
        self, name: str, given: list[Any], options: dict[str, Any], state: dict[str, Any]
    ) -> Any:
        """A listed function that keeps what it learns in `state`."""
        if not given or any(key.startswith("_") for key in options):
            raise TypeError(f"{name}() takes a column, and then its options.")
        data = extent(given[0])
        if name in SCALINGS:
            self.budget.allocate(_with_settings(given[0], [*given[1:], *options.values()]))
        else:
            asked = inspect.signature(BASES[name]).bind(*given, **options).arguments
            if name == "poly" and asked.get("raw") and not data.numeric:
                raise TypeError("poly() needs numbers, and this is text or a label.")
            degree = abs(int(asked.get("degree", {"poly": 1, "bs": 3}.get(name, 0))))
            knots = extent(asked["knots"]).cells if asked.get("knots") is not None else 0
            knots = max(knots, len(state.get("knots", ())) - 2 * (degree + 1))  # a file's own
            width = max(abs(int(asked.get("df") or 0)), knots + degree, 1)
            refuse_width(width, f"{name}()", "Lower its degree, df or number of knots.")
            refuse_width(max(extent(asked.get("constraints")).shape, default=0), name, "")
            bounds = [asked.get("lower_bound"), asked.get("upper_bound")]
            self.budget.fit(_with_settings(given[0], bounds) * width)
            passes = degree + 1 if name == "bs" else 2
            self.budget.spend(
                max(data.cells, _columns(given[0]) * 1_000) * (width + degree) * passes
            )
        return FUNCTIONS[name](*given, **options, _state=state)


def _with_settings(data: object, settings: list[object]) -> int:
    """The size of a transform's result if its settings are themselves arrays."""
    if isinstance(data, dict):
        return extent(data).cells * broadcast([v for v in settings if extent(v).shape]).cells
    return broadcast([data, *(v for v in settings if extent(v).shape)]).cells


def _columns(value: object) -> int:
    """A transform visits each column of a spline in turn."""
    return sum(map(_columns, value.values())) if isinstance(value, dict) else 1


def width(value: object) -> int:
    """The design columns of a numeric value."""
    return _columns(value) if isinstance(value, dict) else int(np.prod(extent(value).shape[1:]))
