"""Writing a file safely: under a name that suits it, and whole or not at all."""

import os
import sys
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bayescred.errors import FileFormatError

# Other programs open these by their suffix, so the wrong contents would pass for damage.
_CLAIMED = {
    *[".csv", ".tsv", ".xls", ".xlsx", ".xlsm", ".xlsb", ".ods", ".parquet", ".feather", ".json"],
    *[".pdf", ".doc", ".docx", ".odt", ".rtf", ".ppt", ".pptx", ".md", ".tex", ".ipynb"],
    *[".html", ".htm", ".xml", ".png", ".jpg", ".jpeg", ".svg", ".zip", ".gz", ".nc"],
    *[".rds", ".rdata", ".dta", ".sas7bdat"],
}


def refuse_other_formats(path: str | os.PathLike[str], own: Collection[str], remedy: str) -> None:
    suffix = Path(path).suffix.lower()
    if suffix in _CLAIMED and suffix not in own:
        raise FileFormatError(f"{os.fspath(path)} was not written: {remedy}")


def writable(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {os.fspath(path)}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {os.fspath(path)}: it is not a regular file.")
    return target


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that replaces `path` only once it is wholly on disk."""
    target = writable(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():  # the file holds policy data, so keep any narrower permissions
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, temporary, os.fspath(temporary)):
            raise
        # The user knows nothing of the temporary file.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):  # such as a read-only disk, which the first error has named
            temporary.unlink()


def is_locked(file: BinaryIO) -> bool:
    """Whether another program holds the lock that HDF5 takes to write. On Windows, reading such a
    file raises PermissionError."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def check_report_name(path: str | os.PathLike[str]) -> None:
    remedy = (
        "a report is a web page or a workbook, so name it .html or .xlsx. For a PDF, print the "
        "page from a browser."
    )
    refuse_other_formats(path, [".html", ".htm", ".xlsx"], remedy)
