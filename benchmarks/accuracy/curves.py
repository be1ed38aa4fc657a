"""How far curves and interactions can be trusted: against mgcv, and against known truths.

    python -m benchmarks.accuracy.curves > tests/mgcv_curves.csv

writes the values of mgcv that the tests keep.
"""

import io
import shutil
import subprocess
import tempfile
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import preliz as pz
from scipy import stats

import bayescred as bc
from bayescred.classical import empirical_bayes
from bayescred.results.core import fitted_of
from benchmarks import books, common
from benchmarks import curve_books as known
from benchmarks.curve_books import CROSSED, TRUTHS, centred, log_effects, model_of, simulated
from benchmarks.jobs import tariff_jobs

type Records = list[dict[str, Any]]

EMPIRICAL, FULL = "Empirical Bayes", "Full Bayes"
RISKS = 1000
MGCV_FAMILIES, MGCV_COLUMNS = ["poisson", "gamma", "tweedie"], ["wiggly", "levelling", "straight"]
MGCV_FORMULA = "y ~ " + " + ".join(f"s({column})" for column in MGCV_COLUMNS)
# Calibration needs priors that are fixed beforehand, and that give books of a usual size.
PRIORS = {
    "beta": pz.Normal(0, 0.5),
    "curve_sigma": pz.HalfNormal(0.3),
    "interaction_sigma": pz.HalfNormal(0.2),
    "monotone_sigma": pz.HalfNormal(0.5),
}
CALIBRATED = "y ~ s(wiggly) + ti(wiggly, use) + s(stepped, monotone='increasing')"
REVIEWED = tariff_jobs.FORMULA.replace("VehGas", "(1 | VehGas)")


def _estimated(model: Any, method: str, seed: int) -> bc.Result:
    if method == EMPIRICAL:
        return empirical_bayes(model)
    return bc.fit(model, draws=100, seed=seed, progressbar=False)


def mgcv_book(family: str, seed: int) -> pd.DataFrame:
    return simulated(MGCV_FORMULA, family, False, RISKS, seed)


