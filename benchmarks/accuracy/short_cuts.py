"""The short cuts for large books against the long way round, on the real books."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm

import bayescred as bc
from bayescred.likelihoods.pricing import premiums
from bayescred.likelihoods.pricing.averaging import Averaging, Choice
from bayescred.results.core import fitted_of
from benchmarks import common
from benchmarks.books import BELGIAN, crossed_table, read
from benchmarks.jobs import group_jobs

LONG_RUN = 5000  # draws in each of four chains
PRICED = 300  # rows at even steps, beside those with the most extreme relativities


def _belgian() -> bc.Portfolio:
    file, formula, roles = BELGIAN
    return bc.Portfolio(read(file), formula, **roles)


def _postcodes() -> pm.Model:
    formula = f"{group_jobs.BELGIAN} + (1 | postcode)"
    book = bc.Portfolio(group_jobs.belgian(tiny=False), formula, exposure="expo")
    return bc.poisson_shared(book, None)


def _french_with_a_group() -> pm.Model:
    data, _, roles = common.table_of("French")
    formula = "NbClaim ~ VehPower + (1 | Usage:VehType)"
    return bc.poisson_shared(bc.Portfolio(data, formula, **roles))


def _crossed() -> pm.Model:
    data, formula = crossed_table(5000, 500, 200), "n ~ x + g + (1 | a) + (1 | b)"
    return bc.poisson_shared(bc.Portfolio(data, formula, risk="policy", period="year"))


STOOD_IN: dict[str, Callable[[], pm.Model]] = {
    "French, `poisson_shared`": lambda: bc.poisson_shared(common.book_of("French")),
    "French, `nb_shared`": lambda: bc.nb_shared(common.book_of("French")),
    "Belgian by postcode, `poisson_shared`": lambda: bc.poisson_shared(_belgian()),
}
GROUPED: dict[str, Callable[[], pm.Model]] = {
    "Belgian, postcodes as a group": _postcodes,
    "French, use by vehicle type as a group": _french_with_a_group,
    "5,000 simulated policies, 500 × 200 crossed levels": _crossed,
}


def _against_exact(model: pm.Model, draws: int) -> dict[str, object]:
    quick, exact = (
        bc.fit(model, draws=draws, sampler=sampler, seed=seed, progressbar=False)
        for seed, sampler in enumerate(["auto", "metropolis"])
    )
    ours, theirs = (fitted_of(result).structures for result in (quick, exact))
    free = np.ptp(theirs, axis=0) > 0
    ours, theirs = ours[:, free], theirs[:, free]
    ess = np.array([result.summary().ess_tail.median() for result in (quick, exact)])
    tail_error = np.sqrt(0.01 * 0.99 * (1 / ess).sum())
    tail_gaps = [(ours < np.quantile(theirs, p, axis=0)).mean(axis=0) - p for p in (0.01, 0.99)]
    mean_gaps = (ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
    return {
        "Parameters": free.sum(),
        "Stand-in's error": fitted_of(quick).facts.stand_in_error or "not used",
        "Largest gap in means, s.d.": np.abs(mean_gaps).max(),
        "Largest gap in tails, s.e.": np.abs(tail_gaps).max() / tail_error,
    }


def posteriors(effort: float) -> pd.DataFrame:
    if not common.have_data():
        return common.NO_DATA
    draws = round(LONG_RUN * effort)
    rows = {name: _against_exact(build(), draws) for name, build in STOOD_IN.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Book and model")


def _against_every_draw(model: pm.Model) -> dict[str, str]:
    result = bc.fit(model, seed=1, progressbar=False)
    fitted, book = fitted_of(result), result.book
    rows = book.data if book.risk and not book.period else None  # no period says what comes next
    table = result.premiums(rows)
    ranked = np.argsort(table.relativity.to_numpy())
    picked = np.r_[np.linspace(0, len(table) - 1, PRICED).astype(int), ranked[:10], ranked[-10:]]
    rater, quote = fitted.rater, fitted.quote(rows, None).take(np.unique(picked))
    every = rater.read(fitted.structures)
    over = Choice(Averaging(every, every, every))
    exact = premiums.price(rater.predictor, rater.family, over, quote, 0.9)

    def error(column: str) -> float:
        return np.abs(table[column].iloc[np.unique(picked)] / getattr(exact, column) - 1).max()

    ends = max(error("lower"), error("upper"))
    return {"Worst premium": f"{error('premium'):.3%}", "Worst interval end": f"{ends:.2%}"}


def prices(effort: float) -> pd.DataFrame:
    if not common.have_data():
        return common.NO_DATA
    rows = {name: _against_every_draw(build()) for name, build in (STOOD_IN | GROUPED).items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Book and model")


TABLES = [prices, posteriors]
