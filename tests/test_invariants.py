"""What must hold for every fit, whichever features it combines. `crossings.py` lists those."""

import io
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from support.books import eb, ignoring
from support.crossings import FAMILIES, REFUSED, WORKING, Crossing, covering

import bayescred as bc
from bayescred.cli import main
from bayescred.results import fitted

QUICK = Crossing("poisson", "eb", "crossed", "independent", "tariff", "copies")
MONEY = ["manual", "premium", "premium_sd", "lower", "upper"]
ENDS, END_ACCURACY = ["lower", "upper"], 0.005  # as the manual gives it for groups
SHAPED_END_ACCURACY = 2 * END_ACCURACY  # two fits' draws differ, and each errs by that much
SEARCH = 1e-3  # what a search for a maximum, and its seeded draws, may leave


@pytest.fixture(autouse=True)
def small_books_may_warn():
    with ignoring(bc.BayescredWarning):
        yield


class Fit(NamedTuple):
    crossing: Crossing
    data: pd.DataFrame
    new: pd.DataFrame  # next year's rows, with a new risk and a new zone
    result: bc.Result


@pytest.fixture(
    scope="module",
    params=[QUICK, *(pytest.param(own, marks=pytest.mark.slow) for own in WORKING)],
    ids=str,
)
def made(request):
    crossing = request.param
    data = crossing.simulated(seed=[QUICK, *WORKING].index(crossing))
    new = data[data.year == data.year.max()].iloc[:24].assign(year=lambda d: d.year + 1)
    new.loc[new.index[-1], "policy"] = 500
    new.loc[new.index[-2], "zone"] = 50
    with ignoring(bc.BayescredWarning):
        return Fit(crossing, data, new.drop(columns="y"), crossing.fitted(data))


class Changed(NamedTuple):
    data: pd.DataFrame
    new: pd.DataFrame
    scale: float = 1.0  # of the premiums


def shuffled(made):
    return Changed(made.data.sample(frac=1, random_state=0).iloc[:, ::-1], made.new)


def relabelled(made):
    def change(rows):
        names = {column: "n" + (999 - rows[column]).astype(str) for column in ("policy", "zone")}
        use = rows.use.replace("farm", "yard")  # which moves the base level
        return rows.assign(**names, broker=9 - rows.broker, cell=9 - rows.cell, use=use)

    return Changed(change(made.data), change(made.new))


def retyped(made):
    narrow = {"x": "float32", "size": "Float32", "zone": "Int8", "use": "category"}
    return Changed(made.data.convert_dtypes(dtype_backend="pyarrow"), made.new.astype(narrow))


def in_other_units(made):
    """Another currency; for counts, exposure in months."""
    if made.crossing.kind == "counts":
        return Changed(*(own.assign(size=12 * own["size"]) for own in (made.data, made.new)))
    return Changed(made.data.assign(y=made.data.y * 160), made.new, 160)


def halved(rows):
    parts = [rows.assign(size=rows["size"] * share) for share in (0.25, 0.75)]
    if "y" in rows:
        parts[0]["y"], parts[1]["y"] = rows.y // 3, rows.y - rows.y // 3
    return pd.concat(parts, ignore_index=True)


def split(made):
    if made.crossing.kind != "counts":
        pytest.skip("Two averages say more of the dispersion than one does.")
    return Changed(halved(made.data), made.new)


def written_out(made):
    if not made.crossing.multiplicity:
        pytest.skip("It has no multiplicity.")
    rows = made.data.loc[made.data.index.repeat(made.data.copies)]
    copy = rows.groupby(level=0).cumcount()
    rows = rows.assign(policy=rows.policy + 1000 * copy, copies=1)
    return Changed(rows.reset_index(drop=True), made.new)


