"""One progress bar for notebooks and terminals."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

from numba.core import event
from tqdm import tqdm

_PATIENCE = 2.0  # seconds; a shorter wait needs no bar


class _CompileNotice(event.Listener):
    """A first fit would otherwise seem to hang."""

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def on_start(self, _: object) -> None:
        self._bar.set_description("Compiling the kernels, once per installation")

    def on_end(self, _: object) -> None:
        pass


def _stream() -> TextIO:
    # Notebooks paint standard error red, and tqdm's widget needs a package they may lack.
    return sys.stdout if "ipykernel" in sys.modules else sys.stderr


def watched[T](items: Iterable[T], total: int, description: str | None) -> Iterable[T]:
    """The items, with a bar if they are slow and a notebook or terminal is there to show it."""
    stream = _stream()
    if not description or not ("ipykernel" in sys.modules or (stream and stream.isatty())):
        return items
    return tqdm(items, description, total, leave=False, file=stream, delay=_PATIENCE, unit=" parts")


@contextmanager
def progress(shown: bool, description: str, unit: str = "proposals") -> Iterator[tqdm]:
    hidden = not shown or bool(os.environ.get("TQDM_DISABLE"))
    bar = tqdm(desc=description, disable=hidden, file=_stream(), leave=False, unit=f" {unit}")
    with bar, event.install_listener("numba:compile", _CompileNotice(bar)):
        yield bar