def mgcv_curves(family: str, seed: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        mgcv_book(family, seed).to_csv(path := Path(folder) / "book.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("mgcv_curves.R"), path, family]
        run = subprocess.run([*command, *MGCV_COLUMNS], capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(run.stdout)).assign(family=family)


def gaps_from_mgcv(family: str, seed: int, theirs: pd.DataFrame) -> pd.Series:
    """The greatest along each curve, in mgcv's standard errors, by its settings and the column."""
    options = {"power": known.POWER} if family == "tweedie" else {}
    model = model_of(mgcv_book(family, seed), MGCV_FORMULA, family, False, **options)
    result = empirical_bayes(model)
    ours = {name: log_effects(result, "curve", f"s({name})").mean(axis=0) for name in MGCV_COLUMNS}
    gaps = {
        key: ((ours[key[1]] - curve.estimate) / curve.error).abs().max()
        for key, curve in theirs.groupby(["settings", "column"], sort=False)
    }
    return pd.Series(gaps)


def _mgcv(seed: int, family: str) -> Records:
    gaps = gaps_from_mgcv(family, seed, mgcv_curves(family, seed))
    return [
        {"Settings": settings, "Family": family, "Truth": column, "gap": gap}
        for (settings, column), gap in gaps.items()
    ]


def against_mgcv(effort: float) -> pd.DataFrame:
    if not shutil.which("Rscript"):
        return pd.DataFrame({"Not run": ["R is not installed"]})
    runs = common.study(_mgcv, [(family,) for family in MGCV_FAMILIES], 5 * effort)
    gaps = runs.groupby(["Settings", "Family", "Truth"], sort=False).gap.agg(["median", "max"])
    table = gaps.unstack("Truth").swaplevel(axis=1).sort_index(axis=1)
    return table.set_axis([", ".join(column) for column in table], axis=1)


def _scored(name: str, draws: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    error = draws.mean(axis=0) - truth
    covered = ((lower <= truth) & (truth <= upper)).mean()
    return {"Truth": name, "covered": covered, "rise": error[-1] - error[0], "error": error}


def bands(seed: int, formula: str, family: str, effect: bool, method: str) -> Records:
    """For each term: the share of its true values inside their 90% bands, and their errors."""
    data = simulated(formula, family, effect, RISKS, seed)
    result = _estimated(model_of(data, formula, family, effect), method, seed)
    kind, columns = ("monotone", known.RISING) if "monotone" in formula else ("curve", known.FREE)
    records = [
        _scored(name, log_effects(result, kind, f"s({name})"), centred(TRUTHS[name], data[name]))
        for name in columns
    ]
    if "ti(" in formula:
        # The interaction alone: the rest of the truth belongs to the two columns' own effects.
        by_use = CROSSED - CROSSED[data.straight].mean(axis=0)
        by_value = by_use @ data.use.value_counts(normalize=True)[known.USES].to_numpy()
        truth = (by_use - by_value[:, None]).ravel()
        records.append(_scored("interaction", log_effects(result, "interaction", "ti("), truth))
    return [{"Method": method, "Family": family, "Risk effect": effect} | own for own in records]


def _coverage(formula: str, effort: float) -> pd.DataFrame:
    every = [(formula, *own, EMPIRICAL) for own in product(known.FAMILIES, (False, True))]
    full = [(formula, "poisson", effect, FULL) for effect in (False, True)]
    runs = pd.concat(common.study(bands, own, 20 * effort) for own in (every, full))
    groups = runs.groupby(["Method", "Family", "Risk effect", "Truth"], sort=False).covered
    table = groups.mean().unstack(sort=False)
    table["Largest s.e."] = groups.sem().unstack(sort=False).max(axis=1)
    for method, own in runs.groupby("Method"):
        by_truth = own.groupby("Truth")
        table.loc[method, "all", "both"] = by_truth.covered.mean()
        table.loc[method, "bias in the rise", "both"] = by_truth.rise.mean()
    return table


def band_coverage(effort: float) -> pd.DataFrame:
    return _coverage(known.INTERACTION, effort)


def monotone_coverage(effort: float) -> pd.DataFrame:
    return _coverage(known.MONOTONE, effort)


def ranks(seed: int, risks: int) -> Records:
    """The truth is drawn from the priors, so its rank among the posterior's draws is uniform."""
    rng = np.random.default_rng([seed, 26])
    rows = known.rating_factors(risks, rng)
    blank = model_of(rows.assign(y=rows.t), CALIBRATED, "poisson", False)
    truth = {"beta": PRIORS["beta"].rvs(1, random_state=rng)}
    log_rate = np.full(len(rows), truth["beta"])
    for placed in blank.likelihood.predictor.terms:
        term, kind = placed.term, placed.term.kind
        sigma = PRIORS[f"{kind.name}_sigma"].rvs(len(term.scales), random_state=rng)
        z = rng.standard_normal(term.basis.shape[1])
        if kind.positive:
            z = np.exp(placed.components[0].log_shares + term.walk @ z)
        table = term.basis @ (np.repeat(sigma, [scale.size for scale in term.scales]) * z)
        truth |= {f"{kind.name}_sigma": sigma, f"{kind.name}_effect": np.exp(table)}
        log_rate += table[term.blend(term.encode(rows)).entries[0]]
    data = rows.assign(y=rng.poisson(np.exp(log_rate)))
    model = model_of(data, CALIBRATED, "poisson", False, priors=PRIORS)
    draws, records = _estimated(model, FULL, seed).idata["posterior"], []
    for name, values in truth.items():
        found = (draws[name].values < values).mean(axis=(0, 1))
        places = {"first": 0, "last": -1} if len(found) > 1 else {"": 0}
        records += [{"Quantity": f"{name} {own}", "rank": found[at]} for own, at in places.items()]
    return records


def curve_ranks(effort: float) -> pd.DataFrame:
    found = common.study(ranks, [(150,)], 200 * effort).groupby("Quantity")["rank"]
    columns = {
        "Books": found.size(),
        "KS p-value": found.agg(lambda own: stats.kstest(own, "uniform").pvalue),
        "Inside 90% interval": found.agg(lambda own: own.between(0.05, 0.95).mean()),
    }
    return pd.DataFrame(columns)


def _mixing(seed: int, formula: str, family: str) -> Records:
    effect = bool(seed % 2)
    data, began = simulated(formula, family, effect, RISKS, seed), time.process_time()
    fit = bc.fit(model_of(data, formula, family, effect), seed=seed, progressbar=False)
    record = {"Terms": "monotone" if "monotone" in formula else "curves and interaction"}
    return [record | {"Family": family, "seconds": time.process_time() - began} | fit.diagnostics]


def default_sampling(effort: float) -> pd.DataFrame:
    """The worst of each diagnostic, over books with a risk effect and without."""
    formulas = [known.INTERACTION + " + (1 | wiggly)", known.MONOTONE + " + (1 | stepped)"]
    runs = common.study(_mixing, product(formulas, known.FAMILIES), 2 * effort)
    worst = {"r_hat": "max", "ess": "min", "divergences": "sum", "seconds": "max"}
    table = runs.groupby(["Terms", "Family"]).agg(worst)
    return table.assign(r_hat=table.r_hat.map("{:.3f}".format))


def _french_fit(data: pd.DataFrame, formula: str, **roles: str) -> bc.Result:
    book = bc.Portfolio(data, formula, exposure="Exposure", **roles)
    model = bc.poisson_shared(book, effect=None)
    # A tenth of the draws fix a premium well enough, and pricing takes most of this study's time.
    structures = fitted_of(empirical_bayes(model)).structures[::10]
    return bc.Result(model.likelihood, structures, {"method": EMPIRICAL})


def _review(seed: int, policies: int) -> Records:
    """The old tariff is fitted on region R24. The new rows and the test rows are from elsewhere."""
    data = books.read(tariff_jobs.FILE)
    learning, is_old = data.test == 0, data.Region == "R24"
    new = data[learning & ~is_old].sample(policies, random_state=seed)
    test = data[~learning & ~is_old]
    old = _french_fit(data[learning & is_old], tariff_jobs.FORMULA.replace(" + (1 | Region)", ""))
    new, test = (own.assign(old=old.premiums(own).premium / own.Exposure) for own in (new, test))
    fits = {
        "Keep": _french_fit(new, "ClaimNb ~ 1", manual_rate="old"),
        "Start afresh": _french_fit(new, tariff_jobs.FORMULA),
        "Blend": _french_fit(new, REVIEWED, manual_rate="old"),
    }
    scores = {
        name: tariff_jobs.deviance(test.ClaimNb, fit.premiums(test).premium)
        for name, fit in fits.items()
    }
    excess = scores["Blend"] - min(scores["Keep"], scores["Start afresh"])
    return [{"New policies": policies, **scores, "Blend less the better": excess}]


def reviewing_a_tariff(effort: float) -> pd.DataFrame:
    if not common.have_data():
        return common.NO_DATA
    runs = common.study(_review, [(10_000,), (30_000,), (100_000,)], 3 * effort)
    by_size = runs.groupby("New policies")
    table = by_size.mean().assign(**{"Its worst": by_size["Blend less the better"].max()})
    return table.map("{:.3f}".format)


TABLES = [
    against_mgcv,
    band_coverage,
    monotone_coverage,
    curve_ranks,
    default_sampling,
    reviewing_a_tariff,
]

if __name__ == "__main__":
    kept = pd.concat(mgcv_curves(family, 0) for family in MGCV_FAMILIES)
    print(kept[kept.settings == "matched"].to_csv(index=False), end="")
