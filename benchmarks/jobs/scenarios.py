"""Everyday scenarios, timed step by step. They use only the public API, so that `releases` can run
them against an earlier commit. The process answers each line of JSON with another.

A scenario yields the name of each step as it ends. What comes before its first yield is not timed.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import bayescred as bc
from benchmarks import books

type Steps = Iterator[str]

_READY = ""
_FIRST_PREMIUMS = """
import bayescred as bc
book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ 1", risk="state", weight="claims")
bc.classical.buhlmann_straub(book).premiums()
"""
empirical_bayes = bc.classical.empirical_bayes


def _sized(risks: int, scale: float) -> int:
    return max(300, round(risks * scale))


def _fit(model: Any, **options: Any) -> bc.BayesFit:
    return bc.fit(model, seed=1, progressbar=False, **options)


def _both_methods(build: Callable[[], Any]) -> Steps:
    """Each fit is timed from the table."""
    yield _READY
    for method, fit in (("full Bayes", _fit), ("empirical Bayes", empirical_bayes)):
        result = fit(build())
        yield method
        result.premiums()
        yield f"{method} premiums"


def _counts(factory: str, risks: int, scale: float, kind: str = "motor", **options: Any) -> Steps:
    data, formula, roles = books.table_of(kind, _sized(risks, scale))
    build = getattr(bc, factory)
    return _both_methods(lambda: build(bc.Portfolio(data, formula, **roles), **options))


def _amounts(factory: str, scale: float) -> Steps:
    book = books.amounts_book(factory, _sized(10_000, scale))
    return _both_methods(lambda: getattr(bc, factory)(book))


def _crossed(scale: float) -> Steps:
    policies = _sized(4000, scale)
    data = books.crossed_table(policies, policies // 20, policies // 50)
    roles = {"risk": "policy", "period": "year"}
    return _both_methods(
        lambda: bc.poisson_shared(bc.Portfolio(data, "n ~ x + g + (1 | a) + (1 | b)", **roles))
    )


def _postcodes(scale: float) -> Steps:
    policies = _sized(10_000, scale)
    data = books.crossed_table(policies, policies // 30, 2)
    return _both_methods(lambda: bc.poisson_shared(bc.Portfolio(data, "n ~ x + (1 | a)"), None))


def _trends(scale: float) -> Steps:
    data, roles = books.trends(_sized(5000, scale)), {"risk": "risk", "period": "t", "weight": "w"}
    yield from _both_methods(lambda: bc.hachemeister(bc.Portfolio(data, "y ~ t", **roles)))
    bc.classical.buhlmann_straub(bc.Portfolio(data, "y ~ 1", **roles)).premiums()
    yield "Bühlmann-Straub"
    for method in ("iterative", "gee"):
        bc.classical.regression_credibility(bc.Portfolio(data, "y ~ t", **roles), method).premiums()
        yield f"regression credibility, {method}"


def _using_a_fit(scale: float) -> Steps:
    data, formula, roles = books.table_of("motor", _sized(20_000, scale))
    fit = _fit(bc.nb_shared(bc.Portfolio(data, formula, **roles)))
    yield _READY
    fit.premiums(data)
    yield "premiums of every row"
    fit.total_claims(seed=1)
    yield "total"
    fit.rating_table()
    fit.explain(data["policy"].iloc[0])
    yield "rating table and worksheet"
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.nc")
        yield "save"
        loaded = bc.load(path)
        yield "load"
        loaded.premiums()
        yield "premiums after loading"


def _money(scale: float) -> Steps:
    policies, claims = bc.datasets.motor_listings(_sized(10_000, scale))
    roles = {"risk": "policy", "period": "year"}
    yield _READY
    data = bc.join_claims(policies, claims, "policy", period="year", amount="paid", cap=25_000)
    yield "join"
    counts = bc.Portfolio(data, "claims ~ age_band", exposure="exposure", **roles)
    frequency = _fit(bc.poisson_shared(counts))
    severity = _fit(bc.gamma_shared(bc.Portfolio(data, "severity ~ 1", weight="claims", **roles)))
    yield "both fits"
    frequency.money_premiums(severity, frequency.in_force())
    yield "premiums"
    frequency.total_claims(severity=severity, seed=1)
    yield "total"


def _new_process(scale: float) -> Steps:
    yield _READY
    for step, code in {
        "import": "import bayescred",
        "import and Bühlmann-Straub premiums": _FIRST_PREMIUMS,
        "import with PyMC": "from bayescred import fit, nb_shared",
    }.items():
        subprocess.run([sys.executable, "-P", "-c", code], check=True)
        yield step


SCENARIOS: dict[str, Callable[[float], Steps]] = {
    "new process": _new_process,
    "small book": partial(_counts, "nb_shared", 500),
    "poisson_shared": partial(_counts, "poisson_shared", 10_000),
    "log-normal Poisson": partial(_counts, "poisson_shared", 10_000, effect="lognormal"),
    "nb_shared": partial(_counts, "nb_shared", 10_000),
    "nb_saturated": partial(_counts, "nb_saturated", 1000),
    "drift": partial(_counts, "poisson_shared", 10_000, drift=True),
    "tomberlin": partial(_counts, "tomberlin", 5000, cell=["age_band", "area"]),
    "gamma_shared": partial(_amounts, "gamma_shared"),
    "tweedie_shared": partial(_amounts, "tweedie_shared"),
    "hachemeister": _trends,
    "calendar": partial(_counts, "poisson_shared", 10_000, calendar="random_walk"),
    "one group": _postcodes,
    "crossed groups": _crossed,
    "wide tariff": partial(_counts, "poisson_shared", 20_000, kind="wide"),
    "large book": partial(_counts, "nb_shared", 100_000),
    "using a fit": _using_a_fit,
    "money": _money,
}


def timed(scenario: str, scale: float) -> dict[str, float]:
    """The seconds of each step."""
    steps, seconds = SCENARIOS[scenario](scale), {}
    next(steps)
    began = time.perf_counter()
    for step in steps:
        seconds[step] = time.perf_counter() - began
        began = time.perf_counter()
    return seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.BayescredWarning)
    print(json.dumps(bc.__file__), flush=True)
    for line in sys.stdin:
        print(json.dumps(timed(*json.loads(line))), flush=True)
