"""The web page, section by section."""

import base64
import html
import io
from collections.abc import Callable, Hashable, Iterator
from types import SimpleNamespace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayescred import classical, plots
from bayescred.bayes.result import BayesFit
from bayescred.data.checks import wrapped_sum
from bayescred.data.terms.term import FunctionTerm
from bayescred.errors import DataError
from bayescred.evaluation.compare import compare
from bayescred.likelihoods.base import Likelihood
from bayescred.likelihoods.families.regression.likelihood import RegressionLikelihood
from bayescred.plots.terms import plot_of
from bayescred.reporting import glossary
from bayescred.reporting.evidence import MANUAL
from bayescred.reporting.page import bullets, say, warning, web_page
from bayescred.reporting.review import Review
from bayescred.results.core import fitted_of
from bayescred.results.display import aligned_html, facts_html, sections_of

_MOST_LEVELS = 30  # of one factor in a table; the workbook has them all
_MOST_BALANCE_PLOTS, _MOST_CELLS = 4, 200
_ENDS = 5  # risks or levels listed from each end


def _picture(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    data, width = base64.b64encode(buffer.getvalue()).decode(), round(96 * figure.get_figwidth())
    return (
        f'<img alt="{html.escape(description)}" width="{width}" src="data:image/png;base64,{data}">'
    )


def _table(table: pd.DataFrame) -> str:
    """With headers that can wrap."""
    return aligned_html(table.rename(columns=lambda name: str(name).replace("_", " ")))


def _ends(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("relativity").iloc[np.r_[:_ENDS, -_ENDS:0]]


def _without_cells(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table.index.str.startswith(("cell_effect", "cell_rate"))]


def _audit(review: Review) -> Iterator[str]:
    yield facts_html(review.checks)


def _data(review: Review) -> Iterator[str]:
    experience, counts = review.experience, review.experience.counts
    yield facts_html({"Book": experience.size_in_words, **review.roles(), **experience.facts})
    rows, volume = experience.rows, "exposure" if counts else "weight"
    amounts = rows.response * (1 if counts else rows.volume)
    table = pd.DataFrame({"rows": 1, volume: rows.volume, "claims" if counts else "total": amounts})
    table = table.mul(rows.copies, axis=0)
    summary = table.sum().to_frame("All").T
    if calendar := experience.calendar:
        by_period = table.groupby(rows.step).sum().rename(index=calendar.label)
        summary = pd.concat([by_period, summary]).rename_axis(calendar.column)
    summary["frequency" if counts else "average"] = summary.iloc[:, 2] / summary[volume]
    yield _table(summary)


def _tests(review: Review) -> Iterator[str]:
    for test in review.tests:
        if isinstance(test, str):
            yield say(test)
        else:
            name, facts, _ = sections_of(test)
            yield say(name, "h3") + facts_html(facts)


def _backtest(review: Review) -> Iterator[str]:
    held, shown = review.held_out, review.own_backtest
    if shown is not None:
        _, facts, tables = sections_of(shown)
        yield facts_html(facts)
        yield from (say(caption) + _table(table) for caption, table in tables.items())
    elif isinstance(held, str):
        yield say(held)
    elif held is not None:
        shown = held.backtest
        how = " by empirical Bayes, without priors," * isinstance(review.result, BayesFit)
        against = "its own manual rate" if held.baseline == MANUAL else "a Poisson GLM"
        yield say(
            f"The model was refitted{how} on the periods before {review.last_period}, and priced "
            f"that period's {len(shown.predictions):,} rows unseen. Against {against}, its "
            f"deviance changed by {-held.gain:+z.1%}, with a standard error of "
            f"{held.std_error:.1%}."
        )
        yield _table(held.scores)
        yield from (say(f"In the refit: {note}") for note in held.refit_notes)
    if shown is not None and len(shown.predictions) >= 100:
        yield _picture(plots.actual_vs_expected(shown), "Held-out actual over expected, by band")


def _model(review: Review) -> Iterator[str]:
    result = review.result
    yield facts_html({"Method": result.method, "Formula": result.book.formula})
    yield say("\n".join(map(wrapped_sum, glossary.equation(review.fitted))), "pre")
    if isinstance(result, BayesFit):
        yield say("Priors", "h3") + facts_html(result.priors)
    else:
        yield say("The parameters are estimated from the book, and premiums treat them as known.")


def _diagnostics(review: Review) -> Iterator[str]:
    result, rater = review.result, review.fitted.rater
    elsewhere = ("Formula", "Book", "Warnings", *review.experience.facts)
    facts = sections_of(result).facts
    yield facts_html({name: text for name, text in facts.items() if name not in elsewhere})
    yield say("Parameters, with 90% intervals", "h3")
    yield _table(_without_cells(result.summary()))
    if isinstance(rater, Likelihood) and rater.experience.counts:
        yield _picture(plots.rootogram(result), "Observed and simulated rows by number of claims")


def _abridged(factor: pd.DataFrame) -> pd.DataFrame:
    if len(factor) <= _MOST_LEVELS:
        return factor
    by_value = factor.iloc[:, 0].to_numpy().argsort(kind="stable")
    by_exposure = (-factor["exposure"].to_numpy()).argsort(kind="stable")
    kept = [*by_value[:_ENDS], *by_value[-_ENDS:], *by_exposure[: 2 * _ENDS]]
    if pd.api.types.is_numeric_dtype(pd.Index(factor.index.get_level_values("level").tolist())):
        kept = [by_value[0], by_value[-1], by_exposure[0]]
        kept += [*np.linspace(0, len(factor) - 1, 4 * _ENDS).round().astype(int)]
    return factor.iloc[np.unique([*kept, len(factor) - 1])]  # the last may be the coming period


def _rating(review: Review) -> Iterator[str]:
    result, table = review.result, review.rating_table
    if table is not None:
        yield say(review.how_to_rate)
        shown = pd.concat(_abridged(own) for _, own in table.groupby("factor", sort=False))
        yield _table(shown)
        if len(shown) < len(table):
            yield say(
                f"A factor with over {_MOST_LEVELS} levels is cut short. Numbers are listed across "
                "their range, and other levels by the most exposed, lowest and highest. Each row "
                "holds only its own exposure. The workbook, and rating_table(), have them all."
            )
        if table.attrs["base"]:
            yield _picture(plots.rating_factors(result), "Rating relativities with intervals")
    if "cell_table" in dir(result):
        yield say("Cells", "h3")
        yield _picture(plots.cell_maps(result), "Observed, main-effects and credibility rates")
        cells = result.cell_table()
        if len(cells) > _MOST_CELLS:
            yield say(f"The {_MOST_CELLS} most exposed of {len(cells):,} cells follow.")
            cells = cells.nlargest(_MOST_CELLS, "exposure")
        yield _table(cells)


def _terms(review: Review) -> Iterator[str]:
    if review.term_table is not None:
        yield say(glossary.TERMS) + _table(review.term_table)
    for term in review.experience.schema.terms:
        if isinstance(term, FunctionTerm) and (figure := plot_of(review.result, term)):
            yield _picture(figure, f"The relativities of {term.name}")


def _groups(review: Review) -> Iterator[str]:
    for group in review.experience.groups if "group_table" in dir(review.result) else ():
        table = review.result.group_table(group.name)
        yield say(group.name, "h3")
        yield say(
            f"Each of the {len(table):,} levels has a relativity, pulled towards 1 where its "
            f"experience is thin. The median credibility is {table['credibility'].median():.2f}. "
            "A level that the book never had is priced at the mean."
        )
        yield _picture(plots.groups(review.result, group.name), "Relativities by level")
        if len(table) > _MOST_LEVELS:
            yield say(f"The {_ENDS} lowest and {_ENDS} highest follow. group_table() has them all.")
        yield _table(table if len(table) <= _MOST_LEVELS else _ends(table))


def _calendar(review: Review) -> Iterator[str]:
    if "calendar_table" in dir(review.result):
        yield say(
            "The level that all risks share in a period, relative to the book's average. The last "
            "three periods are forecasts."
        )
        yield _picture(plots.calendar(review.result, 3), "The book's level, with a forecast fan")
        yield _table(review.result.calendar_table(3))


def _balance(review: Review) -> Iterator[str]:
    yield say(
        "The book's actual claims beside the same rows at the manual rate and at the premium. The "
        "premium has seen these claims, so this shows what the model misses, not how well it "
        "forecasts."
    )
    table = review.balances[""]
    if period := review.book.period:
        table = pd.concat([review.balances[period], table]).rename_axis(period)
    yield _table(table)
    columns = [name for name, own in review.balances.items() if len(own) > 1]
    for name in columns[:_MOST_BALANCE_PLOTS]:
        yield _picture(plots.balance(review.result, name), f"Actual over expected by {name}")
    if left := columns[_MOST_BALANCE_PLOTS:]:
        yield say(f"The workbook, and balance(by=), give the same by {', '.join(left)}.")


def _premiums(review: Review) -> Iterator[str]:
    result, table = review.result, review.premiums
    if isinstance(table, str):
        yield say(table)
        return
    yield say(review.unit)
    if len(table) > 4 * _ENDS:
        spread = table.quantile([0, 0.05, 0.5, 0.95, 1])
        yield _table(spread.set_axis(["lowest", "5%", "median", "95%", "highest"]))
        yield say("The five lowest and five highest relativities", "h3")
        table = _ends(table)
    if review.new is None or review.book.risk:
        past = result.experience()[["actual", "expected"]].reindex(table.index)
        table = pd.concat([past.add_prefix("past "), table], axis=1)
    yield _table(table)
    try:
        yield _picture(plots.shrinkage(result), "Relativity against own experience")
        yield _picture(plots.credibility(result), "Credibility against volume")
    except DataError:  # they draw the next period, which only the user's own rows could price
        return
    if (
        isinstance(review.fitted.rater, RegressionLikelihood)
        and review.book.period
        and review.book.risk
    ):
        yield _picture(plots.trends(result), "Own, collective and credibility trends")


def _sample_risk(table: pd.DataFrame) -> Hashable:
    """One whose past counts against it, without being the book's oddest."""
    ranked = table["relativity"].fillna(1).to_numpy().argsort(kind="stable")
    return table.index[ranked[int(0.9 * (len(ranked) - 1))]]


def _worksheet(review: Review) -> Iterator[str]:
    if not isinstance(review.premiums, str) and review.experience.labels.is_unique:
        yield say(
            "How one premium is made, for the risk nine tenths of the way up the relativities. "
            "explain(risk) gives the same for any other."
        )
        yield review.result.explain(_sample_risk(review.premiums), review.new).to_html()


def _bonus_malus(review: Review) -> Iterator[str]:
    if review.rates_claims:
        table, words = review.bonus_malus
        yield say(words) + aligned_html(table)
        figure = plots.bonus_malus(review.result, table.attrs["frequency"])
        yield _picture(figure, "The bonus-malus table as a heat map")


def _comparison(review: Review) -> Iterator[str]:
    result = review.result
    if not isinstance(result, BayesFit):
        return
    if fixed := review.fitted.facts.fixed:
        yield say(f"Empirical Bayes is left out, since it cannot hold {', '.join(fixed)} fixed.")
        return
    try:
        plug_in = classical.empirical_bayes(SimpleNamespace(likelihood=review.fitted.rater))
        both = compare({"full Bayes": result, "empirical Bayes": plug_in}, review.new)
        tables = [_without_cells(both.parameters), both.overview]
    except DataError as error:
        yield say(str(error))
        return
    yield say("Empirical Bayes maximises the same likelihood, and plugs the estimate in.")
    own_notes = fitted_of(plug_in).facts.notes
    yield from (warning(f"Empirical Bayes: {note}") for note in own_notes)
    yield from map(_table, tables)
    figure = plots.empirical_vs_full(result, plug_in, review.new)
    yield _picture(figure, "Empirical against full Bayes")


def _columns(review: Review) -> Iterator[str]:
    yield facts_html({name.replace("_", " "): text for name, text in glossary.COLUMNS.items()})


def _limits(review: Review) -> Iterator[str]:
    yield bullets(glossary.limits(review.fitted))


def _versions(review: Review) -> Iterator[str]:
    yield facts_html(review.versions())


_SECTIONS: dict[str, Callable[[Review], Iterator[str]]] = {
    "Data": _data,
    "Model and priors": _model,
    "The fit's own checks": _audit,
    "Is experience rating justified?": _tests,
    "Backtest": _backtest,
    "Rating table": _rating,
    "Curves and interactions": _terms,
    "Groups": _groups,
    "Calendar effect": _calendar,
    "Balance": _balance,
    "Premiums": _premiums,
    "A sample worksheet": _worksheet,
    "Bonus-malus table": _bonus_malus,
    "Estimates and diagnostics": _diagnostics,
    "Comparison with the classical estimate": _comparison,
    "What the columns mean": _columns,
    "Limits": _limits,
    "Versions and seed": _versions,
}


def report_page(review: Review, title: str) -> str:
    with review.listening():
        summary = facts_html(review.summary())
        written = {heading: "\n".join(write(review)) for heading, write in _SECTIONS.items()}
    sections = list(enumerate((item for item in written.items() if item[1]), 1))
    body = "\n".join(say(name, f'h2 id="part-{n}"') + text for n, (name, text) in sections)
    links = "".join(say(name, f'a href="#part-{n}"') for n, (name, _) in sections)
    # The plug-in estimate's warnings stay beside it, since they are not about this result.
    worries = [w for w in review.worries() if html.escape(f"Empirical Bayes: {w}") not in body]
    opening = [
        say("Summary", "h2"),
        f'<div class="summary">{summary}</div>',
        say("What to worry about", "h3"),
        "".join(map(warning, worries)) or say("The checks found nothing. See the limits below."),
        f"<nav>{links}</nav>",
    ]
    return web_page(title, "\n".join([*opening, body]))
