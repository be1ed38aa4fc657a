"""No money or exposure is lost or doubled between the listings and the fit."""

import io
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support.books import eb

import bayescred as bc
from bayescred.cli import main
from bayescred.data.portfolio import experience_of
from bayescred.results.money.large_losses import claim_amounts

RNG = np.random.default_rng(0)
START = pd.Timestamp("2021-01-01") + pd.to_timedelta(RNG.integers(0, 365, 120), "D")
POLICIES = pd.DataFrame({"policy": range(120), "start": START, "premium": 1000.0})
POLICIES["end"] = START + pd.Timedelta(days=364)
CLAIMS = POLICIES.loc[POLICIES.index.repeat(RNG.poisson(1.5, 120)), ["policy"]]
CLAIMS["date"] = START[CLAIMS.policy] + pd.to_timedelta(RNG.integers(0, 365, len(CLAIMS)), "D")
CLAIMS["paid"] = RNG.gamma(2, 250, len(CLAIMS)).round(2)
YEAR = pd.DataFrame({"policy": [7], "start": "2023-01-01", "end": "2023-12-31"})
ROLES = {"risk": "policy", "period": "year"}
FLAGS = "--risk policy --period year --start start --end end --claim-date date --amount paid"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def join(policies=POLICIES, claims=CLAIMS, **options):
    named = {"period": "year", "date": "date", "start": "start", "end": "end", "amount": "paid"}
    return bc.join_claims(policies, claims, "policy", **named | options)


def lines(*rows):
    return pd.DataFrame(rows, columns=["date", "paid"]).assign(policy=7)


def test_cover_outside_the_listing_is_named_and_can_be_cut_off():
    with pytest.warns(bc.DataWarning, match="before the first claim.*since="):
        join(claims=CLAIMS[CLAIMS.date >= "2022"])
    with pytest.warns(bc.DataWarning, match="after the last claim.*valuation="):
        join(claims=CLAIMS[CLAIMS.date < "2022"])
    unknown = POLICIES.assign(start=POLICIES.start.mask(POLICIES.policy == 3, "1900-01-01"))
    with pytest.warns(bc.DataWarning, match="1900-01-01 in row 3"):
        join(unknown, valuation="2022-12-31")
    rows = join(unknown, since="2022-01-01", valuation="2022-12-31", orphans="drop")
    days = (POLICIES.end - pd.Timestamp("2021-12-31")).dt.days
    assert rows.exposure.sum() == pytest.approx(days.sum() / 365)
    assert rows.claims.sum() == (CLAIMS.date >= "2022").sum()


def test_overlaps_go_by_the_true_starts_whatever_the_window():
    policies = pd.concat([YEAR.assign(start="2023-03-01"), YEAR], ignore_index=True)
    rows = join(policies, lines(("2023-08-01", 5)), since="2023-06-01", overlaps="keep")
    assert rows.claims.tolist() == [1, 0]


def test_a_year_missing_from_the_listing_is_named_but_a_season_is_not():
    years = POLICIES[["policy"]].merge(pd.DataFrame({"year": [2020, 2021, 2022]}), how="cross")
    claims = CLAIMS.assign(year=np.resize([2020, 2022], len(CLAIMS)))
    with pytest.warns(bc.DataWarning, match="no claim in year 2021, with 33%"):
        bc.join_claims(years, claims, "policy", period="year")
    summers = pd.date_range("2021-06-01", "2021-08-31").union(pd.date_range("2022-06", "2022-09"))
    hail = CLAIMS.assign(date=np.resize(summers, len(CLAIMS)))
    assert join(POLICIES.assign(start="2021-01-01", end="2022-12-31"), hail).claims.sum() == len(
        hail
    )


@pytest.mark.parametrize("end", [None, "", "9999-12-31", "2049-12-31"])
def test_a_premium_is_not_shared_over_an_open_ended_cover(end):
    policies = POLICIES.assign(end=end)
    days = (pd.Timestamp("2023-01-01") - START).days
    rows = join(policies, CLAIMS[:5], valuation="2022-12-31")
    assert rows.exposure.sum() == pytest.approx(sum(days) / 365)
    with pytest.raises(bc.DataError, match="no true end"):
        join(policies, valuation="2022-12-31", prorate="premium")
    with pytest.raises(bc.DataError, match="still running.*valuation="):
        join(policies, period=None, date=None)


