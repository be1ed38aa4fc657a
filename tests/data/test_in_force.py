"""The book in force, what history= replaces, and what exposure means."""

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb

import bayescred as bc
from bayescred.data import renewals
from bayescred.data.portfolio import experience_of

DATA = count_data().assign(e=1.0)
FLEET = pd.DataFrame(
    [(fleet, t, kind, 1.0) for fleet in range(20) for t in (1, 2) for kind in "aaab"],
    columns=["risk", "t", "g", "e"],
).assign(n=np.random.default_rng(0).poisson(0.5, 160))


def read(data, formula="n ~ g", **roles):
    return experience_of(bc.Portfolio(data, formula, **COUNTS | roles))


def test_the_book_in_force_is_the_last_period_moved_on():
    data = FLEET.query("risk > 3 or t == 1")
    expected = data.query("t == 2").assign(t=3).drop(columns="n")
    pd.testing.assert_frame_equal(renewals.in_force(read(data)), expected)
    early, late = read(data.query("t == 1")), data.query("t == 2")
    pd.testing.assert_frame_equal(renewals.in_force(early, late), expected)
    quote = renewals.in_force_quote(early, late)
    assert quote.past.response.sum() == data.query("risk > 3").n.sum()


def test_rows_without_risks_keep_their_experience_and_multiplicity():
    data = DATA.assign(m=1 + DATA.risk % 3)
    quote = renewals.in_force_quote(read(data, risk=None, multiplicity="m"))
    last = data.query("t == 4")
    assert quote.past.by_risk(quote.past.response)[quote.new.risk].tolist() == last.n.tolist()
    assert quote.new.copies.tolist() == last.m.tolist()


@pytest.mark.parametrize(
    ("data", "roles", "words"),
    [
        (DATA.assign(e=np.where(DATA.t == 4, 0.5, 1)), {}, "50% of the exposure"),
        (DATA.query("t < 4 or risk < 6"), {}, "10% as many risks"),
        (DATA, {"period": None}, "in force at once"),
    ],
)
def test_a_doubtful_book_in_force_is_flagged(data, roles, words):
    with pytest.warns(bc.DataWarning, match=words):
        renewals.in_force(read(data, **roles))


def past(history, data=FLEET):
    rows = renewals.quote(read(data), data.head(1), history).past
    return rows.volume.sum(), rows.response.sum()


def test_history_replaces_only_the_rows_that_it_restates():
    claims = FLEET.query("risk == 0").n.sum()
    assert past(FLEET.loc[[3]].assign(n=FLEET.n[3] + 5)) == (8, claims + 5)
    assert past(FLEET.loc[[0]]) == (8, claims)
    assert past(FLEET.loc[[0, 3]].assign(e=[3.0, 1.0], n=0)) == (8, FLEET.n[4:8].sum())
    with pytest.warns(bc.DataWarning, match=r"rows 0, 1, 2 .* dropped .*exposure 3"):
        assert past(FLEET.loc[[0]].assign(n=9)) == (6, 9 + FLEET.n[3:8].sum())
    corrected = DATA.head(1).assign(g="b", e=0.5, n=7)
    assert past(corrected, DATA) == (3.5, 7 + DATA.n[1:4].sum())


def test_history_with_no_exposure_says_that_it_cancels_nothing():
    with pytest.warns(bc.DataWarning, match="no exposure or weight in row 0"):
        assert past(DATA.head(1).assign(e=0.0, n=0), DATA) == (4, DATA.n[:4].sum())
    assert past(DATA.head(2).assign(t=[9, 2], e=[0.0, 1.0], n=0), DATA)[0] == 4


def test_history_restates_one_dated_piece_or_the_whole_year():
    dated = DATA.assign(t=pd.to_datetime((2000 + DATA.t).astype(str)))
    piece = dated.head(1).assign(t=pd.Timestamp("2001-10-01"), e=0.25, n=2)
    split = pd.concat([dated.assign(e=np.r_[0.75, dated.e[1:]]), piece], ignore_index=True)
    assert past(piece.assign(n=3), split) == (4, DATA.n[:4].sum() + 3)
    assert past(dated.head(1), split) == (4, DATA.n[:4].sum())


@pytest.mark.parametrize(
    ("scale", "years"), [(1, 1), (12, 1 / 12), (365, 1 / 365.25), (50_000, None), (4, None)]
)
def test_the_unit_of_exposure(scale, years):
    cover = np.where(DATA.risk % 4, 1, 0.4)
    assert read(DATA.assign(e=scale * cover)).years_per_exposure == years
    assert read(DATA.assign(e=scale * cover), exposure_unit="months").years_per_exposure == 1 / 12


def test_durations_and_cancellations_get_their_remedies():
    with pytest.raises(bc.DataError, match=r"Timedelta\(days=365.25\)"):
        read(DATA.assign(e=pd.Timedelta(days=365)))
    with pytest.raises(bc.DataError, match=r"row 240\. If a row is a cancellation"):
        read(pd.concat([DATA, DATA.head(1).assign(e=-0.25, n=0)], ignore_index=True))


def test_a_join_to_a_claims_listing_is_flagged():
    kept_count = DATA.loc[DATA.index.repeat(np.maximum(DATA.n, 1))]
    for joined in (kept_count, kept_count.assign(n=np.minimum(kept_count.n, 1))):
        with pytest.warns(bc.DataWarning, match="claims listing.* exposure of 240"):
            read(joined)
        assert read(joined, repeated_rows="separate").rows.volume.sum() == len(joined)
    read(FLEET.assign(n=np.minimum(FLEET.n, 1)))


@pytest.mark.slow
def test_the_fleet_book(real_data):
    data = real_data("fleet_policies.csv.gz")
    roles = {"risk": "PolicyID", "period": "Year", "exposure": "Exposure"}
    book = bc.Portfolio(data, "ClaimNb ~ VehiclAge", **roles)
    coming = renewals.in_force(experience_of(book))
    total = eb(bc.poisson_shared(book)).premiums(coming).premium.sum()
    assert total == pytest.approx(data.query("Year == 2013").ClaimNb.sum(), rel=0.05)
    for risk in ("PolicyID", "LicNb"):
        by_year = read(data, "ClaimNb ~ 1", **roles | {"risk": risk}).rows
        for dates in ("BeginDate", "EndDate"):
            by_date = read(data, "ClaimNb ~ 1", **roles | {"risk": risk, "period": dates}).rows
            np.testing.assert_allclose(by_date.volume, by_year.volume)
    joined = data.loc[data.index.repeat(np.maximum(data.ClaimNb, 1))]
    with pytest.warns(bc.DataWarning, match="claims listing"):
        bc.Portfolio(joined.assign(ClaimNb=np.minimum(joined.ClaimNb, 1)), "ClaimNb ~ 1", **roles)
