"""Spellings from R. Those with one reading are translated, and the rest get their remedy."""

import ast

from bayescred.data.formula.functions import FUNCTIONS
from bayescred.data.formula.syntax import Names, dotted, text_of
from bayescred.errors import DataError

_RENAMED = {
    **dict.fromkeys(["factor", "as_factor", "as_character"], "C"),
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "ceiling": "np.ceil",
    **{name: f"np.{name}" for name in ["sqrt", "floor", "sign", "log1p", "expm1", "sin", "cos"]},
    "tanh": "np.tanh",
}
_NUMBER = "Write the column alone if it holds numbers, or convert it with pandas.to_numeric."
_REMEDIES = {
    "ns": "A natural spline is cr({x}, df=4, constraints='center').",
    "lo": "A smooth curve is s({x}).",
    **dict.fromkeys(["te", "t2"], "Write its parts: s(a) + s(b) + ti(a, b)."),
    "cut": "For bands, write C(np.digitize({x}, [25, 40, 60])), or add a column with pandas.cut.",
    "cbind": "A formula has one response. Name the volume with exposure= or weight=.",
    "interaction": "Write an interaction as a:b.",
    "ordered": "Write C({x}), or C({x}, contr.poly) for polynomial contrasts.",
    "as_ordered": "Write C({x}), or C({x}, contr.poly) for polynomial contrasts.",
    **dict.fromkeys(["as_numeric", "as_integer", "as_double"], _NUMBER),
    "as_logical": "Write a comparison, such as I({x} != 0).",
    "weights": "Name the column of weights with weight=, not in the formula.",
    "ln": "The natural logarithm is log({x}).",
    "c": "For membership of a list, write I(area %in% c('north', 'east')).",
}


def translated(tree: ast.expr, source: str, names: Names) -> ast.expr:
    if isinstance(tree, ast.Call) and dotted(tree.func) == "c" and not names.is_own_function("c"):
        raise DataError(f"{text_of(tree)} cannot be a term of the formula. {_REMEDIES['c']}")
    return _Translator(names, membership="%in%" in source).visit(tree)


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.parse(function, mode="eval").body, list(arguments), [])


class _Translator(ast.NodeTransformer):
    def __init__(self, names: Names, membership: bool) -> None:
        self.names, self.membership = names, membership
        self.called: set[ast.AST] = set()

    def visit_Name(self, node: ast.Name) -> ast.expr:
        truth = {"TRUE": True, "T": True, "FALSE": False, "F": False}.get(node.id)
        # T and F may be misnamed columns, so they count only as options: see visit_keyword.
        if truth is None or len(node.id) == 1 or self.names.is_taken(node.id):
            return node
        return ast.Constant(truth)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        name = dotted(node.value)
        if name in ("T", "F") and not self.names.is_taken(name):
            return ast.keyword(node.arg, ast.Constant(name == "T"))
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """R's headers have dots in them, as veh.age does."""
        name, columns = dotted(node), self.names.columns
        if name is None or name in FUNCTIONS:
            return self.generic_visit(node)
        owner = name.split(".")[0]
        may_be = not columns and owner not in ("np", "contr") and not self.names.is_taken(owner)
        if node not in self.called and (name in columns or may_be):
            return ast.Name(name, ast.Load())
        return self.generic_visit(node) if columns else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        if self.membership and isinstance(node.op, ast.MatMult):  # how %in% was parsed
            return _call("np.isin", node.left, node.right)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.called.add(node.func)
        self.generic_visit(node)
        name = dotted(node.func) or ""
        if self.names.is_own_function(name):
            return node
        if name == "c" and not node.keywords:
            return ast.List(node.args, ast.Load())
        if name in _RENAMED:
            node.func = _call(_RENAMED[name]).func
            if _RENAMED[name] == "C" and len(node.args) == 2:  # R's second argument is the levels
                node.keywords.insert(0, ast.keyword("levels", node.args.pop()))
        elif name == "relevel":
            return _releveled(node)
        elif name == "offset":
            raise DataError(_offset_remedy(node))
        elif name in _REMEDIES:
            remedy = _REMEDIES[name].format(x=text_of(node.args[0]) if node.args else "x")
            raise DataError(f"A formula has no function {name.replace('_', '.')}(). {remedy}")
        return node


def _releveled(node: ast.Call) -> ast.Call:
    given = [*node.args, *(option.value for option in node.keywords if option.arg == "ref")]
    if len(given) != 2:
        raise DataError("Choose a base level in the formula with C(area, contr.treatment('city')).")
    factor, base = given
    if not (isinstance(factor, ast.Call) and dotted(factor.func) == "C"):
        factor = _call("C", factor)
    factor.args.append(_call("contr.treatment", base))
    return factor


def _offset_remedy(node: ast.Call) -> str:
    inside = node.args[0] if node.args else node
    column = "..."
    if isinstance(inside, ast.Call) and dotted(inside.func) in ("log", "np.log") and inside.args:
        column = dotted(inside.args[0]) or column
    return (
        "Offsets are named with exposure= and manual_rate=, not in the formula. Remove "
        f"{text_of(node)} and give exposure={column!r}, a column that is not logged."
    )