def test_a_book_that_counts_a_repeated_amount_or_no_exposure_is_warned_of():
    ratio, rows = "I(loss / premium) ~ 1", join()
    with pytest.warns(bc.DataWarning, match="'premium' is repeated.*prorate="):
        bc.Portfolio(rows[rows.year == 2022].reset_index(), ratio, weight="premium", **ROLES)
    for earned in (join(prorate="premium"), rows.assign(premium=rows.premium * rows.exposure)):
        book = bc.Portfolio(earned, ratio, weight="premium", **ROLES)
        assert experience_of(book).rows.volume.sum() == pytest.approx(120_000)
    with pytest.warns(bc.DataWarning, match="does not use the column 'exposure'"):
        bc.Portfolio(rows, "claims ~ 1", **ROLES)
    for total, weight in [("loss", "claims"), ("loss", "exposure"), ("claims", "exposure")]:
        with pytest.warns(bc.DataWarning, match=rf"I\({total} / {weight}\)"):
            bc.Portfolio(rows, f"{total} ~ 1", weight=weight, **ROLES)
        divided = rows.assign(**{total: rows[total] / rows[weight]})
        bc.Portfolio(divided, f"{total} ~ 1", weight=weight, **ROLES)


@pytest.mark.parametrize(("back", "loss", "excess"), [(60, 25, 15), (90, 10, 0), (100, 0, 0)])
@pytest.mark.parametrize("day", ["2023-06-01", "2023-09-01"])
def test_a_recovery_comes_off_the_top_of_its_claim(back, loss, excess, day):
    rows = join(YEAR, lines(("2023-06-01", 100), (day, -back)), negative="net", cap=25)
    assert rows[["claims", "loss", "excess"]].to_numpy().tolist() == [[1, loss, excess]]


def test_a_recovery_among_several_claims_goes_by_its_date_or_is_warned_of():
    both = [("2023-06-01", 100), ("2023-07-01", 20)]
    rows = join(YEAR, lines(*both, ("2023-07-01", -15)), negative="net", cap=25)
    assert (rows.loss[0], rows.excess[0]) == (30, 75)
    with pytest.warns(bc.DataWarning, match="could belong.*claim_id="):
        join(YEAR, lines(*both, ("2023-08-01", -15)), negative="net", cap=25)
    with pytest.warns(bc.DataWarning, match="rows that have no claim"):
        join(YEAR, lines(*both, ("2023-12-01", -15)), negative="net", period="quarter")
    undone = lines(*[("2023-06-01", paid) for paid in (324.71, 181.51, -506.22)])
    assert join(YEAR, undone, negative="net").loss[0] == 0


def test_payments_of_one_claim_are_one_claim_or_are_warned_of():
    payments = lines(("2023-06-01", 20), ("1 Jun 2023", 20)).assign(id="K", policy=[7, "7"])
    assert join(YEAR, payments, claim_id="id", cap=25).excess[0] == 15
    years = pd.DataFrame({"policy": 7, "year": [2022, 2023]})
    payments = pd.DataFrame({"policy": 7, "year": [2022, 2023, 2023], "id": ["K", "K", "L"]})
    with pytest.warns(bc.DataWarning, match="different periods for one 'id' in row 1"):
        bc.join_claims(years, payments, "policy", period="year", claim_id="id")


@pytest.mark.parametrize(
    "kind", [pd.DataFrame, lambda t: t.convert_dtypes(dtype_backend="pyarrow")]
)
def test_a_listing_with_no_rows_gives_no_claims(kind):
    rows = join(YEAR, kind(lines().assign(id=0).astype(object)), cap=5, claim_id="id")
    assert rows[["claims", "loss", "exposure"]].to_numpy().tolist() == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("periods", "options"),
    [
        ([202301, 202302], {}),
        (["2023-01", "2023-02"], {}),
        ([20224, 20231], {}),
        (["Q4 2022", "Q1 2023"], {}),
        (["2022H2", "2023H1"], {}),
        ([202204, 202301], {"period_length": "quarter"}),
        ([202304, 202305], {"period_format": "yyyyww"}),
        ([202122, 202223], {"period_start": "04-01"}),
        (["2021-22", "2022-23"], {"period_start": "04-01"}),
        ([202104, 202204], {"period_start": "04-01"}),
        ([2021, 2022], {"period_start": "04-01"}),
        (pd.to_datetime(["2022-01-01", "2023-01-01"]), {}),
        (pd.period_range("2022", periods=2, freq="Y-MAR"), {}),
    ],
)
def test_a_claims_date_finds_its_period_however_that_is_written(periods, options):
    policies = pd.DataFrame({"policy": 7, "t": periods})
    rows = join(policies, lines(("2023-02-02", 1)), period="t", start=None, end=None, **options)
    assert rows.claims.tolist() == [0, 1]


