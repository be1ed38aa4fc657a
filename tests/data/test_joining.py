from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescred as bc

DATED = {"date": "date", "start": "start", "end": "end"}
YEARS = pd.DataFrame({"policy": [1, 1, 2], "year": [2022, 2023, 2023], "exposure": 1.0})


def covers(*rows):
    return pd.DataFrame(rows, columns=["policy", "start", "end"])


def dated(*rows):
    return pd.DataFrame(rows, columns=["policy", "date"])


def paid(*amounts, policy=1, year=2023):
    return pd.DataFrame({"policy": policy, "year": year, "paid": amounts})


def by_year(claims, policies=YEARS, **options):
    return bc.join_claims(policies, claims, "policy", period="year", amount="paid", **options)


def test_the_cap_applies_to_each_claim_and_the_inputs_are_untouched():
    policies = YEARS.set_axis(list("abc"))
    joined = by_year(paid(50, 300, 300), policies, cap=100)
    expected = policies.assign(
        claims=[0, 3, 0], loss=[0, 250.0, 0], excess=[0, 400.0, 0], severity=[None, 250 / 3, None]
    )
    pd.testing.assert_frame_equal(joined, expected.astype({"severity": float}))
    assert list(policies) == list(YEARS)
    assert by_year(paid())["claims"].tolist() == [0, 0, 0]


@pytest.mark.parametrize("ours", [int, float, str, "category"])
@pytest.mark.parametrize("theirs", [2, 2.0, "2", "2.0"])
def test_keys_match_whatever_their_type(ours, theirs):
    claims = paid(5, policy=theirs, year="2023").rename(columns={"policy": "no"})
    joined = bc.join_claims(YEARS.astype({"policy": ours}), claims, {"policy": "no"}, period="year")
    assert joined["claims"].tolist() == [0, 0, 1]


@pytest.mark.parametrize("policy", [3, None, "NULL"])
def test_a_claim_with_no_policy(policy):
    claims = paid(5, 7, policy=[1, policy])
    with pytest.raises(bc.DataError, match=r"1 claim for 7.00, in row 1\..*orphans='drop'"):
        by_year(claims)
    assert by_year(claims, orphans="drop").attrs["reconciliation"] == {
        "listed": {"claims": 2, "amount": 12},
        "orphans": {"claims": 1, "amount": 7},
        "joined": {"claims": 1, "amount": 5},
    }


def test_dropping_most_claims_is_still_announced():
    with pytest.warns(bc.DataWarning, match="Most claims match no policy"):
        by_year(paid(*[1] * 6, policy="P1"), orphans="drop")


@pytest.mark.parametrize(
    ("nil", "negative", "claims", "loss"),
    [
        ("keep", "keep", 3, 70),
        ("keep", "zero", 3, 100),
        ("keep", "net", 2, 70),
        ("keep", "drop", 2, 100),
        ("drop", "zero", 2, 100),
    ],
)
def test_nil_and_negative_amounts(nil, negative, claims, loss):
    listing = paid(100, 0, -30)
    with pytest.raises(bc.DataError, match="nil amounts.*row 1.*negative amounts.*row 2"):
        by_year(listing)
    joined = by_year(listing, nil=nil, negative=negative)
    assert (joined["claims"][1], joined["loss"][1]) == (claims, loss)
    account = pd.DataFrame(joined.attrs["reconciliation"])
    assert account.drop(columns="listed").sum(axis=1).tolist() == [3, 70]


def test_payments_are_added_up_before_the_cap():
    listing = paid(80, 70, -20, 0.1, 0.2, -0.3).assign(no=list("aaabbb"))
    joined = by_year(listing, claim_id="no", cap=100, nil="drop")
    assert joined.loc[1, ["claims", "loss", "excess"]].tolist() == [1, 100, 30]


def test_repeated_policy_rows():
    twice = pd.concat([YEARS, YEARS[1:2]], ignore_index=True)
    with pytest.raises(bc.DataError, match="overlapping.*rows 1, 3"):
        by_year(paid(5), twice)
    assert by_year(paid(5), twice, overlaps="keep")["claims"].tolist() == [0, 0, 0, 1]
    assert by_year(paid(5), twice, overlaps="latest")["claims"].to_dict() == {0: 0, 2: 0, 3: 1}


def test_a_date_finds_its_period_without_cover_dates():
    claims = dated((1, "2023-03-31"))
    options = {"period": "year", "date": "date"}
    assert bc.join_claims(YEARS, claims, "policy", **options)["claims"].tolist() == [0, 1, 0]
    fiscal = YEARS.assign(year=["2022/23", "2023/24", "2023/24"])
    with pytest.raises(bc.DataError, match="period_start"):
        bc.join_claims(fiscal, claims, "policy", **options)
    joined = bc.join_claims(fiscal, claims, "policy", period_start="04-01", **options)
    assert joined["claims"].tolist() == [1, 0, 0]


