"""Group terms, written as lme4 writes them: (1 | postcode), (1 | a:b), (1 | region / district)."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass

from bayescred.data.formula.calls import Call
from bayescred.data.formula.factors import Factor
from bayescred.errors import DataError

# A formula is read as a list of pieces: factors, calls, and the text of numbers and operators.
type Piece = Factor | Call | str


@dataclass(frozen=True)
class WrittenGroup:
    """An effect for each combination of the labels in `columns`."""

    name: str
    columns: tuple[str, ...]


def group_terms(inside: Sequence[Piece]) -> list[WrittenGroup]:
    """The groups that one pair of brackets declares, from the pieces between them."""
    text = "(" + " ".join(p if isinstance(p, str) else p.text for p in inside) + ")"
    bar = next(i for i, piece in enumerate(inside) if is_bar(piece))
    if list(inside[:bar]) != ["1"]:
        raise DataError(
            f"The formula has {text}, but a group takes no random slopes: write (1 | group). For "
            "slopes that vary by risk, name risk= and use hachemeister(book, random=...)."
        )
    pieces = inside[bar + 1 :]
    columns = [_column(piece) for piece in pieces[::2]]
    joins = [*pieces[1::2], "/"]
    if len(columns) != len(joins) or None in columns or any(j not in (":", "/") for j in joins):
        raise DataError(
            f"Cannot read the group {text} in the formula. Write (1 | a) for one column, "
            "(1 | a:b) for combinations, (1 | a / b) for b within a, or (1 | a) + (1 | b)."
        )
    groups = []
    for count, join in enumerate(joins, 1):
        if join == "/":
            own = tuple(dict.fromkeys(filter(None, columns[:count])))
            groups.append(WrittenGroup(":".join(own), own))
    return groups


def is_bar(piece: Piece) -> bool:
    return piece in ("|", "||")


def _column(piece: Piece) -> str | None:
    if not isinstance(piece, Factor):
        return None
    if isinstance(piece.tree, ast.Call) and len(piece.tree.args) + len(piece.tree.keywords) > 1:
        return None
    return piece.level_column
