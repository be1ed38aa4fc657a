"""A fit that is saved with data=False holds no policy, prices alike, and says what it cannot do."""

import json
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb, ignoring
from support.kinds import FITS, renewals, result_of, small
from support.paths import SAVED

import bayescred as bc
from bayescred.cli import main

NEEDS_BOOK, NO_PAST = "saved with data=False", "NO EXPERIENCE RATING"
QUICK = ["eb_groups", "hierarchy"]


def shared_copy(result, folder):
    result.save(folder / "shared.nc", data=False)
    return bc.load(folder / "shared.nc")


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(kind, marks=[pytest.mark.slow] * (kind not in QUICK))
        for kind in FITS
        if kind != "selection"
    ],
)
def both(request, tmp_path_factory):
    full = result_of(request.param)
    with ignoring(bc.BayescredWarning):
        return full, shared_copy(full, tmp_path_factory.mktemp("shared"))


def calls(new, past):
    """Every public call of a result, with new business where it takes rows."""
    money = {"draws": 20, "seed": 0}
    given = {
        "premiums": [(), (new,)],
        "predict": [money, (new, money)],
        "total_claims": [money, (new, money)],
        "loaded_premiums": [("variance", 0.1), ("variance", 0.1, new)],
        "money_premiums": [(100.0,), (100.0, new)],
        "rebalance": [(), (new,), (new, {"total": 9.0})],
        "impact": [("x",), ("x", new)],
        "explain": [(0,), (new.risk.iloc[0], new)],
        "rating_table": [{"prob": 0.5}],
        "in_force": [(), (past,)],
        "prior_sensitivity": [(), (new,)],
        "period_weights": [(), (new,)],
        "bonus_malus": [(), (0.1,)],
        "ladder": [([0.8, 1.0, 1.3], 1)],
        "resample": [],  # no loaded result can
        "save": [],
    }
    return lambda name: [own if isinstance(own, tuple) else (own,) for own in given.get(name, [()])]


def answer(result, name, arguments):
    options = arguments[-1] if arguments and isinstance(arguments[-1], dict) else {}
    found = getattr(result, name)
    found = (
        found(*arguments[: len(arguments) - bool(options)], **options) if callable(found) else found
    )
    return found.to_csv() if isinstance(found, pd.DataFrame) else repr(found)


def test_every_call_gives_the_full_fits_answer_or_asks_for_the_book(both):
    full, shared = both
    new = renewals(full).assign(risk=[901, 902, 903])
    past, worked = full.book.data.query("risk < 2"), set()
    names = {name for name in dir(full) if not name.startswith("_")} - {"book", "idata", "notes"}
    for name in sorted(names):
        for arguments in calls(new, past)(name):
            with ignoring(bc.BayescredWarning):
                try:
                    found = answer(shared, name, arguments)
                except Exception as error:
                    if NEEDS_BOOK not in str(error):  # then the full fit must refuse it too
                        with pytest.raises(type(error)):
                            answer(full, name, arguments)
                    continue
                assert found == answer(full, name, arguments), name
            worked.add(name)
    assert worked >= {"premiums", "predict", "total_claims", "loaded_premiums", "summary", "params"}
    assert "not saved" in repr(shared) and bool(shared.notes) == bool(full.notes)


def test_known_risks_are_priced_from_their_history(both):
    full, shared = both
    if "Model 0" in full.method or "Model II" in full.method.replace("III", ""):
        pytest.skip("a cell's own experience cannot be given as history")
    new = renewals(full).iloc[:2]
    past = full.book.data[full.book.data.risk.isin(new.risk)]
    with ignoring(bc.BayescredWarning):
        expected = full.premiums(new, history=past)
        for copy in (shared, pickle.loads(pickle.dumps(shared))):
            pd.testing.assert_frame_equal(copy.premiums(new, history=past), expected, rtol=1e-9)
        by_default = shared.premiums(history=past)
        pd.testing.assert_frame_equal(by_default, full.premiums(history=past).loc[by_default.index])


