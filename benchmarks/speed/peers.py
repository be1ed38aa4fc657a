"""Speed and memory, as ratios to peers that are measured in the same run on the same cores."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import books, common

BOOK, LOG_NORMAL = "10000", "poisson_shared, log-normal"
NAMES = {BOOK: "10,000 simulated", "1000": "1,000 simulated"}


def _python(*args: str, **environment: str) -> dict[str, Any]:
    run = subprocess.run(
        [sys.executable, "-m", *args], env=os.environ | environment, capture_output=True, text=True
    )
    if run.returncode:
        raise RuntimeError(run.stderr)
    return json.loads(run.stdout.splitlines()[-1])


def _job(name: str, *args: Any) -> dict[str, Any]:
    found = _python("benchmarks.jobs.fits", name, json.dumps(args))
    print(name, args, {k: v for k, v in found.items() if not isinstance(v, dict)}, file=sys.stderr)
    return found


@cache
def _ours(book: str, model: str) -> dict[str, Any]:
    slow = model == "nb_saturated" or (book, model) == ("French", "nb_shared")
    return _job("full_bayes", book, model, 1 if slow else 3)


def _r(job: str, data: pd.DataFrame, formula: str = "", limit: float = 120) -> tuple[Any, float]:
    """Seconds and a check value, or the reason that there are none."""
    if not shutil.which("Rscript"):
        return "R is not installed", np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = [
            "Rscript",
            str(Path(__file__).with_name("peers.R")),
            job,
            str(path),
            formula,
            str(common.cores()),
        ]
        try:
            run = subprocess.run(command, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return f"unfinished at {limit:g} s", np.nan
    if run.returncode == 3:
        return "the R package is not installed", np.nan
    run.check_returncode()
    seconds, check = map(float, run.stdout.split()[-2:])
    return seconds, check


def _ratio(theirs: Any, ours: float) -> float:
    return theirs / ours if isinstance(theirs, float) else np.nan


def _against(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    rate = ours["ess"] / ours["seconds"]
    row = {
        "Our ESS/s": rate,
        "Our R-hat": f"{ours['r_hat']:.3f}",
        "Gap to empirical Bayes": f"{ours['gap']:.2%}",
        "Their seconds": theirs["seconds"],
        "Their draws per chain": theirs["draws"],
    }
    if "ess" not in theirs:  # as if all its draws had come at the limit, and were independent
        return {"Ratio": f"over {rate * theirs['seconds'] / (1000 * common.cores()):.0f}"} | row
    their_rate = theirs["ess"] / theirs["seconds"]
    row |= {"Their ESS/s": their_rate, "Their R-hat": f"{theirs['r_hat']:.3f}"}
    gaps = (pd.Series(ours["mean"]) - pd.Series(theirs["mean"])) / pd.Series(ours["sd"])
    row["Gap to their means, s.d."] = gaps.abs().max()
    return {"Ratio": rate / their_rate} | row


def _efficiency(fits: list[tuple[str, str]], effort: float) -> pd.DataFrame:
    rows = {}
    for book, model in fits:
        theirs = _job("latent", book, model, 900 * effort)
        rows[NAMES.get(book, book), model] = _against(_ours(book, model), theirs)
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["Book", "Model"]))


def sampling_efficiency(effort: float) -> pd.DataFrame:
    names = [BOOK, "LGPIF"] if common.have_data() else [BOOK]
    return _efficiency(
        [(book, model) for book in names for model in ("nb_shared", LOG_NORMAL)], effort
    )


def slow_peers(effort: float) -> pd.DataFrame:
    """Fits whose latent forms may take a quarter of an hour each."""
    fits = [(BOOK, "tomberlin III"), ("1000", "nb_saturated")]
    if common.have_data():
        fits += [("French", "nb_shared"), ("French", LOG_NORMAL)]
    table = _efficiency(fits, effort)
    if find_spec("bambi"):
        row = _against(_ours(BOOK, LOG_NORMAL), _job("bambi", BOOK))
        table.loc[(NAMES[BOOK], f"{LOG_NORMAL}, against Bambi"), :] = pd.Series(row)
    return table


def against_r(effort: float) -> pd.DataFrame:
    rows = []

    def add(ours: str, seconds: float, peer: str, theirs: Any, check: str) -> None:
        rows.append(
            {
                "Ours": ours,
                "Seconds": seconds,
                "Peer": peer,
                "Its seconds": theirs,
                "Times faster": _ratio(theirs, seconds),
                "Check": check.removesuffix(", its nan"),
            }
        )

    for book in [BOOK, *(common.REAL if common.have_data() else ())]:
        data, formula, roles = common.table_of(book)
        formula += f" + (1 | {roles['risk']})"
        formula += f" + offset(log({roles['exposure']}))" if "exposure" in roles else ""
        seconds, alpha = _r("glmmTMB", data, formula, 600 * effort)
        name = NAMES.get(book, book)
        ours = _ours(book, "nb_shared")
        job, check = f"{name}: `nb_shared`, frame to premiums", f"R-hat {ours['r_hat']:.3f}"
        add(job, ours["total"], "glmmTMB, fit alone", seconds, check)
        ours = _job("empirical_bayes", book)
        job = f"{name}: `empirical_bayes`, from the frame"
        check = f"overdispersion {ours['overdispersion']:.3f}, its {alpha:.3f}"
        add(job, ours["seconds"], "glmmTMB", seconds, check)
        if book == BOOK:
            seconds, sigma = _r("lme4", data, formula, 600 * effort)
            ours = _ours(book, LOG_NORMAL)
            job = f"{name}: log-normal `poisson_shared`, frame to premiums"
            check = f"shared_sigma {ours['mean']['shared_sigma']:.3f}, its {sigma:.3f}"
            add(job, ours["total"], "lme4 `glmer`", seconds, check)
    for method in ("unbiased", "iterative", "barycentric"):
        seconds, first = _r(method, books.trends(10_000))
        ours = _job("averages", 10_000, method, 5)
        name = (
            "`buhlmann_straub`" if method == "unbiased" else f"`regression_credibility`, {method}"
        )
        check = f"a premium differs by {abs(ours['first'] / first - 1):.0e}"
        add(f"10,000 × 10: {name}", ours["seconds"], "actuar `cm`", seconds, check)
        add(
            "the same, frame to premiums with intervals",
            ours["total"],
            "`cm` alone",
            seconds,
            "",
        )
    return pd.DataFrame(rows)


def whole_books(effort: float) -> pd.DataFrame:
    runs = {"100,000 × 5 simulated, `nb_shared`": _job("full_bayes", "100000", "nb_shared", 1)}
    for book in common.REAL if common.have_data() else ():
        runs |= {
            f"{book}, `{model}`": _ours(book, model) for model in ("poisson_shared", "nb_shared")
        }
    columns = {
        "seconds": "Fit, s",
        "total": "Frame to premiums, s",
        "gib": "Peak GiB",
        "sampler": "Sampler",
        "ess": "ESS",
        "r_hat": "R-hat",
        "gap": "Gap to empirical Bayes",
    }
    table = pd.DataFrame(runs.values(), pd.Index(runs, name="Book"))[list(columns)]
    return table.assign(
        r_hat=table.r_hat.map("{:.3f}".format), gap=table.gap.map("{:.2%}".format)
    ).rename(columns=columns)


def gee_scaling(effort: float) -> pd.DataFrame:
    runs = {
        (f"{n:,} × 10", m): _job("averages", n, m, 1)
        for m in ("gee", "gee_ma1")
        for n in (10_000, 100_000)
    }
    table = pd.DataFrame(runs.values(), pd.MultiIndex.from_tuples(runs, names=["Book", "Method"]))
    return table[["total", "gib", "converged"]].set_axis(
        ["Seconds", "Peak GiB", "Converged"], axis=1
    )


def tomberlin_scaling(effort: float) -> pd.DataFrame:
    runs = {f"{107_641 * times:,}": _job("drivers", times) for times in (1, 10)}
    columns = {
        "patterns": "Patterns",
        "seconds": "Fit, s",
        "gib": "Peak GiB",
        "r_hat": "R-hat",
        "ess": "ESS",
        "divergences": "Divergences",
        "cell_sigma": "Cell variance (true 0.0046)",
        "shared_sigma": "Individual variance (true 0.46)",
    }
    table = pd.DataFrame(runs.values(), pd.Index(runs, name="Drivers"))[list(columns)]
    return table.assign(r_hat=table.r_hat.map("{:.3f}".format)).rename(columns=columns)


def first_use(effort: float) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        runs = {
            name: _python("benchmarks.jobs.first_use", **caches)
            for name in ("Cold caches, s", "Warm caches, s")
        }
    return pd.DataFrame(runs).rename_axis("Step, in order")


TABLES = [
    against_r,
    whole_books,
    gee_scaling,
    tomberlin_scaling,
    first_use,
    sampling_efficiency,
    slow_peers,
]