@pytest.mark.parametrize(
    "change", [shuffled, relabelled, retyped, in_other_units, split, written_out]
)
def test_the_same_book_in_another_form_gives_the_same_fit(made, change):
    changed, before = change(made), made.result
    after = made.crossing.fitted(changed.data)
    found, expected = after.premiums(changed.new), before.premiums(made.new)
    found[MONEY] /= changed.scale
    if made.crossing.method == "bayes":  # the draws may differ, by Monte Carlo error
        ess = min(own.summary().ess_bulk.min() for own in (before, after))
        spread = (expected.upper - expected.lower) / 3.3
        assert (abs(found.premium - expected.premium) < 4.5 * spread * np.sqrt(2 / ess)).all()
        np.testing.assert_allclose(found.upper - found.lower, 3.3 * spread, rtol=0.25)
        return
    accuracy = SHAPED_END_ACCURACY if made.crossing.shape else END_ACCURACY
    np.testing.assert_allclose(found[ENDS], expected[ENDS], rtol=accuracy)
    found, expected = (own.drop(columns=ENDS) for own in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=SEARCH, atol=1e-6)
    checks = [own.checks() for own in (before, after)]
    assert checks[0].verdict.tolist() == checks[1].verdict.tolist()
    np.testing.assert_allclose(checks[0].figure, checks[1].figure, rtol=0.01, atol=1e-3)
    if made.crossing.method == "eb":
        errors = [own.standard_errors["beta[x]"] for own in (before, after)]
        unit = changed.scale if made.crossing.kind == "normal" else 1
        assert errors[1] == pytest.approx(errors[0] * unit, rel=0.02)


def test_each_interval_holds_its_estimate(made):
    summary, table = made.result.summary(), made.result.premiums(made.new)
    assert ((summary.lower <= summary.estimate) & (summary.estimate <= summary.upper)).all()
    assert ((table.lower <= table.premium) & (table.premium <= table.upper)).all()


@pytest.fixture(scope="module")
def severity():
    crossing = Crossing("gamma", "eb", "ungrouped", None, None, None)
    data = crossing.simulated(seed=0).rename(columns={"size": "claims"})
    book = bc.Portfolio(data, "y ~ use + (1 | zone)", risk="policy", weight="claims")
    with ignoring(bc.BayescredWarning):
        return eb(bc.gamma_shared(book))


def test_a_risk_alone_pays_what_it_pays_in_a_batch(made, severity):
    calls = [made.result.premiums]
    if made.crossing.kind == "counts":
        calls.append(lambda rows: made.result.money_premiums(severity, rows))
    for call in calls:
        alone = pd.concat([call(made.new.iloc[[row]]) for row in (3, -2, -1)])
        np.testing.assert_allclose(alone, call(made.new).loc[alone.index], rtol=1e-6)


def test_the_pieces_of_a_year_cost_what_the_year_does(made):
    whole, pieces = (made.result.premiums(own) for own in (made.new, halved(made.new)))
    for piece, share in zip(np.split(pieces[MONEY].to_numpy(), 2), (0.25, 0.75)):
        scale = share if made.crossing.kind == "counts" else 1
        np.testing.assert_allclose(piece, scale * whole[MONEY], rtol=1e-6)


def test_a_saved_fit_is_the_live_one(made, tmp_path):
    if made.crossing.method == "buhlmann":
        made.result._idata = made.result.resample(8)  # spares the bootstrap
    made.result.save(tmp_path / "fit.nc")
    both = made.result, bc.load(tmp_path / "fit.nc")
    for call in (lambda r: r.premiums(made.new), lambda r: r.checks(), lambda r: r.summary()):
        pd.testing.assert_frame_equal(*map(call, both), rtol=1e-9)
    totals = (own.total_claims(made.new, draws=50, seed=1).draws for own in both)
    np.testing.assert_allclose(*totals, rtol=1e-9)
    assert both[0].notes == both[1].notes


def test_a_fit_without_its_data_prices_from_history(made, tmp_path):
    if made.crossing.method == "buhlmann":
        made.result._idata = made.result.resample(8)
    made.result.save(tmp_path / "fit.nc", data=False)
    shared, new, past = bc.load(tmp_path / "fit.nc"), made.new, made.data
    pd.testing.assert_frame_equal(
        shared.premiums(new, history=past), made.result.premiums(new), rtol=1e-7
    )
    pd.testing.assert_frame_equal(shared.summary(), made.result.summary())


