"""The text of a formula, read into a response, terms and groups."""

import ast
import re
from dataclasses import dataclass

from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import OrderedSet, Token

from bayescred.data import checks
from bayescred.data.formula import algebra
from bayescred.data.formula.calls import Call, factor_or_call
from bayescred.data.formula.factors import Factor
from bayescred.data.formula.groups import Piece, WrittenGroup, group_terms, is_bar
from bayescred.data.formula.syntax import QUOTED, Names, dotted, shown, unquoted_header, written
from bayescred.errors import DataError, LimitError

MAX_LENGTH = 100_000  # characters: room for a thousand long headers
MAX_PIECES = 5_000  # names, operators and brackets
# Formulaic sets no limits, so its formulas get room for lists of postcodes and long interactions.
_PLAIN_LENGTH, _PLAIN_PIECES = 1_000_000, 10_000

_EXAMPLE = 'Write it as "claims ~ age_band + area", or "claims ~ 1" for no rating factors.'
_MASK = re.compile("\ue000([0-9]+)\ue001")  # private-use characters, which no header holds
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")


@dataclass(frozen=True)
class FixedTerm:
    """A product of factors and of any plain numbers. The intercept is the number 1 alone."""

    parts: tuple[Factor | str, ...]

    @property
    def factors(self) -> list[Factor]:
        return [part for part in self.parts if isinstance(part, Factor)]

    @property
    def name(self) -> str:
        return ":".join(map(_label, self.parts))


@dataclass(frozen=True)
class Reading:
    response: Factor
    terms: list[FixedTerm]
    groups: list[WrittenGroup]
    calls: list[Call]
    idle: list[FixedTerm]  # multiplied by themselves, which changes nothing


def _label(part: Factor | str) -> str:
    if isinstance(part, str):
        return part
    return f"`{part.text}`" if part.tree is None and ":" in part.text else part.text


def read(text: str, names: Names) -> Reading:
    if not isinstance(text, str):
        raise DataError(f"The formula must be text. {_EXAMPLE}")
    _refuse_size(len(text), _PLAIN_LENGTH if names.plain else MAX_LENGTH, "characters")
    try:
        pieces = _pieces(text, names)
        if not names.plain:
            pieces = _with_powers(pieces, names)
        return _expanded(text, pieces, names)
    except DataError:
        raise
    except RecursionError:
        raise LimitError("The formula is nested too deeply. Compute it as a column.") from None
    except Exception as error:
        reason = (str(error) or type(error).__name__).splitlines()[0][:300]
        raise _unreadable(text, names, reason) from None


def _refuse_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise LimitError(
            f"The formula has {size:,} {unit}; the limit is {limit:,}. Compute its longest parts "
            "as columns of the table."
        )


def _unreadable(text: str, names: Names, reason: str) -> DataError:
    remedy = _EXAMPLE
    if "Missing operator" in reason:
        reason = "Two names have no operator between them."
        remedy = "Join terms with +, and put a name with spaces in backticks: `sum insured`."
    elif re.search("[Nn]umer|number|Unknown operator", reason):
        reason = re.sub(r" \(tip.*", "", reason)
        remedy = "Put arithmetic and comparisons inside I(), as in I(age / 10) or I(age < 25)."
    # Formulaic saw made-up names.
    reason = re.sub(r"`?\b(factor|group|call)_[0-9]+_`?", "a term", reason)
    remedy = unquoted_header(text, names) or remedy
    return DataError(f"Cannot read the formula {shown(text)}: {reason} {remedy}")


def _pieces(text: str, names: Names) -> list[Piece]:
    hidden: list[str] = []

    def mask(match: re.Match[str]) -> str:
        """Formulaic's tokenizer would count the brackets in Treatment('(18, 25]')."""
        if names.plain or not (match["name"] or match["string"]):
            return match[0]
        hidden.append(match[0][1:-1])
        return f"{match[0][0]}\ue000{len(hidden) - 1}\ue001{match[0][-1]}"

    tokens = list(tokenize(QUOTED.sub(mask, text)))
    most = _PLAIN_PIECES if names.plain else MAX_PIECES
    _refuse_size(len(tokens), most, "names and operators")
    pieces: list[Piece] = []
    for token in tokens:
        word = (
            _MASK.sub(lambda match: hidden[int(match[1])], token.token) if hidden else token.token
        )
        if token.kind is Token.Kind.PYTHON:
            pieces.append(_code(word, text, names))
        elif token.kind is Token.Kind.NAME:
            pieces.append(Factor.of_column(word))
        elif word == ".":
            columns = [written(c) for c in names.columns if isinstance(c, str)]
            raise DataError(
                "In a formula, '.' would rate on every column, the risk's label and the exposure "
                "too. Name the rating factors, joined by +"
                + (f", from among {checks.listing(columns, 20)}." if columns else ".")
            )
        elif token.kind is Token.Kind.VALUE and not _NUMBER.fullmatch(word):
            raise DataError(
                f"The formula has {shown(word)}, which is no term. Put a column's name in "
                "backticks, not in quotes: `sum insured`."
            )
        elif token.kind is Token.Kind.OPERATOR and word != "in" and re.search(r"[\w`'\"{(%]", word):
            raise ValueError(f"Unknown operator {shown(word)}.")
        else:
            pieces.append("%in%" if word == "in" else word)
    return pieces


