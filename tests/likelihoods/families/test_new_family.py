"""A toy family needs no edit to the package, and a result offers only the tables that work.

The family is the worked example of docs/architecture.md, so that the two cannot part.
"""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import stats
from support.books import COUNTS, eb, fit, ignoring, panel, with_structures
from support.kinds import FITS, result_of
from support.paths import ROOT
from test_quadrature import assert_gradient

import bayescred as bc

GAP = 0.6
SHARED_TABLES = [
    "group_table",
    "calendar_table",
    "bonus_malus",
    "cell_table",
    "merit_table",
    "coefficients",
    "individual_coefficients",
    "credibility_matrices",
    "coefficient_draws",
]


@pytest.fixture(scope="module")
def toy():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = {"__name__": "toy"}
    section = page.partition("## Adding a family")[2]
    for code in re.findall(r"```python\n(.*?)```", section, re.S)[:2]:
        exec(code, names)
    return SimpleNamespace(**names)


@pytest.fixture(scope="module")
def data():
    rows, rng = panel(600, 4), np.random.default_rng(1)
    theta = 1 + GAP * rng.choice([-1, 1], 600)[rows.risk]
    return rows.assign(n=rng.poisson(rows.e * np.exp(0.3 * rows.x) * theta))


def book_of(data, formula="n ~ x"):
    return bc.Portfolio(data, formula, **COUNTS)


def test_its_likelihood_and_premiums_are_those_of_bayes_rule(toy, data):
    model, structure = toy.good_or_bad(book_of(data)), np.array([0, 0.3, GAP])
    theta, mean = np.array([1 - GAP, 1 + GAP]), (data.e * np.exp(0.3 * data.x)).values
    by_row = stats.poisson.pmf(data.n, np.outer(theta, mean))
    joint = by_row.reshape(2, -1, 4).prod(axis=2) / 2
    expected = np.log(joint.sum(axis=0)).sum()
    assert model.likelihood.loglik(structure[None])[0] == pytest.approx(expected)
    assert_gradient(model.likelihood, structure, np.arange(3))
    table = with_structures(model, structure).premiums()
    np.testing.assert_allclose(table.relativity, theta @ joint / joint.sum(axis=0))


@pytest.mark.parametrize("method", [eb, fit])
def test_it_is_fitted_priced_saved_and_loaded(toy, data, method, tmp_path):
    priors = {"gap": pz.Uniform(0.1, 0.9)} if method is fit else None
    result = method(toy.good_or_bad(book_of(data), priors=priors))
    summary = result.summary(0.999).loc["gap"]
    assert summary.lower < GAP < summary.upper < summary.lower + 0.2
    assert summary.meaning == "a bad risk's surcharge"
    premium = result.premiums(result.in_force()).premium.sum()
    assert result.total_claims(seed=0).mean == pytest.approx(premium, rel=0.01)
    result.save(tmp_path / "toy.nc")
    loaded = bc.load(tmp_path / "toy.nc")
    pd.testing.assert_frame_equal(loaded.premiums(), result.premiums())
    assert loaded.kind_table()["bad"] == pytest.approx(1 + result.params["gap"])
    assert "kind_table" in dir(loaded) and not {*SHARED_TABLES} & {*dir(loaded)}
    assert not hasattr(result_of("eb_counts"), "kind_table")


def test_it_gets_groups_and_calendar_effects(toy, data):
    book = book_of(data.assign(n=data.n * (1 + (data.h == "p"))), "n ~ x + (1 | h)")
    with ignoring(bc.BoundaryWarning):
        result = eb(toy.good_or_bad(book, calendar="independent"))
    assert result.group_table().relativity.idxmax() == "p" and len(result.calendar_table()) == 4


@pytest.mark.parametrize("kind", FITS)
def test_tab_completion_shows_the_tables_that_work_and_the_rest_raise_type_error(kind):
    result = result_of(kind)
    for name in SHARED_TABLES:
        if name in dir(result):
            with ignoring(bc.DataWarning):
                of_several = name == "group_table" and len(result.params["group_sigma"]) > 1
                arguments = [result.params["group_sigma"].index[0]] if of_several else []
                assert len(getattr(result, name)(*arguments)) > 0
        else:
            with pytest.raises(TypeError):
                getattr(result, name)()
    drifts = "persistence" in result.params
    assert ("period_weights" in dir(result)) == hasattr(result, "period_weights") == drifts
