"""Premium tables to CSV, Excel or Parquet, with the user's text kept as text."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayescred.errors import DataError, LimitError

SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
_EXCEL_ROWS = 1_048_575


def _defused(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops it."""
    risky = isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
    )
    return f"'{value}" if risky else value


def to_text(table: pd.DataFrame, separator: str = ",") -> str:
    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    safe = table.assign(**{name: table[name].astype(object).map(_defused) for name in text})
    return safe.rename(columns=_defused).to_csv(index=False, sep=separator, lineterminator="\n")


def write_table(table: pd.DataFrame, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        table.to_parquet(path, index=False)
    elif suffix == ".xlsx":
        _write_workbook(table, path)
    else:
        text = to_text(table, "\t" if suffix == ".tsv" else ",")
        # Excel reads UTF-8 only after a mark, and plain ASCII is better off without one.
        path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(table) > _EXCEL_ROWS:
        raise LimitError(
            f"A worksheet holds {_EXCEL_ROWS:,} rows, not {len(table):,}. Write CSV or Parquet."
        )
    try:
        with pd.ExcelWriter(path, engine="openpyxl") as writer:
            table.to_excel(writer, sheet_name="premiums", index=False)
            for row in writer.sheets["premiums"].iter_rows():
                for cell in row:
                    if cell.data_type in ("f", "e"):  # taken for a formula or an error code
                        cell.data_type = "s"
    except IllegalCharacterError:
        raise DataError(
            "A label holds a control character that Excel cannot store. Write CSV."
        ) from None