@pytest.mark.parametrize("ends", [("2023-12-31", "2024-12-31"), ("2024-01-01", "2025-01-01")])
def test_a_year_is_one_however_its_end_is_written(ends):
    policies = covers((1, "2023-01-01", ends[0]), (1, "2024-01-01", ends[1]))
    claims = dated((1, "2023-12-31 23:30"), (1, "2024-01-01"), (1, ends[1]))
    joined = bc.join_claims(policies, claims, "policy", period="year", **DATED)
    assert joined[["year", "exposure", "claims"]].values.tolist() == [[2023, 1, 1], [2024, 1, 2]]


@pytest.mark.parametrize(
    "write",
    [
        lambda d: d.dt.date,
        lambda d: d.dt.strftime("%d/%m/%Y"),
        lambda d: d.dt.strftime("%Y%m%d").astype(int),
        lambda d: d.dt.tz_localize("Pacific/Auckland"),
    ],
)
def test_dates_in_any_form(write):
    start, end, date = (
        write(pd.Series([pd.Timestamp(day)])) for day in ("2022-07-15", "2023-07-14", "2023-01-01")
    )
    policies, claims = covers((1, start[0], end[0])), dated((1, date[0]))
    joined = bc.join_claims(policies, claims, "policy", period="year", **DATED)
    assert joined["claims"].tolist() == [0, 1]
    np.testing.assert_allclose(joined["exposure"] * 365, [170, 195])


def test_fiscal_years_quarters_and_shared_premium():
    policies = covers((1, "2023-01-01", "2023-12-31")).assign(premium=365)
    options = {"prorate": "premium", **DATED}
    claims = dated((1, "2023-04-06"))
    joined = bc.join_claims(policies, claims, "policy", period="y", period_start="04-06", **options)
    assert joined[["y", "claims"]].values.tolist() == [["2022/23", 0], ["2023/24", 1]]
    np.testing.assert_allclose(joined["exposure"], [95 / 365, 270 / 366])
    joined = bc.join_claims(policies, claims, "policy", period="quarter", **options)
    assert joined["quarter"][joined["claims"] == 1].tolist() == [pd.Period("2023Q2")]
    np.testing.assert_allclose(joined["premium"], [90, 91, 92, 92])


def test_the_valuation_date():
    policies = covers(
        (1, "2023-01-01", None), (2, "2023-01-01", "9999-12-31"), (3, "2024-01-01", "2024-12-31")
    )
    claims = dated((1, "2023-01-31"), (1, "2023-02-01"))
    options = {"period": "year", **DATED}
    with pytest.raises(bc.DataError, match="'end'.*rows 0, 1.*valuation="):
        bc.join_claims(policies, claims, "policy", **options)
    options["valuation"] = "2023-01-31"
    with pytest.raises(bc.DataError, match="after the valuation date: 1 claim, in row 1"):
        bc.join_claims(policies, claims, "policy", **options)
    joined = bc.join_claims(policies, claims, "policy", after_valuation="drop", **options)
    np.testing.assert_allclose(joined[["exposure", "claims"]], [[31 / 365, 1], [31 / 365, 0]])


@pytest.mark.parametrize(
    ("policies", "options", "words"),
    [
        ([(1, "2023-06-01", "2023-01-01")], DATED, "'end' has dates before"),
        ([(1, None, "2023-01-01")], DATED, "'start' has missing dates in row 0"),
        ([(1, 44927, 45291)], DATED, "must hold dates.*1899-12-30"),
        ([(1, "01/02/2023", "01/03/2023")], DATED, "dayfirst"),
        ([(1, "2023-01-01", "2023-12-31")] * 2, DATED, "overlapping.*rows 0, 1.*overlaps="),
        ([(1, "2022-07-01", "2023-06-30")], DATED | {"date": None}, "more than one.*date="),
        ([(1, "2023-07-01", "2023-12-31")], DATED, "no policy in force.*date 2023-02-01"),
        ([(1, "2023-01-01", "2023-12-31")], {"start": "start"}, "both start= and end="),
        ([(1, "2023-01-01", "2023-12-31")], DATED | {"cap": 5}, "needs amount="),
    ],
)
def test_mistakes(policies, options, words):
    with pytest.raises(bc.DataError, match=words):
        bc.join_claims(covers(*policies), dated((1, "2023-02-01")), "policy", period="y", **options)


def test_a_column_of_the_policies_is_never_overwritten():
    with pytest.warns(bc.DataWarning, match="kept as 'claims_input'"):
        joined = by_year(paid(5), YEARS.assign(claims=9))
    assert joined["claims_input"].tolist() == [9] * 3 and joined["claims"].sum() == 1


