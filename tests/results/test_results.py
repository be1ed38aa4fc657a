"""The whole result interface, over every kind of result."""

import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.books import COUNTS, eb, ignoring
from support.kinds import CLAIMS, FITS, KINDS, counts, renewals, result_of
from support.paths import SAVED

import bayescred as bc

COLUMNS = ["manual", "credibility", "relativity", "premium", "premium_sd", "lower", "upper"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_arviz_takes_every_result(kind):
    result = result_of(kind)
    assert np.isfinite(az.summary(result.idata, round_to="none")["mean"]).all()
    plt.close(az.plot_forest(result.idata).viz["figure"].item())
    origin = result.idata.posterior.attrs["draws_from"]
    assert (origin == "posterior") if kind.startswith("bayes") else ("not a posterior" in origin)
    assert "<b>$x$" not in result._repr_html_() and repr(result)


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.slow
def test_every_fit_answers_the_same_calls(kind):
    result = result_of(kind)
    table, new = result.premiums(), renewals(result)
    assert list(table) == COLUMNS and table.index.equals(result.book.risks)
    assert np.isfinite(table.to_numpy()).all() and table.credibility.between(0, 1).all()
    assert (table.lower <= table.premium + 1e-9).all() and (
        table.premium <= table.upper + 1e-9
    ).all()
    np.testing.assert_allclose(table.relativity, table.premium / table.manual)
    assert all(
        isinstance(value, float | pd.Series | pd.DataFrame) for value in result.params.values()
    )
    assert set(result.params) <= set(result.idata.posterior) and len(result.summary())

    priced = result.premiums(new)
    np.testing.assert_allclose(
        result.premiums(new.iloc[[1]]), priced.iloc[[1]], rtol=1e-6, atol=1e-12
    )
    if kind not in ("cell_rates", "eb_tomberlin"):  # where the cell is what earns credibility
        assert priced.credibility.iloc[2] == 0 and priced.relativity.iloc[2] == pytest.approx(1)
    draws = result.predict(new, draws=4000, seed=0)
    error = np.abs(draws.mean("draw").values - priced.premium) / draws.std("draw").values
    assert (error < 4.5 / np.sqrt(4000)).all()
    assert result.total_claims(new, draws=10, seed=0).draws.shape == (10,)
    balanced = result.rebalance(total=table.manual.sum())
    assert len(balanced) == len(result.loaded_premiums("variance", 0.1)) == len(table)
    assert bc.compare({"one": result}).overview.largest_change.item() == 0


@pytest.mark.parametrize("kind", FITS)
def test_a_saved_result_comes_back_whole(kind, tmp_path):
    result = result_of(kind)
    result.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    for new in (None, renewals(result)):
        pd.testing.assert_frame_equal(loaded.premiums(new), result.premiums(new), check_exact=True)
    xr.testing.assert_equal(loaded.predict(draws=5, seed=0), result.predict(draws=5, seed=0))
    whole = result.idata.posterior.to_dataset()
    xr.testing.assert_equal(loaded.idata.posterior.to_dataset(), whole)
    # The file leaves out only the effects that opening it makes again.
    stored = az.from_netcdf(tmp_path / "fit.nc").posterior.to_dataset()
    remade = [name for name in whole if name not in stored and name.endswith("_effect")]
    xr.testing.assert_equal(stored, whole.drop_vars(remade))


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_files_from_every_release_open(path):
    loaded = bc.load(path)
    assert repr(loaded) and loaded.idata.posterior.data_vars
    if isinstance(loaded, bc.Result):
        expected = pd.read_csv(path.with_name("premiums.csv"), index_col=[0, 1]).loc[path.stem]
        np.testing.assert_allclose(
            loaded.premiums(renewals(loaded)), expected, rtol=1e-5, atol=1e-12
        )


def test_every_kind_has_a_saved_file():
    assert {path.stem for path in SAVED.glob("*/*.nc")} == set(KINDS)


@pytest.mark.slow
def test_a_fresh_process_prices_identically_without_pymc(tmp_path):
    result = result_of("bayes_nb")
    result.save(tmp_path / "fit.nc")
    renewals(result).to_parquet(tmp_path / "new.parquet")
    script = """
import sys, pandas as pd, bayescred as bc
bc.load('fit.nc').premiums(pd.read_parquet('new.parquet')).to_parquet('out.parquet')
bc.classical.buhlmann_straub(bc.Portfolio(bc.datasets.hachemeister(), 'severity ~ 1', risk='state'))
assert 'pymc' not in sys.modules and 'pytensor' not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "out.parquet"),
        result.premiums(renewals(result)),
        check_exact=True,
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"risk": [r if r % 2 else f"00{r}" for r in CLAIMS.risk], "g": CLAIMS.g.replace("a", "NA")},
        {"risk": [(r, "é") for r in CLAIMS.risk], "g": pd.cut(CLAIMS.x, [-9, 0, 9])},
        {"t": pd.to_datetime((CLAIMS.t + 2000).astype(str), utc=True), "g": CLAIMS.x > 0},
        {"t": pd.PeriodIndex.from_ordinals(CLAIMS.t, freq="Q"), "n": CLAIMS.n.astype("Int32")},
        {
            "g": (CLAIMS.risk % 3).astype("category"),
            "t": pd.to_datetime((CLAIMS.t + 2000).astype(str)).dt.date,
        },
    ],
)
def test_labels_keep_their_types(columns, tmp_path):
    with ignoring(bc.BoundaryWarning):
        result = eb(bc.poisson_shared(bc.Portfolio(CLAIMS.assign(**columns), "n ~ g", **COUNTS)))
    result.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.book.data, result.book.data[loaded.book.data.columns])
    pd.testing.assert_frame_equal(loaded.premiums(), result.premiums())


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    result_of("gee").save(path)
    before = path.read_bytes()

    def interrupted(written, target):
        assert Path(written).stat().st_size
        raise KeyboardInterrupt

    monkeypatch.setattr("os.replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        result_of("gee").save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "formula", ["n ~ I(x.abs())", "n ~ I((lambda v: v)(x))", "n ~ np.arctan(x)"]
)
def test_a_formula_with_code_is_refused_at_saving(formula, tmp_path):
    with pytest.raises(bc.FileFormatError, match="Compute it as a column"):
        eb(bc.poisson_shared(counts(formula))).save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_bad_files_get_clear_errors(tmp_path):
    whole, path = (SAVED / "format_1" / "gee.nc").read_bytes(), tmp_path / "file.nc"
    for content in (b"", b"policy,claims\n", whole[: len(whole) // 2], whole[:-20]):
        path.write_bytes(content)
        with pytest.raises(bc.FileFormatError, match="truncated"):
            bc.load(path)
    for attrs, words in (({}, "not saved by bayescred"), ({"bayescred_format": 99}, "newer")):
        xr.Dataset({"a": 1}, attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(bc.FileFormatError, match=words):
            bc.load(path)


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.slow
def test_every_kind_of_result_audits_itself(kind):
    result = result_of(kind)
    checks = result.checks()
    assert len(checks) == 8 + ("s(" in result.book.formula.replace("bs(", ""))
    assert checks.finding.str.endswith(".").all()
    assert (checks.remedy[checks.verdict == "failed"] != "").all()
    assert checks.figure[checks.verdict == "not tested"].isna().all()
    alarming = checks.verdict.drop("periods").isin(["noted", "failed"])
    assert bool(result.notes) == alarming.any()
