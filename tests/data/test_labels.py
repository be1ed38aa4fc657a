"""A policy is the same policy however its number is typed, and a placeholder is no policy."""

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb

import bayescred as bc
from bayescred.data.labels import match_labels

DATA = count_data()
FORMS = [
    lambda v: v,
    lambda v: v.astype(float),
    lambda v: v.astype(str),
    lambda v: v.astype(float).astype(str),
    lambda v: v.astype(str).astype("category"),
    lambda v: v.astype(object).where(v.index % 2 == 0, v.astype(str)),
]


def fitted(data=DATA):
    return eb(bc.poisson_shared(bc.Portfolio(data, "n ~ x", **COUNTS)))


@pytest.mark.parametrize("in_book", FORMS)
def test_a_policy_keeps_its_experience_in_any_type(in_book):
    expected = fitted().premiums(DATA)
    result = fitted(DATA.assign(risk=in_book(DATA.risk)))
    for form in FORMS:
        rows = DATA.assign(risk=form(DATA.risk))
        np.testing.assert_allclose(result.premiums(rows), expected, rtol=1e-5)
        np.testing.assert_allclose(result.premiums(DATA, history=rows), expected, rtol=1e-5)


def test_leading_zeros_make_another_label():
    found = match_labels(pd.Index([7, "007", "7.0", "7 ", 8.5, 9]), pd.Index(["007", "7", "8.5"]))
    assert found.tolist() == [1, 0, 1, -1, 2, -1]


@pytest.mark.parametrize("label", ["NULL", "#N/A", " nan", "None", "2.024E+16"])
def test_text_that_identifies_no_risk_is_refused(label):
    risk = DATA.risk.astype(str).mask(DATA.index.isin([3, 9]), label)
    with pytest.raises(bc.DataError, match=r"'risk' has .* rows 3, 9"):
        fitted(DATA.assign(risk=risk))
    assert "NA" in fitted(DATA.assign(risk=risk.replace(label, "NA"))).book.risks


@pytest.mark.parametrize(("start", "kind"), [(2**53, "float64"), (2**24, "float32")])
def test_floats_too_large_to_be_exact_are_refused(start, kind):
    long = DATA.assign(risk=DATA.risk + start)
    with pytest.raises(bc.DataError, match="too large to be exact"):
        fitted(long.astype({"risk": kind}))
    with pytest.raises(bc.DataError, match="too large to be exact"):
        fitted(long).premiums(long.astype({"risk": kind}))


def test_many_unknown_renewals_are_flagged_and_a_few_are_not():
    result, strangers = fitted(), DATA.assign(risk=DATA.risk + 1000).query("t == 4")
    with pytest.warns(bc.DataWarning, match="60 of the 60 risks to price match no known risk"):
        result.premiums(strangers)
    assert (result.premiums(strangers.head(3)).credibility == 0).all()
    assert (result.premiums(strangers, history=strangers).credibility > 0).all()


@pytest.mark.filterwarnings("ignore:.*below zero")
def test_cells_match_in_any_type():
    data = DATA.assign(zone=DATA.risk % 6, y=DATA.n + DATA.risk + 100 * (DATA.risk % 6))
    book = bc.Portfolio(data, "y ~ 1", risk="risk", period="t", weight="e")
    result = bc.classical.buhlmann_straub(book, "unweighted", "zone")
    np.testing.assert_allclose(result.premiums(data.astype({"zone": str})), result.premiums(data))