@pytest.mark.parametrize("periods", [[202122, 202223], ["FY2022", "FY2023"], [1, 2]])
def test_periods_with_no_known_dates_are_refused(periods):
    policies = pd.DataFrame({"policy": 7, "year": periods})
    with pytest.raises(bc.DataError, match="do not show which"):
        join(policies, lines(("2023-02-02", 1)), start=None, end=None)


def test_midnights_stored_as_utc_keep_their_day_in_memory_and_in_files():
    def stored(table, zone):
        dated = table.select_dtypes("datetime").items()
        return table.assign(**{n: d.dt.tz_localize(zone).dt.tz_convert("UTC") for n, d in dated})

    policies, claims = stored(POLICIES, "Europe/Paris"), stored(CLAIMS, "Europe/Paris")
    policies.to_csv("policies")
    claims.to_parquet("claims")
    shown = ["start", "end", "exposure", "loss"]
    for rows in (join(policies, claims), join(bc.read_table("policies"), bc.read_table("claims"))):
        pd.testing.assert_frame_equal(rows[shown], join()[shown])
    with pytest.warns(bc.DataWarning, match="midnight further east"):
        join(stored(POLICIES, "Asia/Tokyo"), CLAIMS[:0])


def test_next_year_is_priced_on_the_cover_that_ends_last():
    moves = [("01-01", "01-31", "b"), ("02-01", "10-31", "a"), ("11-01", "12-31", "b")]
    mover = pd.DataFrame([(-1, f"2022-{s}", f"2022-{e}", area) for s, e, area in moves])
    mover = mover.set_axis(["policy", "start", "end", "area"], axis=1)
    others = POLICIES.drop(columns="premium").astype({"start": str, "end": str})
    rows = join(pd.concat([mover, others.assign(area=np.resize(["a", "b"], 120))]))

    def fitted(table, **options):
        book = bc.Portfolio(table, "claims ~ area", exposure="exposure", **ROLES, **options)
        return eb(bc.poisson_shared(book, effect=None))

    rows.to_csv("rows.csv", index=False)
    plain = pd.read_csv("rows.csv")
    fitted(rows).save("fit.nc")
    for result in (fitted(rows[::-1]), fitted(plain, cover_end="end"), bc.load("fit.nc")):
        manual = result.premiums().manual
        assert manual[-1] == manual[1] != manual[0]
    with pytest.warns(bc.DataWarning, match="'area' changes.*cover_end='end'"):
        fitted(plain).premiums()


def test_known_risks_in_levels_that_the_fit_never_had_are_warned_of():
    rows = join().assign(zone=lambda d: "Z" + (d.claims.clip(0, 2)).astype(str))
    book = bc.Portfolio(rows, "claims ~ (1 | zone)", exposure="exposure", **ROLES)
    result, new = (
        eb(bc.poisson_shared(book, effect=None)),
        rows[rows.year == 2022].assign(year=2023),
    )
    respelt = new.assign(zone="zone " + new.zone)
    lost = r"match no level of \(1 \| zone\)"
    with pytest.warns(bc.DataWarning, match=lost):
        result.premiums(respelt)
    with pytest.warns(bc.DataWarning, match="own effect"), pytest.warns(bc.DataWarning, match=lost):
        result.premiums(new, history=respelt)
    assert len(result.premiums(pd.concat([new[9:], respelt[:9]]))) == len(new)