def _code(source: str, text: str, names: Names) -> Factor | Call:
    try:
        return factor_or_call(source, names)
    except DataError:
        if remedy := unquoted_header(text, names):
            raise DataError(f"Cannot read the formula {shown(text)}. {remedy}") from None
        raise


def _with_powers(pieces: list[Piece], names: Names) -> list[Piece]:
    """`age**2` as I(age**2). As an interaction of age with itself, it would vanish."""
    out: list[Piece] = []
    for piece in pieces:
        out.append(piece)
        match out[-3:]:
            case [Factor() as base, "**" | "^", str() as power] if _NUMBER.fullmatch(power):
                tree = base.tree or ast.Name(written(base.text), ast.Load())
                has_levels = isinstance(tree, ast.Call) and dotted(tree.func) == "C"
                if power != "1" and not has_levels:
                    exponent = ast.Constant(int(power) if power.isdecimal() else float(power))
                    raised = ast.BinOp(tree, ast.Pow(), exponent)
                    call = ast.Call(ast.Name("I", ast.Load()), [raised], [])
                    out[-3:] = [Factor.of_tree(call, names)]
    return out


def _without_groups(pieces: list[Piece]) -> tuple[list[Piece], dict[str, list[WrittenGroup]]]:
    """The pieces with a made-up name for each (1 | group), and what each name stands for."""
    out: list[Piece] = []
    opened: list[int] = []
    groups: dict[str, list[WrittenGroup]] = {}
    for piece in pieces:
        out.append(piece)
        if piece == "(":
            opened.append(len(out) - 1)
        elif piece == ")" and opened:
            start = opened.pop()
            if any(map(is_bar, out[start:])):
                name = f"group_{len(groups)}_"
                groups[name] = group_terms(out[start + 1 : -1])
                out[start:] = [name]
    return out, groups


def _expanded(text: str, pieces: list[Piece], names: Names) -> Reading:
    pieces, groups = _without_groups(pieces)
    stand_ins: dict[str, str] = {}
    factors: dict[str, Factor] = {}
    calls: dict[str, Call] = {}
    words = []
    for piece in pieces:
        if isinstance(piece, Factor):
            word = stand_ins.setdefault(piece.text, f"factor_{len(stand_ins)}_")
            factors.setdefault(word, piece)
        elif isinstance(piece, Call):
            word = f"call_{len(calls)}_"
            calls[word] = piece
        else:
            word = piece
        words.append(word)
    sides, idle = algebra.expand(" ".join(words), names.plain)
    left, right = (getattr(sides, side, None) for side in ("lhs", "rhs"))
    if not (isinstance(left, OrderedSet) and isinstance(right, OrderedSet)):
        hint = " Name the risk with risk=, not with '|'." if "|" in text else ""
        raise DataError(
            f"The formula {shown(text)} needs one response and one '~'. {_EXAMPLE}{hint}"
        )

    def restored(terms: OrderedSet | list) -> list[FixedTerm]:
        ordered = sorted(terms, key=lambda term: term.degree)
        return [FixedTerm(tuple(factors.get(f.expr, f.expr) for f in t.factors)) for t in ordered]

    responses = [part for term in restored(left) for part in term.parts]
    if len(responses) != 1 or not isinstance(responses[0], Factor):
        remedy = unquoted_header(text, names) or "Write a ratio as I(loss / payroll)."
        raise DataError(f"The formula {shown(text)} needs exactly one response. {remedy}")
    terms = restored(right)
    grouped = [term for term in terms if any(part in groups for part in term.parts)]
    if len(grouped) != len(groups) or any(len(term.parts) > 1 for term in grouped):
        raise DataError(
            f"In the formula {shown(text)}, a group can only be added, as in area + (1 | broker). "
            "For combinations, write (1 | area:broker)."
        )
    distinct: dict[frozenset[str], WrittenGroup] = {}
    for group in (group for declared in groups.values() for group in declared):
        distinct.setdefault(frozenset(group.columns), group)
    alone = {term.parts[0] for term in terms if len(term.parts) == 1}
    crossed = {part for term in terms if len(term.parts) > 1 for part in term.parts}
    for word in (word for word in calls if word in crossed or word not in alone):
        raise DataError(
            f"In the formula {shown(text)}, {calls[word].text} can only be added to the other "
            "terms, with +."
        )
    same: dict[tuple[type, frozenset[str]], Call] = {}
    for call in calls.values():
        if (twin := same.setdefault((call.kind, frozenset(call.written.inputs)), call)) is not call:
            raise DataError(f"In the formula, {call.text} repeats {twin.text}. Keep one of them.")
    terms = [term for term in terms if term not in grouped and term.parts[0] not in calls]
    numbers = {part for term in terms for part in term.parts if isinstance(part, str)}
    for clash in numbers & {factor.text for term in terms for factor in term.factors}:
        raise DataError(
            f"The formula has {clash} as both a number and a column. Write Q('{clash}')."
        )
    return Reading(
        responses[0], terms, list(distinct.values()), list(calls.values()), restored(idle)
    )
