"""Prices for the levels of (1 | group) terms, seen and unseen."""

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, eb, ignoring
from test_groups import BOOK, DATA, FORMULA

import bayescred as bc
from bayescred.cli import main


@pytest.fixture(scope="module")
def result():
    return eb(bc.poisson_shared(BOOK))


def test_unseen_levels_take_the_mean_or_their_regions_effect(result):
    new = pd.DataFrame({"region": [0, 3, 9], "district": 99, "broker": 99, "x": 0.0, "e": 1.0})
    table = result.premiums(new.assign(risk=-1))
    base, p = np.exp(result.params["beta"]["Intercept"]), result.params
    regions = result.group_table("region").relativity
    np.testing.assert_allclose(table.premium, base * np.r_[regions[0], regions[3], 1])
    spread = (1 + p["shared_var"]) * np.exp((p["group_sigma"] ** 2).sum()) - 1
    assert (table.premium_sd / table.premium)[2] ** 2 == pytest.approx(spread)
    draws = result.predict(new.assign(risk=-1, e=1e4), draws=20_000, seed=0).values / 1e4
    np.testing.assert_allclose(draws.mean(axis=0), table.premium, rtol=0.03)
    np.testing.assert_allclose(np.quantile(draws, 0.95, axis=0), table.upper, rtol=0.05)


def test_risks_in_one_unseen_level_share_its_effect_in_a_total(result):
    new = DATA[DATA.t == 1].assign(x=0.0, e=1.0)
    with pytest.warns(bc.DataWarning, match="match no level"):
        together, apart = (
            result.total_claims(new.assign(broker=broker), seed=0) for broker in (99, 99 + new.risk)
        )
    sigma = result.params["group_sigma"]["broker"]
    assert together.mean == pytest.approx(apart.mean, rel=0.03)
    extra = (together.sd**2 - apart.sd**2) / apart.mean**2
    assert extra == pytest.approx(np.expm1(sigma**2), rel=0.2)


def test_history_labels_and_files(result, tmp_path):
    past = DATA[DATA.risk == 7].assign(risk=-1)
    told = result.premiums(past.tail(1), history=past)
    np.testing.assert_allclose(told, result.premiums(past.tail(1).assign(risk=7)))
    with pytest.warns(bc.DataWarning, match="new level stays at the mean"):
        result.premiums(past.tail(1), history=past.assign(broker=99))
    as_text = DATA.head(9).astype({"broker": str, "district": float})
    pd.testing.assert_frame_equal(result.premiums(as_text), result.premiums(DATA.head(9)))
    result.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        loaded.group_table("district"), result.group_table("region:district")
    )


def test_the_command_line_prices_groups(result, tmp_path):
    DATA.to_csv(book := tmp_path / "book.csv", index=False)
    roles = [
        "--risk",
        "risk",
        "--period",
        "t",
        "--exposure",
        "e",
        "--out",
        str(tmp_path / "out.csv"),
    ]
    options = ["--model", "poisson-shared", "--method", "eb", "--renewals", str(book), "--quiet"]
    assert main(["price", str(book), "--formula", FORMULA, *roles, *options]) == 0
    priced = pd.read_csv(tmp_path / "out.csv").premium
    np.testing.assert_allclose(priced, result.premiums(DATA).premium, rtol=1e-4)


def test_groups_improve_a_backtest():
    methods = {
        "plain": lambda b: eb(bc.poisson_shared(bc.Portfolio(b.data, "n ~ x", **COUNTS), None)),
        "groups": lambda b: eb(bc.poisson_shared(b, None)),
    }
    with ignoring(bc.ApproximationWarning):
        scores = bc.backtest(BOOK, methods).scores
    assert scores.log_score["groups"] > scores.log_score["plain"] + 0.05