def test_the_rating_table_keeps_its_relativities(tmp_path):
    full = result_of("eb_groups")
    table, expected = shared_copy(full, tmp_path).rating_table(), full.rating_table()
    assert list(table) == ["relativity", "lower", "upper"]
    same = table.index.intersection(expected.index)
    pd.testing.assert_frame_equal(table.loc[same], expected.loc[same, list(table)])
    assert len(table) == len(expected) == len(same) + 2  # the ends of x are single policies' own


def test_a_known_risk_is_never_priced_as_new_in_silence(tmp_path):
    full = result_of("eb_groups")
    shared, new = shared_copy(shared_copy(full, tmp_path), tmp_path), renewals(full)
    past = full.book.data.query("risk == 0")
    with pytest.warns(bc.DataWarning, match=f"3 of the 3 risks.*{NO_PAST}"):
        labelled = shared.premiums(new)
    with pytest.warns(bc.DataWarning, match=f"2 of the 3 risks.*{NO_PAST}"):
        shared.premiums(new, history=past)
    pd.testing.assert_frame_equal(shared.premiums(new.drop(columns="risk")), labelled)
    with pytest.raises(bc.DataError, match="'risk'"):
        shared.premiums(new.drop(columns="risk"), history=past)


@pytest.mark.parametrize("column", ["policy", "year", "copies"])
def test_a_column_that_may_be_left_out_is_not_mislaid_in_silence(column, tmp_path):
    data = count_data(40, 3).rename(columns={"risk": "policy", "t": "year"})
    data = data.assign(copies=2, years=5)
    roles = COUNTS | {"risk": "policy", "period": "year", "multiplicity": "copies"}
    with ignoring(bc.BayescredWarning):
        full = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ g", **roles)))
    new = full.in_force().head(3)
    fit = shared_copy(full, tmp_path) if column == "policy" else full
    without = fit.premiums(new.drop(columns=column))  # 'years' is the book's own, so no misspelling
    for rows, remedy in (
        (new.set_index(column), "reset_index"),
        (new.rename(columns={column: column.title()}), column.title()),
        (new.rename(columns={column: f"{column}_n"}), f"{column}_n"),
    ):
        with pytest.warns(bc.DataWarning, match=f"no column '{column}'.*{remedy}"):
            np.testing.assert_array_equal(fit.premiums(rows), without)


def test_rebalancing_needs_no_book_however_far_income_moves(tmp_path):
    full = result_of("eb_groups")
    shared, past, live = shared_copy(full, tmp_path), full.book.data, full.in_force()
    priced = full.premiums(live)
    new = live[(priced.relativity - 1).abs().between(0.06, 0.09)].head(1)
    with pytest.warns(bc.DataWarning, match="income moves"):
        balanced = shared.rebalance(new, history=past)
    np.testing.assert_allclose(balanced.premium, priced.manual[new.index])
    np.testing.assert_allclose(balanced.technical, priced.premium[new.index])


