"""A model in words, as text and as HTML."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayescred.data.checks import wrapped_sum
from bayescred.likelihoods.base import Likelihood


@dataclass(frozen=True)
class Description:
    title: str
    equation: Sequence[str]
    facts: Mapping[str, str]
    priors: Mapping[str, str]

    @classmethod
    def of(cls, likelihood: Likelihood, latent: bool, priors: Mapping[str, str]) -> "Description":
        experience = likelihood.experience
        size = experience.size_in_words
        facts = {"Formula": experience.book.formula.text, "Book": size, **experience.facts}
        if likelihood.effect_name:
            facts["Risk effects"] = "sampled" if latent else "integrated out"
        return cls(f"Model: {likelihood.title}", likelihood.equation, facts, priors)

    def text(self) -> str:
        lines = [self.title, *(f"  {name}: {words}" for name, words in self.facts.items())]
        if self.equation:
            lines += ["", "Equation", *(f"  {line}" for line in self.equation)]
        lines += ["", "Priors", *(f"  {name}: {words}" for name, words in self.priors.items())]
        return "\n".join(map(wrapped_sum, lines))

    def html(self) -> str:
        equation = html.escape("\n".join(map(wrapped_sum, self.equation)))
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(self.title)}</b></p>'
            f"{_table(self.facts)}<pre>{equation}</pre><p>Priors</p>{_table(self.priors)}</div>"
        )


def _table(entries: Mapping[str, str]) -> str:
    cell = '<td style="text-align:left">'
    rows = (
        f"<tr>{cell}<b>{html.escape(name)}</b></td>{cell}{html.escape(words)}</td></tr>"
        for name, words in entries.items()
    )
    return f"<table>{''.join(rows)}</table>"