@pytest.mark.parametrize("overlaps", ["latest", "keep"])
@pytest.mark.parametrize("seed", range(8))
def test_tangled_covers_agree_with_a_count_of_each_day(seed, overlaps):
    rng, origin = np.random.default_rng(seed), pd.Timestamp("2023-11-01")
    start = origin + pd.to_timedelta(10 * rng.integers(12, size=20), "D")
    end = start + pd.to_timedelta(5 * rng.integers(20, size=20), "D")
    policies = pd.DataFrame({"policy": rng.integers(4, size=20), "start": start, "end": end})
    policies["cover"] = policies.index
    days = pd.date_range(origin, periods=220)
    claims = dated(*[(policy, day) for policy in range(4) for day in days])

    on_top, earned = {}, Counter()
    for row in policies.sort_values("start", kind="stable").itertuples():
        for day in pd.date_range(row.start, row.end)[:-1]:
            on_top[row.policy, day] = (row.cover, day.year)
            earned[row.cover, day.year] += 1
    owned = Counter(on_top.values())

    options = {"end_inclusive": False, "overlaps": overlaps, "orphans": "drop", **DATED}
    claims = claims[
        [key in on_top or rng.random() < 0.2 for key in zip(claims.policy, claims.date)]
    ]
    joined = bc.join_claims(policies, claims, "policy", period="year", **options)
    joined["days"] = joined["exposure"] * np.where(joined["year"] == 2024, 366, 365)
    found = joined.groupby(["cover", "year"])[["claims", "days"]].sum().round(8)
    assert Counter(found["claims"].to_dict()) == owned
    assert Counter(found["days"].to_dict()) == (earned if overlaps == "keep" else owned)


def test_the_fleet_book(real_data):
    policies, claims = real_data("fleet_policies.csv.gz"), real_data("fleet_claims.csv")
    options = {"amount": "ClaimCharge", "start": "BeginDate", "end": "EndDate"}
    options |= {"nil": "keep", "negative": "keep"}
    joined = bc.join_claims(policies, claims, ["PolicyID", "LicNb", "BeginDate"], **options)
    assert joined["claims"].tolist() == policies["ClaimNb"].tolist()
    assert (abs(joined["exposure"] - policies["Exposure"]) < 3 / 365).mean() > 0.999
    assert joined["loss"].sum() == pytest.approx(claims["ClaimCharge"].sum(), rel=1e-12)
    options |= {"date": "BeginDate", "period": "calendar_year"}
    with pytest.raises(bc.DataError, match="overlapping.*rows 56090, 56091"):
        bc.join_claims(policies, claims, ["PolicyID", "LicNb"], **options)
    joined = bc.join_claims(policies, claims, ["PolicyID", "LicNb"], overlaps="keep", **options)
    assert joined["claims"].tolist() == policies["ClaimNb"].tolist()


def test_lgpif_has_one_claim_without_a_policy(real_data):
    policies, claims = real_data("lgpif.csv"), real_data("lgpif_claims.csv")
    options = {"period": "Year", "amount": "Claim", "cap": 100_000}
    with pytest.raises(bc.DataError, match="match no policy: 1 claim "):
        bc.join_claims(policies, claims, "PolicyNum", **options)
    joined = bc.join_claims(policies, claims, "PolicyNum", orphans="drop", nil="keep", **options)
    assert joined["claims"].sum() == 6257
    counts = Counter(zip(claims["PolicyNum"], claims["Year"]))
    assert joined["claims"].tolist() == [
        counts[k] for k in zip(joined["PolicyNum"], joined["Year"])
    ]
    merged = claims.merge(policies, on=["PolicyNum", "Year"])["Claim"]
    assert joined["loss"].sum() == pytest.approx(merged.clip(upper=100_000).sum(), rel=1e-12)
    assert (joined["loss"] + joined["excess"]).sum() == pytest.approx(merged.sum(), rel=1e-12)


def test_the_simulated_listings_join_both_ways_and_make_portfolios():
    policies, claims = bc.datasets.motor_listings(300)
    pd.testing.assert_frame_equal(claims, bc.datasets.motor_listings(300)[1])
    joined = by_year(claims, policies)
    pd.testing.assert_frame_equal(by_year(claims, policies, **DATED), joined)
    roles = {"risk": "policy", "period": "year"}
    counts = bc.Portfolio(joined, "claims ~ age_band", exposure="exposure", **roles)
    costs = bc.Portfolio(joined, "severity ~ age_band", weight="claims", **roles)
    assert len(counts.risks) == len(costs.risks) == 300


def test_the_simulated_listings_follow_their_stated_laws():
    policies, claims = bc.datasets.motor_listings(50_000)
    expected = (policies["true_frequency"] * policies["exposure"]).sum()
    assert abs(len(claims) - expected) < 4 * expected**0.5
    merged = claims.merge(policies, on=["policy", "year"])
    ordinary = stats.gamma.cdf(merged["paid"], 1.5, scale=merged["true_severity"] / 1.5)
    large = stats.genpareto.cdf(merged["paid"], 0.4, 25_000, 40_000)
    assert stats.kstest(0.98 * ordinary + 0.02 * large, "uniform").pvalue > 0.001
    huge = len(claims) * 0.02 * stats.genpareto.sf(200_000, 0.4, 25_000, 40_000)
    assert abs((claims["paid"] > 200_000).sum() - huge) < 4 * huge**0.5
