"""One factor of a formula: a column, or an expression that is parsed once."""

import ast
import builtins
from dataclasses import dataclass

from formulaic.transforms import TRANSFORMS

from bayescred.data.formula import syntax
from bayescred.data.formula.functions import BASES, CONTRASTS, FUNCTIONS, SCALINGS
from bayescred.data.formula.syntax import Names, dotted, name_of

_PLAIN_NODES = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Load, ast.Name),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


@dataclass(frozen=True, eq=False)
class Factor:
    """`text` starts the names of its design columns. `tree` is None for a column as it stands."""

    text: str
    tree: ast.expr | None
    columns: tuple[str, ...]
    borrowed: tuple[str, ...] = ()  # the user's own functions and constants
    savable: bool = True  # whether the interpreter can evaluate it

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        return cls(name, None, (name,))

    @classmethod
    def of_tree(cls, tree: ast.expr, names: Names) -> "Factor":
        listed = _is_listed(tree)
        read = _names_read(tree, names, listed)
        scope = names.scope or {}
        borrowed = [
            name
            for name in read
            # A stray array in a notebook must not stand in for a misspelt column.
            if name not in names.columns and name in scope and not getattr(scope[name], "ndim", 0)
        ]
        columns = [name for name in read if name not in borrowed]
        savable = listed and all(name in columns or name in FUNCTIONS for name in _values(tree))
        return cls(syntax.text_of(tree), tree, tuple(columns), tuple(borrowed), savable)

    @property
    def level_column(self) -> str | None:
        """The column whose values would be the factor's levels: `area` or `C(area, ...)`."""
        if self.tree is None:
            return self.text
        if isinstance(self.tree, ast.Call) and dotted(self.tree.func) == "C" and self.tree.args:
            first = self.tree.args[0]
            return name_of(first) if isinstance(first, ast.Name) else None
        return None


def subject(factor: Factor) -> str:
    """The text of what a factor is the levels or a spline of, or else its own."""
    tree = factor.tree
    if isinstance(tree, ast.Call) and dotted(tree.func) in ("C", *BASES, *SCALINGS) and tree.args:
        first = tree.args[0]
        return name_of(first) if isinstance(first, ast.Name) else syntax.text_of(first)
    return factor.text


def quoted_column(node: ast.AST) -> str | None:
    """The column of Q('name')."""
    if isinstance(node, ast.Call) and dotted(node.func) == "Q" and node.args:
        return str(getattr(node.args[0], "value", ""))
    return None


def _is_listed(tree: ast.expr) -> bool:
    """Whether the tree is no more than names, constants, operators and the listed functions."""
    waiting: list[ast.AST] = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Call):
            if dotted(node.func) not in FUNCTIONS or any(not k.arg for k in node.keywords):
                return False
            waiting += [*node.args, *(option.value for option in node.keywords)]
        elif isinstance(node, ast.Attribute):
            if dotted(node) not in FUNCTIONS:
                return False
        elif isinstance(node, _PLAIN_NODES):
            waiting += ast.iter_child_nodes(node)
        else:
            return False
    return True


def _function_names(tree: ast.expr) -> set[ast.AST]:
    """The nodes that spell a function: `log` in log(x), and `np` in np.log(x)."""
    nodes = list(ast.walk(tree))
    called: set[ast.AST] = {node.func for node in nodes if isinstance(node, ast.Call)}
    return called | {
        n.value for n in nodes if isinstance(n, ast.Attribute) and dotted(n) in FUNCTIONS
    }


def _values(tree: ast.expr) -> list[str]:
    functions = _function_names(tree)
    return [name_of(n) for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in functions]


def _names_read(tree: ast.expr, names: Names, listed: bool) -> list[str]:
    """The columns, or the user's own functions and constants, that a tree refers to."""
    nodes, functions = list(ast.walk(tree)), _function_names(tree)
    known = {*TRANSFORMS, *dir(builtins), *(n.arg for n in nodes if isinstance(n, ast.arg))}
    known |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    found = []
    for node in nodes:
        if (column := quoted_column(node)) is not None:
            found.append(column)
        elif isinstance(node, ast.Name):
            name = name_of(node)
            # With no table yet, as on the command line, the `type` of C(type) is a column.
            presumed = listed and not names.columns and name not in CONTRASTS
            presumed |= name != node.id and name not in TRANSFORMS  # it is in back-quotes
            is_column = (name in names.columns or presumed) and node not in functions
            if is_column or name not in known:
                found.append(name)
    return list(dict.fromkeys(found))
