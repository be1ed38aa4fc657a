"""One small result of every kind, and the script that saves them for later releases to open.

    python tests/support/kinds.py tests/saved/format_N

Never rewrite a released format's files: add a folder.
"""

import sys
from functools import cache
from pathlib import Path

import pandas as pd
import preliz as pz

import bayescred as bc
from bayescred import classical
from support.amount_books import cost_data, loss_data
from support.books import AVERAGES, COUNTS, count_data, eb, fit, ignoring, trend_data

CLAIMS = count_data(24, 3).assign(g=lambda d: d.g.replace("c", "<b>$x$</b>"))
AVERAGE = trend_data(12, 5).assign(y=lambda d: d.y + 40 * (d.g == "a"))


def counts(formula="n ~ g + center(x)"):
    return bc.Portfolio(CLAIMS, formula, **COUNTS)


def averages(formula="y ~ t"):
    return bc.Portfolio(AVERAGE, formula, **AVERAGES)


def amounts(simulated, formula="y ~ x", **roles):
    return bc.Portfolio(simulated(24, 3), formula, **AVERAGES, **roles)


def small(model, **options):
    return fit(model, draws=50, chains=2, tune=100, **options)


FITS = {
    "bayes_poisson": lambda: small(
        bc.poisson_shared(counts(), priors={"shared_var": pz.Gamma(2, 4)})
    ),
    "bayes_nb": lambda: small(
        bc.nb_shared(counts("n ~ bs(x, df=4, extrapolation='clip') + scale(t)"))
    ),
    "bayes_saturated": lambda: small(bc.nb_saturated(counts())),
    "bayes_latent": lambda: small(
        bc.poisson_shared(counts(), "lognormal", latent=True), sampler="metropolis"
    ),
    "bayes_tomberlin": lambda: small(bc.tomberlin(counts(), ["g", "h"]), sampler="metropolis"),
    "bayes_hachemeister": lambda: small(bc.hachemeister(averages(), errors="ma1")),
    "bayes_gamma": lambda: small(bc.gamma_shared(amounts(cost_data))),
    "bayes_tweedie": lambda: small(bc.tweedie_shared(amounts(loss_data))),
    "eb_gamma": lambda: eb(bc.gamma_shared(amounts(cost_data, manual_rate="e"))),
    "eb_tweedie": lambda: eb(bc.tweedie_shared(amounts(loss_data), 1.5)),
    "bayes_drift": lambda: small(bc.poisson_shared(counts(), drift=True)),
    "buhlmann_drift": lambda: classical.buhlmann(bc.poisson_shared(counts(), drift=True)),
    "bayes_inverse_gamma": lambda: small(
        bc.nb_shared(counts(), "inverse_gamma", priors={"shared_shape": pz.Uniform(2.1, 9)})
    ),
    "eb_inverse_gamma": lambda: eb(bc.poisson_shared(counts(), "inverse_gamma")),
    "bayes_groups": lambda: small(bc.poisson_shared(counts("n ~ x + (1 | g / h)"))),
    "eb_groups": lambda: eb(bc.nb_shared(counts("n ~ x + (1 | h)"))),
    "bayes_calendar": lambda: small(bc.poisson_shared(counts(), calendar="random_walk")),
    "eb_calendar": lambda: eb(bc.poisson_shared(counts(), calendar="independent")),
    "bayes_curves": lambda: small(bc.poisson_shared(counts("n ~ s(np.round(2 * x)) + ti(g, h)"))),
    "eb_curves": lambda: eb(
        bc.nb_shared(counts("n ~ s(np.round(2 * x), monotone='increasing') + ti(I(x > 0), g)"))
    ),
    "eb_counts": lambda: eb(bc.nb_shared(counts(), "gamma")),
    "eb_tomberlin": lambda: eb(bc.tomberlin(counts("n ~ 1"), "h", individual=False)),
    "eb_hachemeister": lambda: eb(bc.hachemeister(averages("y ~ t + g"), "Intercept")),
    "buhlmann": lambda: classical.buhlmann(bc.nb_shared(counts())),
    "buhlmann_tweedie": lambda: classical.buhlmann(bc.tweedie_shared(amounts(loss_data))),
    "ohlsson": lambda: classical.ohlsson(amounts(cost_data), 2, nested_in="g"),
    "buhlmann_straub": lambda: classical.buhlmann_straub(averages("y ~ 1"), "unweighted"),
    "hierarchy": lambda: classical.buhlmann_straub(averages("y ~ 1"), nested_in="g"),
    "gee": lambda: classical.regression_credibility(averages()),
    "barycentric": lambda: classical.regression_credibility(averages(), "barycentric"),
    "selection": lambda: classical.select_regression(averages(), {"t": 6}, "M", credibility=0.6),
    "cell_rates": lambda: classical.cell_rates(counts(), "h"),
    "minimum_bias": lambda: classical.minimum_bias(counts("n ~ g + h")),
    "tomberlin_em": lambda: classical.tomberlin_em(bc.tomberlin(counts(), ["g", "h"])),
    "select_tariff": lambda: classical.select_tariff(
        bc.poisson_shared(counts("n ~ 1")), ["x", "g"], least_gain=0.1, progressbar=False
    ),
    "limited_fluctuation": lambda: classical.limited_fluctuation(counts(), standard=30),
}
KINDS = FITS | {"score_test": lambda: classical.pinquet_test(counts(), bootstrap=20, seed=0)}

# These are also saved with data=False. Between them they use all that such a file can hold.
SHARED = ["bayes_gamma", "eb_groups", "eb_tomberlin", "gee", "hierarchy", "minimum_bias"]


@cache
def result_of(kind):
    with ignoring(bc.BayescredWarning):
        return KINDS[kind]()


def renewals(result):
    """Known risks and a new one, at values that the book never had."""
    return result.book.data.iloc[[0, 20, 40]].assign(x=0.25, t=4, risk=lambda d: [*d.risk[:2], 999])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "shared").mkdir(parents=True)
    premiums = {}
    for kind in KINDS:
        result = result_of(kind)
        if isinstance(result, classical.ClassicalResult):
            result._idata = result.resample(40)  # keeps the file small
        result.save(folder / f"{kind}.nc")
        if kind in SHARED:
            result.save(folder / "shared" / f"{kind}.nc", data=False)
        if kind in FITS:
            premiums[kind] = result.premiums(renewals(result))
    pd.concat(premiums, names=["kind", "row"]).to_csv(folder / "premiums.csv")
