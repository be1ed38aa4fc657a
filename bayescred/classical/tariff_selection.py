"""Building a tariff by screening for terms and adding the best, in turn."""

import re
import sys
import warnings
from collections.abc import Callable, Sequence

import pandas as pd

from bayescred.classical.beliefs import naming_unused_beliefs
from bayescred.classical.result import ClassicalResult, estimated
from bayescred.data.book import Book
from bayescred.data.formula.syntax import written
from bayescred.data.portfolio import experience_of, portfolio_of
from bayescred.errors import BayescredWarning
from bayescred.likelihoods.base import likelihood_of
from bayescred.likelihoods.estimating.search import Search
from bayescred.likelihoods.findings import Note
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.likelihoods.log_link_base import HeadStart
from bayescred.likelihoods.screening.candidates import Candidates
from bayescred.likelihoods.screening.choice import Chosen, best_together
from bayescred.likelihoods.screening.columns import usable_columns
from bayescred.likelihoods.screening.scores import Screen
from bayescred.numerics.running.progress import progress
from bayescred.results.display import Sections
from bayescred.results.facts import Facts, SelectionStep

_MOST_ROUNDS = 25
_CAUTION = (
    "The terms were selected on this book, and the intervals and p-values do not allow for the "
    "selection. Judge the tariff on rows that it has not seen."
)


class SelectedTariff(ClassicalResult):
    """The empirical Bayes fit that `select_tariff` ends with.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.motor(2000), "claims ~ 1", exposure="exposure")
    >>> model = bc.poisson_shared(book, effect=None)
    >>> found = bc.classical.select_tariff(model, ["area", "mileage"], progressbar=False)
    >>> list(found.steps.columns)
    ['round', 'kind', 'gain', 'p_value']
    """

    @property
    def formula(self) -> str:
        """The formula with the selected terms, ready for a `Portfolio`."""
        return self.book.formula

    @property
    def steps(self) -> pd.DataFrame:
        """The terms in the order that they were added, with the `gain` and `p_value` of each."""
        columns = ["term", "round", "kind", "gain", "p_value"]
        return pd.DataFrame(map(vars, self._facts.steps), columns=columns).set_index("term")

    def _sections(self) -> Sections:
        usual = super()._sections()
        return usual._replace(tables={"Terms added": self.steps, **usual.tables})


def _extended(formula: str, chosen: Sequence[Chosen]) -> str:
    """A curve takes the place of a plain slope on its column, and of a lone intercept's 1."""
    response, right = formula.split("~", 1)
    for own in (own.candidate for own in chosen):
        right = f"{right.strip()} + {own.text}"
        if own.text == f"s({written(own.columns[0])})":
            slope = re.escape(written(own.columns[0]))
            right = re.sub(rf"(^|\+ ?){slope} ?\+ ?(?![^(]*\))", r"\1", right)
    return f"{response.strip()} ~ {right.removeprefix('1 + ')}"


def _with_formula(likelihood: LogLinkLikelihood, formula: str) -> LogLinkLikelihood:
    old, was = likelihood.experience, likelihood.experience.book
    book = Book.of(was.frame, formula, was.roles, was.formula.scope, was.options, was.rules)
    experience = experience_of(portfolio_of(book), old.counts, old.cell_columns)
    kind: Callable[..., LogLinkLikelihood] = type(likelihood)
    return kind(experience, **likelihood.options)


def _round(
    likelihood: LogLinkLikelihood, offers: Candidates, columns: list[str], least_gain: float
) -> tuple[list[Chosen], HeadStart]:
    """An interaction is tried only once no column has more to give alone."""
    structure, start = Search(likelihood).rough_fit()
    screen = Screen(likelihood, structure)
    chosen = best_together(screen, list(offers.singles(columns)), least_gain)
    return chosen or best_together(screen, list(offers.pairs(columns)), least_gain), start


def select_tariff(
    model: object,
    columns: Sequence[str] | None = None,
    *,
    least_gain: float = 3.0,
    progressbar: bool = True,
) -> SelectedTariff:
    """Screen the columns, add the terms that earn their place, and repeat until none does.

    Curves, levels and values' own effects come first, and then interactions. The model's own
    formula is kept, except that a curve replaces a plain slope. The result is the empirical Bayes
    fit of the final `.formula`, with the `.steps` that led to it. Its intervals do not allow for
    the selection.

    Parameters
    ----------
    model
        A log-link model to start from, such as `bayescred.poisson_shared(book)` for a book whose
        formula is `"claims ~ 1"`.
    columns
        The columns to rate on, as in `screen`. Name only those that are known when a risk is
        priced. The response, columns derived from it and identifiers are never offered.
    least_gain
        The log evidence that a term must add. A term with no effect passes 3 about once in 100.
        Its p-value must be as low as that too, so that one huge claim does not earn a term.
    progressbar
        Whether to show a progress bar, and print each term as it is added.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.motor(2000), "claims ~ 1", exposure="exposure")
    >>> model = bc.poisson_shared(book, effect=None)
    >>> bc.classical.select_tariff(model, ["area"], progressbar=False).formula
    'claims ~ (1 | area)'
    """
    likelihood = likelihood_of(model, "select_tariff")
    if not isinstance(likelihood, LogLinkLikelihood):
        raise TypeError(
            "select_tariff needs a model with a log link, such as poisson_shared or gamma_shared. "
            "For hachemeister's terms, see select_regression."
        )
    if not least_gain > 0:
        raise ValueError(f"least_gain must be above zero, such as 3; got {least_gain!r}.")
    usable, _ = usable_columns(likelihood.experience, columns)
    steps: list[SelectionStep] = []
    offers: Candidates | None = None
    with progress(progressbar, "Selecting", "terms") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", BayescredWarning)  # the book's were given when it was read
        for round_ in range(1, _MOST_ROUNDS + 1):
            offers = Candidates(likelihood.experience, likelihood.setting, offers)
            chosen, start = _round(likelihood, offers, usable, least_gain)
            for own in chosen:
                text, kind = own.candidate.text, own.candidate.kind
                steps.append(SelectionStep(text, round_, kind, own.gain, own.p_value))
                if progressbar:
                    bar.write(f"Round {round_}: + {text}, gain {own.gain:,.1f}", sys.stdout)
            bar.update(len(chosen))
            if chosen:
                formula = _extended(likelihood.experience.book.formula.text, chosen)
                likelihood = _with_formula(likelihood, formula)
            if steps:  # the user's own model is left as it was
                likelihood.head_start = start
            if not chosen:
                break
    facts = Facts("Empirical Bayes", notes=[Note("caution", _CAUTION)], steps=steps)
    result = estimated(SelectedTariff, facts, likelihood, likelihood.estimate())
    return naming_unused_beliefs(model, "select_tariff", result)
