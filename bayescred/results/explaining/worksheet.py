"""One premium's worksheet, as text and HTML."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd

from bayescred.results.display import Sections, aligned, aligned_html, facts_html, number

_TEXT_WIDTH = 96


@dataclass(frozen=True, repr=False, eq=False)
class Worksheet:
    """How one risk's premium is made. Print it, or let a notebook show it.

    Attributes
    ----------
    risk
        The risk's label.
    steps
        From the base rate to the premium. Each row has the risk's `level`, a `factor`, and the
        running `amount`. The factors multiply to `premium`. An additive method has `change` too.
    history
        By period: `exposure`, `actual`, `expected` at the manual rate, their `ratio`, the period's
        `weight`, and its `effect` on the relativity, which is weight × (ratio - 1). For averages,
        `actual` and `expected` are averages too.
    manual, credibility, relativity, premium
        As in the premium table. Over several rows, counts are summed and averages averaged.
    linear_relativity
        1 plus the periods' effects: Z × own experience + (1 - Z).
    claim_free, one_more_claim
        The premium had the risk never claimed, and with one more claim in its latest period, at
        the same parameters. Each is None where it does not apply.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> sheet = result.explain(1)
    >>> print(f"{sheet.manual:.3f} x {sheet.relativity:.3f} = {sheet.premium:.3f}")
    0.131 x 0.967 = 0.127
    >>> page = sheet.to_html()
    """

    risk: object
    steps: pd.DataFrame
    history: pd.DataFrame
    manual: float
    credibility: float
    linear_relativity: float
    relativity: float
    premium: float
    claim_free: float | None
    one_more_claim: float | None
    _title: str
    _about: dict[str, str]
    _working: dict[str, str]
    _alternatives: dict[str, float]
    _manual_steps: int  # how many of the steps lead to the manual premium

    def _blocks(self) -> list[Sections]:
        before, after = self.steps.iloc[: self._manual_steps], self.steps.iloc[self._manual_steps :]
        manual = {"Manual premium": number(self.manual)}
        past = {"": self.history} if len(self.history) else {}
        final = {"": after.drop(columns="level")} if len(after) else {}
        blocks = [
            Sections(self._title, self._about, {}),
            Sections("From the base rate to the manual premium", manual, {"": before}),
            Sections("The risk's own experience", self._working, past),
            Sections("From the manual premium to the premium", self._outcome, final),
        ]
        if self._alternatives:
            others = {name: self._against(value) for name, value in self._alternatives.items()}
            blocks.append(Sections("With another past, at the same parameters", others, {}))
        return blocks

    @property
    def _outcome(self) -> dict[str, str]:
        return {"Relativity": number(self.relativity), "Premium": number(self.premium)}

    def _against(self, value: float) -> str:
        return number(value) + (f" ({value / self.premium - 1:+z.1%})" if self.premium else "")

    def __repr__(self) -> str:
        lines = []
        for title, facts, tables in self._blocks():
            lines += ["", title]
            for table in tables.values():
                text = aligned(table).rename_axis(index=None, columns=table.index.name).to_string()
                lines.append(textwrap.indent(text, "  "))
            for name, text in facts.items():
                wrapped = textwrap.wrap(f"{name}: {text}", _TEXT_WIDTH, subsequent_indent="  ")
                lines += [f"  {line}" for line in wrapped]
        return "\n".join(lines[1:])

    def _repr_html_(self) -> str:
        parts = []
        for title, facts, tables in self._blocks():
            parts.append(f"<p><b>{html.escape(title)}</b></p>")
            parts += [*map(aligned_html, tables.values()), facts_html(facts)]
        return f'<div class="tex2jax_ignore mathjax_ignore worksheet">{"".join(parts)}</div>'

    def to_html(self) -> str:
        """The worksheet as a piece of HTML, with every label escaped."""
        return self._repr_html_()
