"""How far group and calendar effects can be trusted: coverage, calibration and Laplace's error."""

from typing import Any

import numpy as np
import pandas as pd
import preliz as pz
from scipy import optimize, special, stats

import bayescred as bc
from bayescred.classical import empirical_bayes
from bayescred.likelihoods.estimating import estimation
from benchmarks import common

CALENDARS = ["independent", "random_walk"]
ROLES = {"risk": "risk", "period": "t"}
SHOCK = 0.08  # the s.d. of a simulated year's shock
# Calibration needs priors that are fixed beforehand. The sigmas' are the same in every book.
BETA, VARIANCE = pz.Normal(0, 0.5), pz.Gamma(1.5, 4)
SIGMAS = {"group_sigma": pz.HalfNormal(0.4), "calendar_sigma": pz.HalfNormal(0.1)}

type Records = list[dict[str, Any]]


def _rows(risks: int, periods: int, rng: np.random.Generator, levels: int = 1) -> pd.DataFrame:
    risk = np.repeat(np.arange(risks), periods)
    t, x = np.tile(range(periods), risks), rng.normal(size=len(risk))
    return pd.DataFrame({"risk": risk, "t": t, "x": x, "area": risk % levels, "rate": 1.0})


def _effects(sigma: float, count: int, rng: np.random.Generator, kind: str = "") -> np.ndarray:
    shocks = rng.lognormal(-(sigma**2) / 2, sigma, count)
    return shocks.cumprod() if kind == "random_walk" else shocks


def _claims(
    rows: pd.DataFrame, beta: Any, rng: np.random.Generator, shared_var: float = 0.5
) -> pd.DataFrame:
    """`rate` holds the effects, which the fitted model does not see."""
    options = {"risk": "risk", "manual_rate": "rate", "seed": rng}
    return bc.simulate.poisson_shared(rows, "y ~ x", beta=beta, shared_var=shared_var, **options)


def _estimated(model: Any, method: str, seed: int) -> bc.Result:
    if method == "Empirical Bayes":
        return empirical_bayes(model)
    return bc.fit(model, draws=250, seed=seed, progressbar=False)


