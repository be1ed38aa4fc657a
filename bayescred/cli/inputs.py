"""Files named on the command line, read with the columns and types that the job needs."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayescred.data.book import ROLES, Book
from bayescred.data.formula import Formula
from bayescred.data.joining import join_claims
from bayescred.data.origin import inherit
from bayescred.data.portfolio import (
    Portfolio,
    book_of,
    portfolio_of,
)
from bayescred.data.reading import read_table
from bayescred.data.reading.request import NoSuchSheet
from bayescred.errors import DataError
from bayescred.results.core import fitted_of
from bayescred.results.result import Result

_READING = [
    "decimal",
    "thousands",
    "dayfirst",
    "encoding",
    "separator",
    "header_row",
    "sheet",
    "levels",
    "totals",
    "na",
    "dash",
    "notes",
    "units_row",
    "row_names",
    "size_limit",
]


# The options of join_claims whose flags have the same names.
_JOINING = ["amount", "cap", "claim_id", "start", "end", "valuation", "end_inclusive"]
_JOINING += ["orphans", "after_valuation", "overlaps", "nil", "negative", "since", "prorate"]
_WITH_CLAIMS = ["claims_sheet", "on", "claim_date", *_JOINING]
_PORTFOLIO = ["period_length", "period_start", "period_dates", "period_format"]
_PORTFOLIO += ["exposure_unit", "repeated_rows", "cover_end"]
# What describes the book beyond its formula and roles, and so has no place beside a saved fit.
BOOK_OPTIONS = ["claims", *_WITH_CLAIMS, *_PORTFOLIO]


class _File(NamedTuple):
    path: str
    sheet: str | None
    borrowed: bool = False  # whether the sheet was named for another file, so this may lack it


def _beside(args: Namespace, name: str) -> _File:
    """The file that --claims, --renewals or --history names. Without a sheet of its own it takes
    --sheet, unless that would be the very table that FILE is."""
    path, sheet = getattr(args, name), getattr(args, f"{name}_sheet")
    main = getattr(args, "file", None)
    if sheet or (main and name == "claims" and Path(path).resolve() == Path(main).resolve()):
        return _File(path, sheet)
    return _File(path, args.sheet, borrowed=bool(args.sheet))


def _read(args: Namespace, file: _File, **wanted: Sequence[str | None]) -> pd.DataFrame:
    options = {name: getattr(args, name) for name in _READING}
    options["sheet"] = file.sheet
    names: dict[str, Any] = {
        key: list(dict.fromkeys(filter(None, value))) for key, value in wanted.items()
    }
    try:
        frame = read_table(file.path, **names, **options)
    except DataError as error:
        if isinstance(error, NoSuchSheet) and file.borrowed:
            return _read(args, _File(file.path, None), **wanted)
        raise type(error)(f"{error} This is about the file {file.path!r}.") from None
    return inherit(frame.set_axis(frame.index + 1), frame)


def book(args: Namespace) -> Portfolio:
    if not (args.file and args.formula):
        raise ValueError(
            'Give a FILE and --formula, such as --formula "claims ~ area"; or --load a fit.'
        )
    parsed, roles = Formula(args.formula), {role: getattr(args, role) for role in ROLES}
    numbers = [*parsed.response_columns, *(roles[role] for role in ROLES[2:])]
    cells = getattr(args, "cell", None) or ()
    columns = [
        *numbers,
        *parsed.variables,
        *parsed.term_columns,
        args.risk,
        args.period,
        args.cover_end,
        *cells,
    ]
    codes = [c for c in _codes(parsed, cells) if c not in (*numbers, args.period)]
    options = {name: getattr(args, name) for name in _PORTFOLIO if getattr(args, name) is not None}
    if args.claims:
        frame, options = _joined(args, columns, numbers, codes, options)
        counted = parsed.response_columns == ["claims"]
        if args.start and not (args.exposure or args.weight) and counted:
            roles["exposure"] = "exposure"
    else:
        for name in _WITH_CLAIMS:
            if getattr(args, name) is not None:
                raise ValueError(f"--{name.replace('_', '-')}: only with --claims FILE.")
        file, text = _File(args.file, args.sheet), [args.risk, *args.text]
        frame = _read(args, file, columns=columns, numbers=numbers, text=text, codes=codes)
    return portfolio_of(Book.of(frame, args.formula, roles, {}, options))


def _codes(formula: Formula, cells: Sequence[str]) -> list[str]:
    """The columns that serve only as labels: groups, cells, and those written C(column)."""
    factors = [factor for term in formula.terms for factor in term.factors]
    wrapped = [f.level_column for f in factors if f.tree and f.level_column]
    as_numbers = {c for f in factors if not (f.tree and f.level_column) for c in f.columns}
    arguments = [own for call in formula.calls for own in call.arguments]
    as_numbers |= {c for f in arguments if not (f.tree and f.level_column) for c in f.columns}
    wrapped += [f.level_column for f in arguments if f.tree and f.level_column]
    return [c for c in (*formula.group_columns, *cells, *wrapped) if c not in as_numbers]


def _joined(
    args: Namespace,
    columns: list[str | None],
    numbers: list[str | None],
    codes: list[str],
    options: dict[str, Any],
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The policies with their claims, and those `options` that the join has not used up."""
    if not (args.on or args.risk):
        raise ValueError("--claims: name the columns that identify a policy with --on or --risk.")
    keys = {key.partition("=")[0]: key.rpartition("=")[2] for key in args.on or [args.risk]}
    made = ["claims", *(["loss", "excess", "severity"] if args.amount else [])]
    made += ["exposure"] if args.start else []
    # The join compares what it works out with the policies' own column, and keeps that aside.
    used = [*columns, None if args.exposure or args.weight else "exposure"]
    aside = [f"{name}_input" for name in made if f"{name}_input" in used]
    replaced = [name for name in made if name in used or f"{name}_input" in aside]
    made += [args.period] if args.start else []
    shared = args.prorate or []
    own = [*(name for name in columns if name not in (*made, *aside)), *shared]
    text = [args.risk, *args.text]
    policies = _read(
        args,
        _File(args.file, args.sheet),
        columns=[*own, *keys, args.start, args.end],
        optional=[args.period, *replaced, *aside],
        numbers=[name for name in own if name in (*numbers, *shared)],
        text=text,
        codes=[*codes, *keys],
    )
    claims = _read(
        args,
        _beside(args, "claims"),
        columns=[*keys.values(), args.amount, args.claim_date, args.claim_id],
        optional=[None if args.claim_date and args.start else args.period],
        numbers=[args.amount],
        text=[args.claim_id, *(theirs for ours, theirs in keys.items() if ours in text)],
        codes=list(keys.values()),
    )
    given = {name: getattr(args, name) for name in _JOINING} | {"date": args.claim_date}
    given |= {"prorate": shared, "period_format": args.period_format}
    if args.period not in policies or (args.claim_date and not args.start):
        options = dict(options)
        given |= {name: options.pop(name, None) for name in ("period_length", "period_start")}
    joined = join_claims(
        policies, claims, keys, period=args.period, dayfirst=args.dayfirst, **given
    )
    if not args.quiet:
        for name, entry in joined.attrs["reconciliation"].items():
            total = f" for {entry['amount']:,.2f}" if args.amount else ""
            verb = name if name in ("listed", "joined") else f"left out ({name})"
            print(f"Claims {verb}: {entry['claims']:,}{total}.", file=sys.stderr)
    return joined, options


