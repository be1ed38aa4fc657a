"""The report as a workbook: every table in full, with numbers as numbers and labels as text."""

import datetime
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import Cell, WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._write_only import WriteOnlyWorksheet

from bayescred.bayes.result import BayesFit
from bayescred.data.writing import EXCEL_ROWS, workbook_cell
from bayescred.errors import LimitError
from bayescred.reporting import glossary
from bayescred.reporting.evidence import HeldOutPeriod
from bayescred.reporting.review import Review
from bayescred.results.display import decimals, is_number, own_decimals, sections_of
from bayescred.results.explaining.factors import level_text

_HEADER_FONT, _HEADER_FILL = (
    Font("Calibri", 11, bold=True, color="FFFFFF"),
    PatternFill("solid", "1F5FA8"),
)
_WIDEST_LABEL, _PROSE_WIDTH = 45, 105  # characters
_LINE_HEIGHT = 15  # points
_MEASURED_ROWS = 1000


@dataclass(frozen=True)
class _Sheet:
    """The first `labels` columns name the rows. `prose` is wrapped text, not a table to filter."""

    name: str
    table: pd.DataFrame
    labels: int = 1
    prose: bool = False

    @classmethod
    def of(cls, name: str, table: pd.DataFrame, index: str = "row") -> "_Sheet":
        names = [index if own is None else own for own in table.index.names]
        names = [f"{own}_input" if own in table else own for own in names]
        labels = table.index.to_frame(index=False).set_axis(names, axis=1)
        return cls(name, pd.concat([labels, table.reset_index(drop=True)], axis=1), len(names))

    @classmethod
    def of_facts(cls, name: str, heading: str, facts: Mapping[str, str]) -> "_Sheet":
        return cls(name, pd.DataFrame(list(facts.items()), columns=["", heading]), prose=True)