def _french(method: str) -> pd.DataFrame:
    if not common.have_data():
        return common.NO_DATA
    data, formula, roles = common.table_of("French")
    rows = {}
    for year in range(2002, 2008):
        book, new = bc.Portfolio(data[data.Year < year], formula, **roles), data[data.Year == year]
        result = _estimated(bc.poisson_shared(book, calendar="random_walk"), method, 1)
        total, actual = result.total_claims(new, draws=1000, seed=1), new.NbClaim.sum()
        lower, upper = total.interval()
        rows[year] = {
            "Claims": float(actual),
            "Lower": lower,
            "Upper": upper,
            "Percentile": 100 * (total.draws < actual).mean(),
            "Inside": "yes" if lower <= actual <= upper else "no",
            "calendar_sigma": result.params["calendar_sigma"],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Year")


def french_years_empirical(effort: float) -> pd.DataFrame:
    return _french("Empirical Bayes")


def french_years_full(effort: float) -> pd.DataFrame:
    return _french("Full Bayes")


def _total(seed: int, calendar: str, method: str) -> Records:
    """500 risks for six years, and the seventh year's total."""
    rng = np.random.default_rng([seed, 1])
    rows = _rows(500, 7, rng)
    data = _claims(rows.assign(rate=_effects(SHOCK, 7, rng, calendar)[rows.t]), [0.5, 0.3], rng)
    book, new = bc.Portfolio(data[data.t < 6], "y ~ x", **ROLES), data[data.t == 6]
    record: dict[str, Any] = {"Shocks": calendar}
    for name, option in (("With calendar=", calendar), ("Without", None)):
        result = _estimated(bc.poisson_shared(book, calendar=option), method, seed)
        lower, upper = result.total_claims(new, draws=500, seed=seed).interval()
        record[name] = lower <= new.y.sum() <= upper
    return [record]


def _shares(runs: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    groups = runs.groupby(by, sort=False)
    return pd.concat([groups.size().rename("Books"), groups.mean()], axis=1)


def total_coverage_empirical(effort: float) -> pd.DataFrame:
    settings = [(calendar, "Empirical Bayes") for calendar in CALENDARS]
    return _shares(common.study(_total, settings, 500 * effort), ["Shocks"])


def total_coverage_full(effort: float) -> pd.DataFrame:
    settings = [(calendar, "Full Bayes") for calendar in CALENDARS]
    return _shares(common.study(_total, settings, 200 * effort), ["Shocks"])


def _ranks(seed: int, kind: str) -> Records:
    """The truth is drawn from the priors, so its rank among the posterior's draws is uniform."""
    rng, grouped = np.random.default_rng([seed, 3]), kind == "group"
    name = "group" if grouped else "calendar"
    priors = {"shared_var": VARIANCE, f"{name}_sigma": SIGMAS[f"{name}_sigma"]}
    variance, sigma = (float(prior.rvs(random_state=rng)) for prior in priors.values())
    beta = BETA.rvs(2, random_state=rng)
    rows = _rows(100, 3 if grouped else 5, rng, levels=50)
    codes = rows.area if grouped else rows.t
    effects = _effects(sigma, codes.nunique(), rng, kind)
    data = _claims(rows.assign(rate=effects[codes]), beta, rng, variance)
    book = bc.Portfolio(data, "y ~ x + (1 | area)" if grouped else "y ~ x", **ROLES)
    priors["beta"] = BETA
    model = bc.poisson_shared(book, calendar=None if grouped else kind, priors=priors)
    draws = bc.fit(model, draws=90, seed=seed, progressbar=False).idata.posterior

    def ranks(variable: str, truth: Any) -> np.ndarray:
        return np.ravel((draws[variable].values < truth).mean(axis=(0, 1)))

    of_levels = ranks(f"{name}_effect", effects)
    record = {
        "Effects": kind,
        "Levels covered": (np.abs(of_levels - 0.5) < 0.45).mean(),
        "sigma": ranks(f"{name}_sigma", sigma)[0],
        "shared_var": ranks("shared_var", variance)[0],
        "Last level": of_levels[-1],
    }
    return [record | dict(zip(["Intercept", "Slope"], ranks("beta", beta)))]


def level_ranks(effort: float) -> pd.DataFrame:
    runs = common.study(_ranks, [(kind,) for kind in ["group", *CALENDARS]], 100 * effort)
    covered = runs.pop("Levels covered").groupby(runs.Effects)
    pvalues = runs.groupby("Effects").agg(lambda ranks: stats.kstest(ranks, "uniform").pvalue)
    columns = {"Books": covered.size(), "Levels covered": covered.mean(), "Its s.e.": covered.sem()}
    return pd.DataFrame(columns).join(pvalues.add_prefix("KS p, "))


def _level_coverage(seed: int, each: int) -> Records:
    rng = np.random.default_rng([seed, 4])
    rows, effects = _rows(100 * each, 3, rng, levels=100), _effects(0.3, 100, rng)
    data = _claims(rows.assign(rate=effects[rows.area]), [-0.7, 0.3], rng)
    book = bc.Portfolio(data, "y ~ x + (1 | area)", **ROLES)
    table = empirical_bayes(bc.poisson_shared(book)).group_table()
    covered = ((table.lower < effects) & (effects < table.upper)).mean()
    return [{"Risks in a level": each, "Levels covered": covered}]


def level_coverage_empirical(effort: float) -> pd.DataFrame:
    runs = common.study(_level_coverage, [(3,), (10,), (30,)], 50 * effort)
    return _shares(runs, ["Risks in a level"])


def _thin_models(family: str, rows: pd.DataFrame, rng: np.random.Generator) -> tuple[Any, Any]:
    """The model with an effect for each area, and the same without. A row expects half a claim."""
    given = {"beta": [-0.7, 0.3], "risk": "risk", "manual_rate": "rate", "seed": rng}
    formulas = ("y ~ x + (1 | area)", "y ~ x")
    if family == "tweedie_shared":
        truth = {"dispersion": 2.8, "power": 1.5, "shared_sigma": 0.8}
        data = bc.simulate.tweedie_shared(rows, "y ~ x", **truth, **given).assign(w=1.0)
        grouped, plain = (bc.Portfolio(data, f, weight="w", **ROLES) for f in formulas)
        return bc.tweedie_shared(grouped, 1.5), bc.tweedie_shared(plain, 1.5)
    law = "gamma" if family.endswith("gamma") else "lognormal"
    data = bc.simulate.poisson_shared(rows, "y ~ x", effect=law, shared_var=0.9, **given)
    grouped, plain = (bc.Portfolio(data, formula, **ROLES) for formula in formulas)
    if family == "tomberlin":
        return bc.tomberlin(plain, "area"), bc.poisson_shared(plain, law)
    return bc.poisson_shared(grouped, law), bc.poisson_shared(plain, law)


def _laplace(seed: int, family: str, each: int) -> Records:
    """No risk changes its area, so each area's effect is a one-dimensional integral."""
    rng, count = np.random.default_rng([seed, 5]), 100
    rows = _rows(count * each, 3, rng, count)
    rows["rate"] = _effects(0.4, count, rng)[rows.area]
    ours, plain = (model.likelihood for model in _thin_models(family, rows, rng))
    # Called directly, since tomberlin turns to it only beside groups or a calendar effect.
    found, [areas] = estimation.estimate(ours), ours.predictor.components
    at, sigma = ours.read(found.structures[0]), found.structures[0, areas.sigma_column]
    u = np.linspace(-3.5, 3.5, 351)
    nodes = plain.layout.join(len(u), **{name: getattr(at, name) for name in plain.layout.stored})
    nodes[:, 0] += u
    by_area = plain.pointwise(nodes, lambda block: block).reshape(len(u), each, count).sum(axis=1)

    def joint(shift: float, sigma: float) -> np.ndarray:
        z = (u - shift + sigma**2 / 2) / max(abs(sigma), 1e-6)
        return by_area + special.log_softmax(-(z**2) / 2)[:, None]

    def loglik(shift: float, sigma: float) -> float:
        return special.logsumexp(joint(shift, sigma), axis=0).sum()

    # The exact maximum over the base rate and sigma, with the other parameters as they were fitted.
    best = optimize.minimize(lambda p: -loglik(*p), [0, 0.4], method="Nelder-Mead").x
    relativity = np.exp(found.structures[:, areas.columns]).mean(axis=0)
    error, at_best = (
        100 * (relativity / (np.exp(u) @ special.softmax(joint(*p), axis=0)) - 1)
        for p in ((0, sigma), best)
    )
    record = {
        "Log-likelihood error": found.loglik - loglik(0, sigma),
        "Sigma": sigma,
        "Exact sigma": abs(best[1]),
        "Mean error, %": error.mean(),
        "Worst level, %": np.abs(error).max(),
        "Mean error with refit, %": at_best.mean(),
        "Worst level with refit, %": np.abs(at_best).max(),
    }
    return [{"Model": family, "Risks in a level": each} | record]


def laplace_on_thin_levels(effort: float) -> pd.DataFrame:
    families = ["poisson_shared, gamma", "poisson_shared, lognormal", "tomberlin", "tweedie_shared"]
    settings = [(family, each) for family in families for each in (3, 20)]
    return _shares(common.study(_laplace, settings, 10 * effort), ["Model", "Risks in a level"])


TABLES = [
    french_years_empirical,
    french_years_full,
    total_coverage_empirical,
    total_coverage_full,
    level_ranks,
    level_coverage_empirical,
    laplace_on_thin_levels,
]