def new_and_past(
    args: Namespace, result: Result, rows: str | None = None
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """The rows to price, from the file `rows` or else --renewals; and those of --history."""
    for name in ("renewals", "history"):
        if getattr(args, f"{name}_sheet") and not getattr(args, name):
            raise ValueError(f"--{name}-sheet: only with --{name} FILE.")
    file = _File(rows, args.sheet) if rows else args.renewals and _beside(args, "renewals")
    new = _rows_like(args, file, result, past=False) if file else None
    past = _rows_like(args, _beside(args, "history"), result, past=True) if args.history else None
    return new, past


def _rows_like(args: Namespace, file: _File, result: Result, past: bool) -> pd.DataFrame:
    """Renewals, or past rows, with each column read as the fit's own was."""
    fitted, experience = book_of(result.book), fitted_of(result).experience
    columns = [
        fitted.risk,
        fitted.manual_rate,
        *fitted.formula.variables,
        *experience.pooling_columns,
    ]
    # A file that lacks its exposure has probably misnamed it, so it is not assumed to be 1.
    columns.append(fitted.exposure)
    if past:
        columns += [*fitted.formula.response_columns, fitted.weight, fitted.period]
    optional = [] if fitted.period in columns else [fitted.period]
    if not (past or experience.has_book):  # rows of new business need name no risk
        optional.append(columns.pop(0))
    optional += [fitted.multiplicity, fitted.cover_end if past else None]
    kinds = {
        c: fitted.examples(c).drop_duplicates().astype(object).infer_objects()
        for c in filter(None, [fitted.risk, *columns])
    }
    numbers = [c for c, values in kinds.items() if values.dtype.kind in "iuf"]
    # Flags and bands made in Python arrive as text, and are matched by their spelling.
    spelt = [c for c in kinds if c not in numbers and c != fitted.period]
    text = list(spelt)
    if fitted.period and fitted.examples(fitted.period).dtype == "str":
        text.append(fitted.period)  # on its own, the fiscal year 2011/12 would read as December
    read_as = partial(_read, args, file, columns=columns, optional=optional, text=text)
    try:
        read = read_as(numbers=numbers)
    except DataError:
        # The fit's policies and groups are numbered, but new ones need not be. Labels match
        # across types.
        labels = [fitted.risk, *_codes(fitted.formula, experience.cell_columns)]
        codes = [c for c in numbers if c in labels]
        if not codes:
            raise
        numbers = [c for c in numbers if c not in codes]
        read = read_as(numbers=numbers, codes=codes)
    frame = read.copy(deep=False)
    for column in (c for c in spelt if not pd.api.types.is_string_dtype(kinds[c])):
        known = {str(value).lower(): value for value in kinds[column]}
        known |= {"1": True, "0": False} if kinds[column].dtype == bool else {}
        frame[column] = pd.Series(
            [known.get(str(v).lower(), v) for v in frame[column]], frame.index
        )
    return inherit(frame, read)