def test_a_loss_on_no_weight_and_a_rounding_error_are_named():
    rows = join()
    nil = rows.index[rows.loss == 0][0]

    def read(formula, **cells):
        table = rows.copy()
        table.loc[nil, list(cells)] = list(cells.values())
        table["cost"] = table.loss / table.exposure
        return experience_of(bc.Portfolio(table, formula, weight="exposure", **ROLES)).rows

    for formula in ("I(loss / exposure) ~ 1", "cost ~ 1"):
        with pytest.warns(bc.DataWarning, match=f"zero weight.* row {nil}, and that money"):
            read(formula, exposure=0, loss=500)
        assert len(read(formula, exposure=0)) == len(rows) - 1
        for residue in (5.7e-14, -5.7e-14):
            with pytest.warns(bc.DataWarning, match=f"close to zero.* row {nil}.*taken for 0"):
                found = read(formula, loss=residue)
            np.testing.assert_array_equal(found.response, read(formula, loss=0).response)
        assert read(formula, loss=0.01).response[nil] > 0
    with pytest.raises(bc.DataError, match=r"I\(loss / exposure\).*tweedie_shared"):
        bc.Portfolio(rows, "loss ~ 1", exposure="exposure", **ROLES)


def price(capsys, formula, flags):
    options = f"{flags} --method eb --effect none --quiet".split()
    status = main(["price", *options, "--formula", formula])
    out, said = capsys.readouterr()
    return None if status else pd.read_csv(io.StringIO(out)), said


def test_the_command_shares_premiums_and_reads_the_policies_own_exposure(capsys):
    with pd.ExcelWriter("book.xlsx") as book:
        CLAIMS.to_excel(book, sheet_name="Claims", index=False)
        POLICIES.assign(exposure=5).to_excel(book, sheet_name="Covers", index=False)
    CLAIMS.to_csv("claims.csv", index=False)
    flags = f"book.xlsx --sheet Covers {FLAGS} --claims"
    money = f"{flags} claims.csv --model tweedie-shared --power 1.5 --weight premium"
    assert "--prorate premium" in price(capsys, "I(loss / premium) ~ 1", money)[1]
    table, said = price(capsys, "I(loss / premium) ~ 1", f"{money} --prorate premium")
    assert table.manual[0] == pytest.approx(CLAIMS.paid.sum() / 120_000, rel=1e-4)
    assert "repeated" not in said
    counts = f"{flags} book.xlsx --model poisson-shared --claims-sheet Claims"
    table, said = price(capsys, "I(claims + 0) ~ 1", counts)
    assert table.manual[0] == pytest.approx(len(CLAIMS) / 120, rel=1e-4)
    assert "'exposure_input'" in said
    own = f"{counts} --exposure exposure_input --prorate exposure"
    table, _ = price(capsys, "claims ~ 1", own)
    assert table.manual[0] == pytest.approx(len(CLAIMS) / 600, rel=1e-4)


@pytest.mark.parametrize("term", ["(1 | trade)", "C(trade)"])
def test_the_command_keeps_codes_apart(capsys, term):
    book = pd.DataFrame({"policy": range(60), "trade": ["1.1", "1.10", "2"] * 20})
    book["claims"] = np.resize([1, 9, 3], 60)
    book.to_csv("book.csv", index=False)
    table, _ = price(capsys, f"claims ~ {term}", "book.csv --risk policy --model poisson-shared")
    expected = eb(bc.poisson_shared(bc.Portfolio(book, f"claims ~ {term}"), effect=None))
    np.testing.assert_allclose(table.manual, expected.premiums().manual, rtol=1e-6)


def test_the_command_prices_a_new_level_that_is_no_number(capsys):
    book = pd.DataFrame({"policy": range(60), "trade": [1, 2, 3] * 20, "claims": [1, 9, 3] * 20})
    book.to_csv("book.csv", index=False)
    pd.DataFrame({"policy": [0, 1], "trade": ["2", "X9"]}).to_csv("new.csv", index=False)
    flags = "book.csv --risk policy --model poisson-shared --renewals new.csv"
    table, _ = price(capsys, "claims ~ (1 | trade)", flags)
    assert table.manual[0] > 8 > table.manual[1] > 2
    assert "'new.csv'" in price(capsys, "claims ~ 1", f"{flags} --exposure claims")[1]


