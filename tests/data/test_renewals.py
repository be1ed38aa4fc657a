"""Ways in which renewals could lose their experience, or be priced for the wrong period."""

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, HACHEMEISTER, count_data, eb

import bayescred as bc
from bayescred.classical import buhlmann_straub, regression_credibility

DATA = count_data().assign(risk=lambda d: "0p" + d.risk.astype(str))
STATES = bc.datasets.hachemeister()


def fitted(data=DATA, formula="n ~ x", **roles):
    return eb(bc.poisson_shared(bc.Portfolio(data, formula, **COUNTS | roles)))


@pytest.mark.parametrize("label", ["p0", "0P0"])
def test_a_label_that_lost_its_zeros_or_case_is_flagged(label):
    with pytest.warns(bc.DataWarning, match="case or leading zeros"):
        assert fitted().premiums(DATA.head(1).assign(risk=label)).credibility.item() == 0


def test_twin_and_blank_labels_in_a_book():
    with pytest.warns(bc.DataWarning, match="differ only in type or spaces"):
        fitted(DATA.assign(risk=DATA.risk.where(DATA.t < 4, DATA.risk + " ")))
    with pytest.raises(bc.DataError, match="blank labels in rows 3, 7"):
        fitted(DATA.assign(risk=DATA.risk.where(DATA.t < 4, " ")))


def test_history_moves_the_default_period_and_adds_its_risks():
    early, late = STATES.query("quarter <= 8 and state < 5"), STATES.query("quarter > 8")
    result = regression_credibility(
        bc.Portfolio(early, "severity ~ quarter", **HACHEMEISTER), "modified"
    )
    new = pd.DataFrame({"state": range(1, 6), "quarter": 13})
    np.testing.assert_allclose(result.premiums(history=late), result.premiums(new, history=late))


def test_history_that_is_unused_or_overlaps_is_flagged():
    dated = DATA.assign(t=pd.to_datetime((2000 + DATA.t).astype(str)))
    result = fitted(dated)
    with pytest.warns(bc.DataWarning, match="unused"):
        result.premiums(dated.head(1), history=dated.tail(4))
    with pytest.warns(bc.DataWarning, match="not the same dates"):
        result.premiums(dated.head(1), history=dated.assign(t=dated.t + pd.Timedelta(days=200)))


def test_a_trend_column_left_behind_is_flagged():
    result = fitted(DATA.assign(elapsed=DATA.t / 4), "n ~ elapsed")
    with pytest.warns(bc.DataWarning, match="'elapsed' depends on the period alone"):
        stale = result.premiums()
    moved = result.premiums(result.next_period().assign(elapsed=1.25))
    np.testing.assert_allclose(
        moved.premium, stale.premium * np.exp(result.params["beta"]["elapsed"] / 4)
    )


def test_rows_of_a_book_without_risks_cannot_be_matched():
    with pytest.warns(bc.IdentifiabilityWarning):
        result = fitted(risk=None)
    assert (result.premiums().credibility > 0).all()
    with pytest.warns(bc.DataWarning, match="names no risk="):
        assert (result.premiums(DATA).credibility == 0).all()


def test_an_empty_risk_without_factors_does_not_block_the_rest():
    result = fitted(
        pd.concat([DATA, DATA.head(1).assign(risk="z", e=0.0, n=0, g="unseen")]), "n ~ g"
    )
    with pytest.warns(bc.DataWarning, match="Risks 'z' .* left out"):
        pd.testing.assert_frame_equal(result.premiums(), fitted(formula="n ~ g").premiums())


def test_a_function_that_changed_since_the_fit_is_refused():
    limit = [1.0]

    def capped(x):
        return np.minimum(x, limit[0])

    result = eb(bc.poisson_shared(bc.Portfolio(DATA, "n ~ capped(x)", **COUNTS)))
    limit[0] = 0.0
    with pytest.raises(bc.DataError, match="changed since the fit"):
        result.premiums()


def test_a_flag_stays_a_flag():
    result = fitted(DATA.assign(x=DATA.x > 0))
    with pytest.raises(bc.DataError, match="True or False"):
        result.premiums(DATA.assign(x=2))


def test_an_unweighted_hierarchy_ignores_weights_and_keeps_to_its_groups():
    data = STATES.assign(cohort=STATES.state.isin([1, 3]))
    result = buhlmann_straub(
        bc.Portfolio(data, "severity ~ 1", **HACHEMEISTER), "unweighted", "cohort"
    )
    expected = result.params["within_var"] + result.premiums().premium_sd ** 2
    np.testing.assert_allclose(result.loaded_premiums("variance", 1).loading, expected)
    stranger = data.head(3).assign(state=9, cohort="other")
    with pytest.raises(bc.DataError, match="new group"):
        result.premiums(stranger, history=stranger)
