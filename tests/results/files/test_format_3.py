"""A file holds all that was learnt, by name, and is checked against its own rates."""

import datetime
import json
from dataclasses import dataclass, field
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from formulaic.transforms import TRANSFORMS
from scipy import sparse
from support.books import COUNTS, count_data, eb, ignoring
from support.kinds import AVERAGE, averages, renewals
from support.paths import SAVED

import bayescred as bc
from bayescred.data.formula import functions
from bayescred.data.portfolio import experience_of
from bayescred.data.schema.storable import UNSTORED, storable
from bayescred.likelihoods.findings import Note
from bayescred.results.core import fitted_of
from bayescred.results.files import packing

DATA = count_data(60, 3).assign(
    z=lambda d: d.risk % 7, day=lambda d: d.risk % 11, age=lambda d: d.risk % 13
)
LEARNING = (
    "n ~ bs(x, df=4) + cr(z, df=3, constraints='center') + poly(e, 2) + center(t) + g"
    " + scale(day):h + C(np.digitize(day, [3, 8]), Sum) + center(bs(age, df=3))"
)
RESAVED = ["bayes_nb", "bayes_latent", "eb_groups", "eb_hachemeister", "eb_tweedie", "selection"]


@storable
@dataclass(frozen=True, eq=False)
class Inner:
    values: np.ndarray
    size: int = 0


@storable
@dataclass(frozen=True, eq=False)
class Outer:
    parts: tuple[Inner, ...]
    anything: object = None
    cache: object = field(default="live", metadata=UNSTORED)


def through_json(value):
    packed, arrays = packing.pack(value)
    return packing.unpack(json.loads(json.dumps(packed)), arrays)