def test_an_average_needs_its_own_divisor_as_its_weight():
    rows = join(prorate="premium", cap=600)
    claimed = rows[rows.claims > 0]
    for response, right, wrong in [
        ("I(loss / exposure)", "exposure", [None, "claims"]),
        ("I((loss + excess) / premium)", "premium", [None]),
        ("severity", "claims", [None, "exposure"]),
    ]:
        for weight in wrong:
            with pytest.warns(bc.DataWarning, match=f"Name weight='{right}'"):
                bc.Portfolio(claimed, f"{response} ~ 1", weight=weight, **ROLES)
        bc.Portfolio(claimed, f"{response} ~ 1", weight=right, **ROLES)
    whole_years = join(period=None)
    bc.Portfolio(whole_years, "I(loss / premium) ~ 1", risk="policy")
    for total in ("(loss + excess)", "(loss / 1000)"):
        with pytest.warns(bc.DataWarning, match="row's total") as said:
            bc.Portfolio(rows, f"I{total} ~ 1", weight="exposure", **ROLES)
        remedy = f"I({total} / exposure)"
        assert remedy in str(said[0].message)
        bc.Portfolio(rows, f"{remedy} ~ 1", weight="exposure", **ROLES)


def test_a_manual_rate_is_shared_by_days_once():
    def expected(rows, **roles):
        book = bc.Portfolio(rows, "claims ~ 1", manual_rate="premium", **roles, **ROLES)
        read = experience_of(book).rows
        return read.volume @ read.manual_rate

    repeated, shared = join(), join(prorate="premium")
    with pytest.warns(bc.DataWarning, match="'premium' is repeated"):
        expected(repeated)
    with pytest.warns(bc.DataWarning, match="counted twice"):
        expected(shared, exposure="exposure")
    yearly = shared.assign(premium=shared.premium / shared.exposure)
    totals = [expected(rows, exposure="exposure") for rows in (repeated, yearly)]
    assert [*totals, expected(shared)] == pytest.approx([120_000] * 3)


def test_a_year_missing_from_a_listing_joined_by_cover_is_named_by_the_book():
    covers = POLICIES[["policy"]].merge(pd.DataFrame({"year": [2020, 2021, 2022]}), how="cross")
    covers["cover"] = range(len(covers))
    claims = covers.loc[::2, ["cover", "year"]]
    bc.Portfolio(bc.join_claims(covers, claims, "cover"), "claims ~ 1", **ROLES)
    rows = bc.join_claims(covers, claims[claims.year > 2020], "cover")
    with pytest.warns(bc.DataWarning, match="no claim in year 2020, with 33%"):
        bc.Portfolio(rows, "claims ~ 1", **ROLES)


@pytest.mark.parametrize(
    ("period", "valuation", "share"),
    [
        ("year", "2022-10-31", "83%"),
        ("year", "2022-12-31", None),
        ("quarter", "2022-03-31", None),
        ("month", "2022-02-28", None),
        ("month", "2022-03-26", "85%"),
    ],
)
def test_a_book_in_force_that_the_valuation_cut_short_is_warned_of(period, valuation, share):
    # The first year is short too, so the last has no less exposure than the one before.
    running = POLICIES.assign(end=None)
    rows = join(running, CLAIMS[CLAIMS.date <= valuation][::20], period=period, valuation=valuation)
    book = bc.Portfolio(rows, "claims ~ 1", risk="policy", period=period, exposure="exposure")
    result = eb(bc.poisson_shared(book, effect=None))
    with (
        pytest.warns(bc.DataWarning, match=f"only {share} of the days") if share else nullcontext()
    ):
        assert len(result.in_force()) == 120


def test_large_losses_keep_apart_claims_that_each_policy_numbers_from_one():
    whole = CLAIMS.assign(number=CLAIMS.groupby("policy").cumcount())
    payments = pd.concat([whole.assign(paid=whole.paid / 2)] * 2)
    tail = partial(bc.large_losses, amount="paid", cap=700, limit=1e6)
    assert tail(payments, claim_id=["policy", "number"]).load == pytest.approx(tail(whole).load)
    with pytest.warns(bc.DataWarning, match=r"claim_id=\['policy', 'number'\]"):
        claim_amounts(payments, "paid", "number")


def test_a_repeated_flag_adds_to_the_earlier_one(capsys):
    POLICIES.assign(vehicle=1, tax=5).to_csv("policies.csv", index=False)
    CLAIMS.assign(vehicle=1).to_csv("claims.csv", index=False)
    flags = f"policies.csv --claims claims.csv {FLAGS} --model tweedie-shared --power 1.5"
    flags += " --on policy --on vehicle --prorate premium --prorate tax --weight premium"
    table, _ = price(capsys, "I(loss / premium) ~ 1", flags)
    assert table.manual[0] == pytest.approx(CLAIMS.paid.sum() / 120_000, rel=1e-4)