def _stacked(tables: Mapping[str, pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """One table of several, whose labels may be of any type."""
    keys = [
        (name, level_text(label) if isinstance(label, tuple) else label)
        for name, table in tables.items()
        for label in table.index
    ]
    whole = pd.concat(tables.values(), ignore_index=True)
    return pd.concat([pd.DataFrame(keys, columns=names, dtype=object), whole], axis=1)


def _assumptions(review: Review) -> dict[str, str]:
    result = review.result
    facts = {k: text for k, text in sections_of(result).facts.items() if k != "Warnings"}
    out = {"Method": result.method, **facts, **review.roles()}
    out["Equation"] = "\n".join(glossary.equation(review.fitted))
    if isinstance(result, BayesFit):
        out |= {f"Prior on {name}": text for name, text in result.priors.items()}
    if review.rating_table is not None:
        out["Rating table"] = review.how_to_rate
    if review.term_table is not None:
        out["Terms"] = glossary.TERMS
    if review.rates_claims:
        out["Bonus-malus table"] = review.bonus_malus[1]
    out |= {f"Limit {n}": text for n, text in enumerate(glossary.limits(review.fitted), 1)}
    return out | review.versions()


def _tables(review: Review) -> Iterator[_Sheet]:
    result, offered = review.result, dir(review.result)
    if isinstance(review.premiums, str):
        yield _Sheet.of_facts("Premiums", "No premiums", {"Why": review.premiums})
    else:
        yield _Sheet.of("Premiums", review.premiums)
    yield _Sheet.of("Experience", result.experience())
    if review.rating_table is not None:
        yield _Sheet.of("Rating table", review.rating_table)
    if review.term_table is not None:
        yield _Sheet.of("Terms", review.term_table, "term")
    if "cell_table" in offered:
        yield _Sheet.of("Cells", result.cell_table())
    if "group_table" in offered:
        groups = {own.name: result.group_table(own.name) for own in review.experience.groups}
        yield _Sheet("Groups", _stacked(groups, ["group", "level"]), labels=2)
    if "calendar_table" in offered:
        yield _Sheet.of("Calendar", result.calendar_table(3))
    yield _Sheet("Balance", _stacked(review.balances, ["by", "level"]), labels=2)
    if review.own_backtest is not None:
        yield _Sheet.of("Backtest", review.own_backtest.scores, "method")
    elif isinstance(review.held_out, HeldOutPeriod):
        yield _Sheet.of("Backtest", review.held_out.scores, "method")
    if review.rates_claims:
        table = review.bonus_malus[0].rename(columns=lambda n: f"{n} claim{'s' * (n != 1)}")
        yield _Sheet.of("Bonus-malus", table)
    yield _Sheet.of_facts("Checks", "The fit's own checks", review.checks)
    yield _Sheet.of("Parameters", result.summary())
    yield _Sheet.of_facts("Assumptions", "Assumptions and limits", _assumptions(review))
    yield _Sheet.of_facts("Definitions", "What the columns mean", glossary.COLUMNS)


def _cell(sheet: WriteOnlyWorksheet, value: object) -> Cell:
    value = value.item() if isinstance(value, np.number | np.bool) else value
    if isinstance(value, float) and not math.isfinite(value):
        value = None if math.isnan(value) else str(value)  # a workbook has no infinity
    elif not isinstance(value, str | int | float | datetime.date | None):
        value = str(value)
    cell = WriteOnlyCell(sheet, workbook_cell(value))
    if isinstance(cell.value, str):  # never a formula, an error code, or later a date
        cell.data_type, cell.number_format = "s", "@"
    return cell


def _number_format(places: int) -> str:
    return "#,##0" + "." * (places > 0) + "0" * places


class _Numbers:
    """A column's cells. One serves for every row with its format, since a row is written out as
    soon as it is appended, and styling a cell costs more than writing it."""

    def __init__(self, sheet: WriteOnlyWorksheet, values: pd.Series) -> None:
        self._sheet, self._places = sheet, decimals(values)
        self._cells: dict[int, Cell] = {}

    def __call__(self, value: float) -> Cell:
        if not math.isfinite(value):
            return _cell(self._sheet, value)
        places = own_decimals(value, self._places)
        if places not in self._cells:
            self._cells[places] = WriteOnlyCell(self._sheet)
            self._cells[places].number_format = _number_format(places)
        self._cells[places].value = value
        return self._cells[places]


def _width(name: object, values: pd.Series, is_label: bool) -> int:
    if is_label or not is_number(values):
        longest = max((len(str(value)) for value in values.head(_MEASURED_ROWS)), default=0)
    else:
        sizes = values.abs()
        longest = len(f"{sizes[np.isfinite(sizes)].max():,.{decimals(values)}f}") + 1
    return min(max(longest, len(str(name)) + 3) + 2, _WIDEST_LABEL)


def _lay_out(sheet: WriteOnlyWorksheet, content: _Sheet) -> None:
    table = content.table
    for place, (name, values) in enumerate(table.items()):
        width = _width(name, values, place < content.labels)
        is_prose = content.prose and place == len(table.columns) - 1
        sheet.column_dimensions[get_column_letter(place + 1)].width = (
            _PROSE_WIDTH if is_prose else width
        )
    if content.prose:
        sheet.sheet_view.showGridLines = False
        for row, text in enumerate(table.iloc[:, -1], 2):  # Excel does not refit rows on opening
            lines = sum(len(line) // _PROSE_WIDTH + 1 for line in text.split("\n"))
            sheet.row_dimensions[row].height = _LINE_HEIGHT * lines + 4
    else:
        sheet.freeze_panes = f"{get_column_letter(content.labels + 1)}2"
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(table.columns))}{len(table) + 1}"
    sheet.print_title_rows = "1:1"
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True


def _write(book: Workbook, content: _Sheet) -> None:
    sheet, table = book.create_sheet(content.name), content.table
    _lay_out(sheet, content)
    writers = [
        _Numbers(sheet, values)
        if place >= content.labels and is_number(values)
        else partial(_cell, sheet)
        for place, (_, values) in enumerate(table.items())
    ]
    header = [_cell(sheet, str(name)) for name in table.columns]
    for cell, writer in zip(header, writers):
        cell.font, cell.fill = _HEADER_FONT, _HEADER_FILL
        is_right = isinstance(writer, _Numbers)  # the indent makes room for the filter's button
        cell.alignment = Alignment("right", indent=2) if is_right else Alignment("left")
    sheet.append(header)
    left, wrapped = Alignment("left"), Alignment("left", "top", wrap_text=True)
    for row in zip(*(values.tolist() for _, values in table.items())):
        cells = [writer(value) for writer, value in zip(writers, row)]
        for cell in cells if content.prose else cells[: content.labels]:
            cell.alignment = wrapped if content.prose else left
        if content.prose:
            cells[0].font = Font("Calibri", 11, bold=True)
        sheet.append(cells)


def write_workbook(review: Review, title: str, path: Path) -> None:
    rows = max(review.experience.rows.risks, 0 if review.new is None else len(review.new))
    if rows > EXCEL_ROWS:
        raise LimitError(
            f"A worksheet holds {EXCEL_ROWS:,} rows, not {rows:,}. Write the report as .html, and "
            "the premiums as CSV or Parquet."
        )
    with review.listening():
        summary, tables = review.summary(), list(_tables(review))
    worries = {str(n): text for n, text in enumerate(review.worries(), 1)}
    count = f"{len(worries)}, on the sheet Warnings." if worries else "None."
    sheets = [
        _Sheet.of_facts("Summary", title, summary | {"Warnings": count}),
        _Sheet.of_facts("Warnings", "What to worry about", worries or {"": "Nothing was found."}),
        *tables,
    ]
    book = Workbook(write_only=True)
    for content in sheets:
        _write(book, content)
    book.save(path)