@pytest.mark.parametrize(
    "value",
    [
        {1: (np.inf, None), "a/b": [frozenset({"x", 2})], (1, 2): slice(3, 9)},
        np.random.default_rng(0).normal(size=(30, 20)),
        np.arange(600) % 3 == 0,
        np.empty((0, 4), np.int32),
        np.array(["a", "bcd"]),
        np.array(["2020-02-29"], "datetime64[D]"),
        pd.Index([1, "1", datetime.date(2020, 1, 1)], name="mixed"),
        pd.MultiIndex.from_arrays([["b", "a"], pd.cut([1, 5], [0, 2, 9])], names=["g", "band"]),
        pd.MultiIndex.from_arrays([[3, 4]]),
        sparse.random_array((40, 30), density=0.3, rng=0, format="csc"),
        pd.PeriodDtype("Q-MAR"),
        pd.Timestamp("2020", tz="Europe/Paris").tz,
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_registered_dataclass_comes_back_as_it_was(value):
    back = through_json(Outer((Inner(np.arange(3), np.int64(5)),), value))
    assert (back.parts[0].values.tolist(), back.parts[0].size, back.cache) == ([0, 1, 2], 5, None)
    assert type(back.anything) is type(value)
    if isinstance(value, pd.Index):
        pd.testing.assert_index_equal(back.anything, value)
    elif isinstance(value, np.ndarray):
        np.testing.assert_array_equal(back.anything, value, strict=True)
    else:
        assert not np.sum(back.anything != value)


def test_only_registered_classes_with_sound_fields_are_stored_or_built():
    for stranger in (dataclass(type("Stranger", (), {}))(), NamedTuple("Pair", [])(), print):
        with pytest.raises(bc.FileFormatError, match="cannot be saved"):
            packing.pack(Outer((), stranger))
    with pytest.raises(TypeError, match="'parts'"):
        packing.pack(Outer((1,)))
    for wrong in ({"parts": {"tuple": [1]}}, {"parts": {"tuple": []}, "cache": 1}, {}):
        with pytest.raises(TypeError):
            packing.unpack({"dataclass": ["Outer", wrong]}, {})
    with pytest.raises(TypeError, match="already have a Schema"):
        storable(dataclass(type("Schema", (), {})))


def test_a_schema_encodes_a_part_of_the_book_as_it_did_the_whole():
    experience = experience_of(bc.Portfolio(DATA, f"{LEARNING} + (1 | z)", **COUNTS))
    part = experience.rows.take(experience.rows.step == 2).take(slice(5))
    for schema in (experience.schema, through_json(experience.schema)):
        found = schema.encode(DATA.iloc[part.source])
        np.testing.assert_allclose(found.x, part.x, atol=1e-12)
        np.testing.assert_array_equal(found.level, part.level)
        assert (found.step == 2).all() and (schema.first_step, schema.last_step) == (1, 3)


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    with ignoring(bc.BayescredWarning):
        result = eb(bc.poisson_shared(bc.Portfolio(DATA, LEARNING, **COUNTS)))
        result.save(path := tmp_path_factory.mktemp("learnt") / "fit.nc")
    return result, path


def test_nothing_is_learnt_again_on_opening(learnt, monkeypatch):
    result, path = learnt

    def recalling(transform):
        def call(*given, _state, **options):
            assert _state, "it would be learnt again"
            return transform(*given, _state=_state, **options)

        return call

    for name in (*functions.BASES, *functions.SCALINGS):
        monkeypatch.setitem(functions.FUNCTIONS, name, recalling(TRANSFORMS[name]))
    for name in ("Design.learnt", "Cells.of", "calendar_of", "terms_of"):
        monkeypatch.setattr(f"bayescred.data.experience.{name}", None)
    loaded = bc.load(path)
    assert loaded.book.terms == result.book.terms
    pd.testing.assert_frame_equal(loaded.premiums(DATA), result.premiums(DATA), check_exact=True)


def test_a_library_that_computes_otherwise_is_noticed(learnt, monkeypatch):
    def shifted(*given, **options):
        return TRANSFORMS["scale"](*given, **options) + 1e-3

    monkeypatch.setitem(functions.FUNCTIONS, "scale", shifted)
    with pytest.raises(bc.FileFormatError, match="no longer gives the rates"):
        bc.load(learnt[1])


def test_a_response_keeps_its_centre_and_scale(tmp_path):
    result = bc.classical.buhlmann_straub(averages("scale(y) ~ 1"))
    result.save(tmp_path / "fit.nc", data=False)
    past = AVERAGE.query("risk == 0")
    found = bc.load(tmp_path / "fit.nc").premiums(history=past)
    pd.testing.assert_frame_equal(found, result.premiums().head(1))


def test_draws_that_another_program_added_are_not_used(learnt, tmp_path):
    with xr.open_datatree(learnt[1], engine="h5netcdf") as opened:
        groups = opened.load()
    groups["posterior"]["more"] = groups["posterior"]["shared_var"] * 2
    groups.to_netcdf(tmp_path / "more.nc", engine="h5netcdf")
    assert "more" not in bc.load(tmp_path / "more.nc").idata.posterior


def test_draws_that_can_be_made_again_are_not_stored(tmp_path):
    with ignoring(bc.BayescredWarning):
        result = eb(bc.poisson_shared(bc.Portfolio(DATA, "n ~ (1 | risk:t)", exposure="e"), None))
    result.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as opened:
        assert "group_effect" not in opened["posterior"] and "beta" in opened["posterior"]
    loaded = bc.load(tmp_path / "fit.nc").idata.posterior
    xr.testing.assert_identical(loaded.to_dataset(), result.idata.posterior.to_dataset())


def test_a_note_keeps_its_kind_whatever_its_wording(tmp_path):
    result = bc.load(SAVED / "format_2" / "gee.nc")
    fitted_of(result).facts.notes = [Note("caution", "It is near zero."), Note("bound", "Odd.")]
    result.save(tmp_path / "fit.nc")
    checks = bc.load(tmp_path / "fit.nc").checks()
    assert checks.loc["convergence", ["verdict", "finding"]].tolist() == [
        "noted",
        "It is near zero.",
    ]
    assert checks.loc["bounds", ["verdict", "finding"]].tolist() == ["failed", "Odd."]


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.slow] * (path.stem != "eb_hachemeister"))
        for path in sorted(SAVED.glob("format_[12]/*.nc"))
        if path.stem in RESAVED
    ],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_an_earlier_file_keeps_its_premiums_in_format_3(path, tmp_path):
    old = bc.load(path)
    old.save(tmp_path / "again.nc")
    again, new = bc.load(tmp_path / "again.nc"), renewals(old)
    pd.testing.assert_frame_equal(again.premiums(new), old.premiums(new), check_exact=True)
    assert fitted_of(again).rater.policy.plain_subset == (path.parent.name == "format_1")
