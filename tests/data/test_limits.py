"""Every stated limit applies before the memory is taken. Formulas and files are tested apart."""

import tracemalloc

import pandas as pd
import pytest
from support.books import AVERAGES, COUNTS, eb, ignoring, panel
from support.kinds import counts, result_of

import bayescred as bc
from bayescred import classical

HUGE = 10**10
WIDE = panel(6000, 1).assign(n=lambda d: d.risk % 3)
COPIED = pd.DataFrame({"n": [0, 1, 5], "m": 10**8})
TERMS = panel(200, 20).assign(y=lambda d: d.x + d.risk)


def copied():
    return bc.Portfolio(COPIED, "n ~ 1", multiplicity="m")


JOBS = {
    "design columns": lambda: bc.Portfolio(WIDE, "n ~ C(risk)"),
    "rows per risk": lambda: bc.Portfolio(panel(1, 10_001).assign(n=1), "n ~ 1", **COUNTS),
    "predict": lambda: result_of("eb_counts").predict(draws=HUGE),
    "total": lambda: result_of("eb_counts").total_claims(draws=HUGE),
    "total, under the limit alone": lambda: result_of("eb_counts").total_claims(draws=2 * 10**8),
    "total of averages": lambda: result_of("gee").total_claims(draws=HUGE),
    "loading": lambda: result_of("gee").loaded_premiums("quantile", 0.9, draws=HUGE),
    "resample": lambda: result_of("eb_counts").resample(HUGE),
    "bootstrap": lambda: result_of("gee").resample(HUGE),
    "score test": lambda: classical.pinquet_test(counts(), bootstrap=HUGE),
    "sampling": lambda: bc.fit(bc.poisson_shared(counts()), draws=HUGE, progressbar=False),
    "years": lambda: result_of("eb_counts").bonus_malus(0.1, years=HUGE),
    "a range of years": lambda: result_of("eb_counts").bonus_malus(0.1, years=range(1, 10**7)),
    "one long history": lambda: result_of("eb_counts").bonus_malus(0.1, years=[HUGE]),
    "merit": lambda: result_of("eb_tomberlin").merit_table(years=HUGE),
    "latent copies": lambda: bc.poisson_shared(copied(), latent=True),
    "copies in a total": lambda: eb(bc.poisson_shared(copied())).total_claims(),
    "submodels": lambda: classical.select_regression(
        bc.Portfolio(TERMS, "y ~ poly(t, 17)", **AVERAGES), {"t": 5}
    ),
    "cells": lambda: classical.tomberlin_em(
        bc.tomberlin(bc.Portfolio(WIDE.assign(cell=WIDE.risk), "n ~ 1"), "cell")
    ),
}


@pytest.fixture(scope="module", autouse=True)
def _imported_and_fitted():
    for kind in ("eb_counts", "gee", "eb_tomberlin"):
        result_of(kind)


@pytest.mark.parametrize("job", JOBS)
def test_a_limit_applies_before_the_allocation(job):
    tracemalloc.start()
    try:
        with ignoring(bc.BayescredWarning), pytest.raises(bc.LimitError, match="limit|at most"):
            JOBS[job]()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