def test_the_command_line_gives_what_python_does(made, tmp_path, capsys):
    crossing, book, new = made.crossing, tmp_path / "book.csv", tmp_path / "new.csv"
    made.data.to_csv(book, index=False)
    made.new.to_csv(new, index=False)
    model = FAMILIES[crossing.family].factory
    options = {"model": model, "method": crossing.method} | crossing.roles | crossing.options
    options |= {"seed": 1, "draws": 250} if crossing.method == "bayes" else {}
    flags = []
    for name, value in options.items():
        text = "none" if value is None else str(value).replace("_", "-")
        flags += [f"--{name.replace('_', '-')}", text][: 1 if value is True else 2]
    command = ["price", str(book), "--formula", crossing.formula, "--renewals", str(new)]
    assert main([*command, *flags, "--quiet"]) == 0
    found, expected = (
        pd.read_csv(io.StringIO(capsys.readouterr().out)),
        made.result.premiums(made.new),
    )
    # The command reads labels as text, which sort otherwise, and so move a sampler's draws.
    tolerance = 0.1 if crossing.method == "bayes" else SEARCH
    np.testing.assert_allclose(found.premium, expected.premium, rtol=tolerance)


def _terms(made, severity):
    """The ways to total the rows: as they are and, for counts, in money."""
    return [{}, {"severity": severity}] if made.crossing.kind == "counts" else [{}]


def _amounts(made):
    return made.new.copies * (1 if made.crossing.kind == "counts" else made.new["size"])


def _sd_error(draws):
    """The standard error of their standard deviation."""
    return ((draws - draws.mean()) ** 2).std() / (2 * draws.std() * np.sqrt(len(draws)))


def test_the_rows_sum_to_the_mean_of_their_total(made, severity):
    for terms in _terms(made, severity):
        rows = made.result.loaded_premiums("expected_value", 0, made.new, **terms)
        draws = made.result.total_claims(made.new, draws=4000, seed=1, **terms).draws
        error = draws.std() / np.sqrt(len(draws))
        assert draws.mean() == pytest.approx(rows.premium @ _amounts(made), abs=4 * error)


def test_a_total_has_the_spread_of_its_formula(made, severity):
    """Rows are independent when they share no uncertain parameter; otherwise one row is tried."""
    crossing = made.crossing
    shares = crossing.method == "bayes" or crossing.groups != "ungrouped" or crossing.calendar
    shares = shares or crossing.shape
    for terms in _terms(made, severity):
        one_row = shares or terms or crossing.family == "tomberlin"
        # A new risk may have no fourth moment, and its sample s.d. then has no standard error.
        new = made.new.iloc[[3]].assign(copies=1) if one_row else made.new.iloc[:-1]
        variance = made.result.loaded_premiums("variance", 1, new, **terms).loading
        weight = 1 if crossing.kind == "counts" else new["size"]
        draws = made.result.total_claims(new, draws=8000, seed=1, **terms).draws
        formula = np.sqrt(variance @ (new.copies * weight**2))
        assert draws.std() == pytest.approx(formula, abs=4 * _sd_error(draws))


def test_a_total_does_not_depend_on_its_blocks_or_its_pieces(made, severity, monkeypatch):
    """More draws mean smaller blocks, across which a shared effect must stay the same."""
    new = made.new.assign(size=made.new["size"] * 20, zone=made.new.zone // 4 + 13)
    for terms in _terms(made, severity):
        whole = made.result.total_claims(new, draws=3000, seed=1, **terms).draws
        others = [made.result.total_claims(halved(new), draws=3000, seed=2, **terms).draws]
        with monkeypatch.context() as patch:
            patch.setattr(fitted, "_BLOCK_CELLS", 25 * 2000)
            others.append(made.result.total_claims(new, draws=2000, seed=3, **terms).draws)
        for other in others:
            error = np.hypot(_sd_error(whole), _sd_error(other))
            assert other.std() == pytest.approx(whole.std(), abs=4 * error)


@pytest.mark.parametrize("crossing", covering(REFUSED), ids=str)
def test_what_does_not_combine_is_refused_by_name(crossing):
    with pytest.raises((ValueError, TypeError), match=crossing.refusal):
        crossing.fitted(crossing.simulated(seed=0, risks=30))