def test_what_takes_a_result_asks_for_the_book(tmp_path):
    shared = shared_copy(result_of("eb_groups"), tmp_path)
    for call in (
        lambda: shared.book.data,
        lambda: shared.save(tmp_path / "again.nc"),
        lambda: bc.report(shared, tmp_path / "report.html"),
        lambda: repr(bc.compare({"one": shared})),
        lambda: bc.poisson_shared(shared.book),
    ):
        with pytest.raises(bc.DataError, match=NEEDS_BOOK):
            call()
    assert [path.name for path in tmp_path.iterdir()] == ["shared.nc"]


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/shared/*.nc")), ids=lambda path: path.stem)
def test_shared_files_from_every_release_price_new_business(path):
    folder = path.parent.parent
    new = renewals(bc.load(folder / path.name)).tail(1).drop(columns="risk")
    expected = pd.read_csv(folder / "premiums.csv", index_col=[0, 1]).loc[path.stem].tail(1)
    np.testing.assert_allclose(bc.load(path).premiums(new), expected, rtol=1e-5, atol=1e-12)


def contents(path):
    """Every text and number in a file, unpacked without the loader's help."""
    texts, numbers = [path.read_bytes().decode("latin-1")], []

    def collect(value):
        if isinstance(value, dict | list):
            for inner in value.values() if isinstance(value, dict) else value:
                collect(inner)
        elif value is not None:
            (texts if isinstance(value, str) else numbers).append(value)

    def visit(name, node):
        if name == "bayescred/header":
            collect(json.loads(node[()].tobytes()))
        elif isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf":
            numbers.extend(node[()].ravel().tolist())

    with h5py.File(path) as opened:
        opened.visititems(visit)
    return " ".join(texts), np.array(numbers, float)


@pytest.mark.parametrize("latent", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_no_label_or_value_of_a_policy_is_in_the_file(latent, tmp_path):
    data = count_data(60, 3)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.risk * 5, "D")
    data = data.assign(
        t=[day + pd.DateOffset(years=t) for day, t in zip(start, data.t)],
        n=data.n + 40 * (data.risk == 7),  # which the audit names
        risk=("POLICY" + data.risk.astype(str)).astype("category"),
    ).set_axis("ROW" + data.index.astype(str))
    with ignoring(bc.BayescredWarning):
        book = bc.Portfolio(data, "n ~ g + center(x) + (1 | h)", **COUNTS)
        model = bc.poisson_shared(book, latent=latent)
        full = small(model, sampler="metropolis") if latent else eb(model)
    secret = np.concatenate([data.x, data.e])
    for keeps in (True, False):
        full.save(tmp_path / "fit.nc", data=keeps)
        text, numbers = contents(tmp_path / "fit.nc")
        found = ["POLICY" in text, "ROW1" in text, np.isin(secret, numbers).any()]
        assert found == [keeps] * 3
    with h5py.File(tmp_path / "fit.nc") as opened:
        assert not {"observed_data", "constant_data"} & set(opened)
        assert "shared_effect" not in opened["posterior"]
        assert b'"own": {"values": ["int64", [1],' in opened["bayescred/header"][()].tobytes()


@pytest.mark.parametrize(
    ("formula", "roles"),
    [
        ("n ~ (1 | plate)", COUNTS),
        ("n ~ (1 | risk:g)", COUNTS),
        ("n ~ I(risk == 3)", COUNTS),
        ("n ~ (1 | risk)", {"period": "t", "exposure": "e"}),
    ],
)
def test_levels_that_are_the_risks_are_refused(formula, roles, tmp_path):
    data = count_data(24, 3).assign(plate=lambda d: d.risk + 100)
    with ignoring(bc.BayescredWarning):
        result = eb(bc.poisson_shared(bc.Portfolio(data, formula, **roles), effect=None))
    with pytest.raises(bc.FileFormatError, match="single out most of the risks"):
        result.save(tmp_path / "fit.nc", data=False)
    assert not list(tmp_path.iterdir())


def test_a_method_that_prices_from_its_rows_is_refused_by_name(tmp_path):
    with pytest.raises(bc.FileFormatError, match=r"Model selection .* cannot be saved with data="):
        result_of("selection").save(tmp_path / "fit.nc", data=False)


def test_the_command_line_saves_and_prices_without_the_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = count_data(40, 3)
    data.to_csv("book.csv", index=False)
    data.query("t == 3").assign(t=4).to_csv("new.csv", index=False)
    data.head(2).drop(columns="risk").to_csv("quotes.csv", index=False)
    roles = [word for role, name in COUNTS.items() for word in (f"--{role}", name)]
    fit = ["price", "book.csv", "--formula", "n ~ g", *roles, "--method", "eb", "--quiet"]
    assert main([*fit, "--no-data"]) == 1
    assert main([*fit, "--renewals", "new.csv", "--save", "fit.nc", "--no-data"]) == 0
    expected = capsys.readouterr().out
    assert main(["price", "new.csv", "--load", "fit.nc", "--history", "book.csv"]) == 0
    assert capsys.readouterr().out == expected
    assert main(["price", "quotes.csv", "--load", "fit.nc"]) == 0
    told = capsys.readouterr().err
    assert NO_PAST not in told and "no column 'risk', so every row is priced as new" in told
    assert main(["price", "--load", "fit.nc"]) == 1
    assert NEEDS_BOOK in capsys.readouterr().err
