"""Text and HTML for results. Whatever came from the user is escaped."""

import html
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescred.data.checks import wrapped_sum

_DIGITS = 3  # significant, at least
_ROUNDING_ERROR, _LARGEST_PLAIN = 1e-9, 1e15


class Sections(NamedTuple):
    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]  # by caption


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:z.4g}"


def table_html(table: pd.DataFrame, most: int | None = 40) -> str:
    markup = table.to_html(float_format=number, na_rep="", max_rows=most, border=0, escape=True)
    # Notebooks would typeset a label between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore table">{markup}</div>'


def decimals(values: pd.Series) -> int:
    """For a whole column: enough for its typical value."""
    sizes = np.abs(values.to_numpy(float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not (sizes % 1).any():
        return 0
    typical = np.quantile(sizes, 0.5, method="lower")
    places = _DIGITS - math.floor(math.log10(max(typical, _ROUNDING_ERROR))) - int(typical < 1)
    return max(places, 0) if typical > _ROUNDING_ERROR else _DIGITS


def own_decimals(value: float, places: int) -> int:
    """More than the column's `places`, if a small value would otherwise lose its digits."""
    if not _ROUNDING_ERROR < abs(value) < math.inf or (not places and value % 1 == 0):
        return places
    return max(places, _DIGITS - 1 - math.floor(math.log10(abs(value))))


def is_number(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and values.dtype.kind != "b"


def _written(values: pd.Series, pad: str) -> list[str]:
    usual, numbers = decimals(values), values.astype(float).tolist()
    places = [own_decimals(value, usual) for value in numbers]
    widths = [own + (own > 0) for own in places]
    out, widest = [], max(widths, default=0)
    for value, own, width in zip(numbers, places, widths):
        text = f"{value:.2g}" if abs(value) >= _LARGEST_PLAIN else f"{value:z,.{own}f}"
        out.append("" if math.isnan(value) else text + pad * (widest - width))
    return out


def aligned(table: pd.DataFrame, pad: str = " ") -> pd.DataFrame:
    """As text, with each column's decimal points in line."""
    out = table.astype(object)
    for place, (_, values) in enumerate(table.items()):
        if is_number(values):
            out.isetitem(place, np.array(_written(values, pad), dtype=object))
    return out


def total(value: float) -> str:
    """For a sentence."""
    return f"{value:,.0f}" if abs(value) >= 1000 else number(value)


def _label(value: object) -> str:
    return html.escape(f"{value:.15g}" if isinstance(value, float) else str(value))


def aligned_html(table: pd.DataFrame) -> str:
    """Numbers to the right, and words to the left."""
    left = ' style="text-align:left"'
    sides = ["" if is_number(values) else left for _, values in table.items()]
    names = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in table.columns]
    if isinstance(table.columns.name, str):
        names = [f"{table.columns.name} {name}" for name in names]
    head = [f"<th{left}>{_label('' if n is None else n)}</th>" for n in table.index.names]
    head += [f"<th{side}>{_label(name)}</th>" for name, side in zip(names, sides)]
    sides = [side or ' style="white-space:nowrap"' for side in sides]
    lines, before = [], None
    for key, row in zip(table.index, aligned(table, "\N{FIGURE SPACE}").to_numpy()):
        labels = list(key) if table.index.nlevels > 1 else [key]
        first = labels[0]
        if len(labels) > 1 and first == before:
            labels[0] = ""
        before = first
        cells = [f"<th{left}>{_label(label)}</th>" for label in labels]
        cells += [f"<td{side}>{html.escape(str(v))}</td>" for v, side in zip(row, sides)]
        lines.append(f"<tr>{''.join(cells)}</tr>")
    markup = f"<thead><tr>{''.join(head)}</tr></thead><tbody>{''.join(lines)}</tbody>"
    return f'<div class="tex2jax_ignore mathjax_ignore table"><table>{markup}</table></div>'


def facts_html(facts: Mapping[str, str]) -> str:
    cell = '<td style="text-align:left">'
    rows = (
        f"<tr>{cell}<b>{html.escape(k)}</b></td>{cell}{html.escape(v)}</td></tr>"
        for k, v in facts.items()
    )
    return f'<table class="tex2jax_ignore mathjax_ignore facts">{"".join(rows)}</table>'


def sections_html(title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]) -> str:
    parts = [f"<p><b>{html.escape(title)}</b></p>", facts_html(facts)]
    for caption, table in tables.items():
        parts += [f"<p>{html.escape(caption)}</p>", table_html(table)]
    return f"<div>{''.join(parts)}</div>"


def sections_text(title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]) -> str:
    lines = [title]
    for name, text in facts.items():
        line = f"  {name}: {text}"
        lines.append(wrapped_sum(line) if name == "Formula" else line)
    for caption, table in tables.items():
        lines += ["", caption, table.to_string(float_format=number, na_rep="", max_rows=40)]
    return "\n".join(lines)


class Displayed:
    """Both reprs from one description."""

    def _sections(self) -> Sections:
        raise NotImplementedError

    def __repr__(self) -> str:
        return sections_text(*self._sections())

    def _repr_html_(self) -> str:
        return sections_html(*self._sections())


def sections_of(displayed: Displayed) -> Sections:
    """What an object's repr shows, for the report to lay out."""
    return displayed._sections()  # noqa: SLF001
