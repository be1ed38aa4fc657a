"""What the caller asked for, as far as it bears on finding a file's cells."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayescred.errors import DataError, LimitError

SIZE_LIMIT = 2**30
# What a cell takes in a finished table, however little it takes in the file.
CELL_BYTES = 8


class NoSuchSheet(DataError):
    """The file does not have the sheet that was named."""


@dataclass(frozen=True)
class ReadOptions:
    wanted: Sequence[str]
    encoding: str | None
    separator: str | None
    header_row: int | None
    sheet: str | int | None
    notes: str | None
    row_names: bool | None
    size_limit: float

    def allow(self, size: int, what: str) -> None:
        """Refuse a file that would take more bytes than the limit."""
        if size > self.size_limit:
            raise LimitError(
                f"The file is too large once expanded ({what}): the limit is "
                f"{self.size_limit:,.0f} bytes, counting at least {CELL_BYTES} for each cell. "
                "Delete stray cells, export fewer rows or columns or, if you trust the file and "
                "have the memory, raise size_limit= (--size-limit)."
            )

    def allow_cells(self, rows: int, columns: int) -> None:
        self.allow(rows * columns * CELL_BYTES, f"{rows:,} rows by {columns:,} columns")


def damaged(kind: str, error: Exception | str) -> DataError:
    return DataError(
        f"The file is not a whole {kind} file; it may be cut short or damaged ({error}). "
        "Copy or export it again."
    )
