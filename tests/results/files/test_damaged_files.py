"""A damaged file is refused, or gives the same premiums. The damage is random and seeded.

Format 1 has no digest, so it cannot notice a value that was swapped for another valid one. Its
damage is to structure: what is missing, of the wrong type or of the wrong shape.
"""

import copy
import json
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.books import ignoring
from support.kinds import KINDS, renewals
from support.paths import SAVED

import bayescred as bc
from bayescred.data.portfolio import book_of

FORMAT_1 = SAVED / "format_1"
QUICK = ["bayes_nb", "hierarchy", "score_test"]


class Parts:
    """A file taken apart, without the loader's help."""

    def __init__(self, path):
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            self.attrs = dict(opened.attrs)
            self.groups = {
                name: node.to_dataset().load().drop_encoding()
                for name, node in opened.children.items()
            }
        self.arrays = {name: array.values for name, array in self.groups.pop("bayescred").items()}
        self.header = json.loads(self.arrays.pop("header").tobytes())

    def write(self, path):
        arrays = self.arrays | {"header": np.frombuffer(json.dumps(self.header).encode(), "u1")}
        own = {n: ([f"{n}_{i}" for i in range(a.ndim)], a) for n, a in arrays.items()}
        groups = {"/": xr.Dataset(attrs=self.attrs), **self.groups, "bayescred": xr.Dataset(own)}
        xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")
        return path


def one_of(items, rng):
    items = list(items)
    return items[rng.integers(len(items))]


def damage_header(parts, rng, values):
    holder, key = parts.header, one_of(parts.header, rng)
    trail = [key]
    while isinstance(inner := holder[key], dict | list) and inner and rng.random() < 0.8:
        holder, key = inner, one_of(inner if isinstance(inner, dict) else range(len(inner)), rng)
        trail.append(key)
    wrong = [{"x": []}, [[]]] + ([None, 0, -1.5, "x", True] if values else [])
    if rng.random() < 0.4:
        del holder[key]
        return f"header{trail} removed"
    holder[key] = one_of(wrong, rng)
    return f"header{trail} = {holder[key]}"


def damage_array(parts, rng, values):
    if not parts.arrays:  # small ones are in the header
        return damage_header(parts, rng, values)
    name = one_of(parts.arrays, rng)
    name = "structures" if "structures" in parts.arrays and rng.random() < 0.4 else name
    changes = {
        "removed": None,
        "shortened": lambda a: a[..., :-1],
        "lengthened": lambda a: np.concatenate([a, a[..., :1]], axis=-1),
        "nested": lambda a: a[None],
        "emptied": lambda a: a[:0],
        "unknown": lambda a: np.full(a.shape, np.nan),
    }
    if values:
        changes |= {"reversed": lambda a: a[::-1], "shifted": lambda a: a + 1}
    how = one_of(changes, rng)
    array = parts.arrays.pop(name)
    if changes[how]:
        parts.arrays[name] = changes[how](array)
    return f"{name} {how}"


def damage_group(parts, rng, values):
    name = one_of(parts.groups, rng)
    group = parts.groups.pop(name)
    variable = one_of(group.data_vars or ["none"], rng)
    changes = {
        "removed": None,
        "without a variable": lambda: group.drop_vars(variable, errors="ignore"),
        "without a draw": lambda: group.isel(draw=slice(1, None), missing_dims="ignore"),
        "transposed": group.transpose,
        "without attributes": group.drop_attrs,
    }
    how = one_of(changes, rng)
    if changes[how]:
        parts.groups[name] = changes[how]()
    return f"{name} {how} ({variable})"


def answers(result):
    """What the user would take from the result. Showing it must work too."""
    with ignoring(bc.BayescredWarning):
        assert repr(result)
        if not isinstance(result, bc.Result):
            return np.array([result.statistic, result.pvalue])
        return pd.concat([result.premiums(), result.premiums(renewals(result))]).to_numpy()


def original(kind, version, tmp_path):
    oldest = min(FORMAT_1.parent.glob(f"*/{kind}.nc"))
    if version == 1:
        if oldest.parent != FORMAT_1:
            pytest.skip("this kind is newer than format 1")
        return oldest
    bc.load(oldest).save(tmp_path / "whole.nc")
    return tmp_path / "whole.nc"


def fault_in(path, expected):
    try:
        loaded = bc.load(path)
    except bc.FileFormatError:
        return None
    try:
        np.testing.assert_allclose(answers(loaded), expected, rtol=1e-12)
    except Exception as error:
        return repr(error)[:80]
    return None


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.parametrize(
    "kind",
    [kind if kind in QUICK else pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS],
)
@pytest.mark.slow
def test_damaged_parts_never_give_other_premiums(kind, version, tmp_path, seed=0, count=12):
    whole = original(kind, version, tmp_path)
    expected, faults = answers(bc.load(whole)), {}
    rng = np.random.default_rng([seed, version, list(KINDS).index(kind)])
    intact = Parts(whole)
    np.testing.assert_array_equal(answers(bc.load(intact.write(tmp_path / "same.nc"))), expected)
    for _ in range(count):
        parts = copy.deepcopy(intact)
        damage = one_of([damage_header, damage_header, damage_array, damage_group], rng)
        done = damage(parts, rng, values=version > 1)
        if fault := fault_in(parts.write(tmp_path / "damaged.nc"), expected):
            faults[done] = fault
    assert not faults


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.slow
def test_damaged_bytes_never_give_other_premiums(version, tmp_path, seed=0, count=30):
    whole = original("eb_counts", version, tmp_path)
    expected, rng = answers(bc.load(whole)), np.random.default_rng(seed)
    for attempt in range(count):
        content = bytearray(whole.read_bytes())
        place = int(rng.integers(len(content)))
        if attempt % 5:
            content[place] ^= 1 << int(rng.integers(8))
        else:
            del content[place : place + int(rng.integers(1, 5000))]
        (path := tmp_path / f"{attempt}.nc").write_bytes(content)
        assert fault_in(path, expected) is None, place


@pytest.mark.parametrize("kind", ["eb_counts", "bayes_poisson", "gee", "cell_rates"])
def test_one_parameter_too_few_is_refused(kind, tmp_path):
    parts = Parts(FORMAT_1 / f"{kind}.nc")
    parts.arrays["structures"] = parts.arrays["structures"][:, 1:]
    with pytest.raises(bc.FileFormatError, match="its parameters have the shape"):
        bc.load(parts.write(tmp_path / "short.nc"))


@pytest.mark.parametrize(
    ("kind", "option", "value"),
    [
        ("selection", "weights", [[0.6, 0.6]] * 11),
        ("selection", "weights", None),
        ("buhlmann_straub", "weighted", "no"),
        ("tomberlin_em", "individual", [[]]),
        ("minimum_bias", "form", [[]]),
    ],
)
def test_a_damaged_option_is_refused_on_opening(kind, option, value, tmp_path):
    parts = Parts(FORMAT_1 / f"{kind}.nc")
    parts.header["options"][option] = value
    with pytest.raises(bc.FileFormatError, match="is damaged"):
        bc.load(parts.write(tmp_path / "other.nc"))


@pytest.mark.parametrize(("version", "claimed"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_no_format_can_pass_for_another(version, claimed, tmp_path):
    parts = Parts(SAVED / "format_2" / "gee.nc" if version == 2 else original("gee", 3, tmp_path))
    parts.attrs["bayescred_format"] = claimed
    with pytest.raises(bc.FileFormatError, match="changed after it was saved"):
        bc.load(parts.write(tmp_path / "older.nc"))


def test_a_file_that_links_to_another_is_not_opened(tmp_path):
    path = original("gee", 3, tmp_path)
    with h5py.File(path, "a") as opened:
        opened["more"] = h5py.ExternalLink(tmp_path / "other.nc", "/")
    with pytest.raises(bc.FileFormatError, match="points to other files"):
        bc.load(path)


def test_a_small_file_that_declares_huge_arrays_takes_no_memory(tmp_path):
    path = original("gee", 3, tmp_path)
    with h5py.File(path, "a") as opened:
        opened["posterior"].create_dataset("huge", (200_000_000,), float, chunks=(1000,))
    tracemalloc.start()
    try:
        with pytest.raises(bc.FileFormatError, match="far more than its size allows"):
            bc.load(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "formula",
    [
        "n ~ I(open('ran', 'w').close() or x)",
        "n ~ {x.to_csv('ran')}",
        "np.save('ran', n) ~ x",
        "n ~ C(g, contrasts=open('ran', 'w'))",
        "n ~ log(x, **{'a': open('ran', 'w')})",
        "n ~ I(f\"{open('ran', 'w')}\")",
    ],
)
def test_opening_a_file_never_runs_its_formula(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts, result = Parts(FORMAT_1 / "eb_counts.nc"), bc.load(FORMAT_1 / "eb_counts.nc")
    parts.header["formula"] = book_of(result.book).formula.text = formula
    parts.write("old.nc")
    result.save("new.nc")
    for name in ("old.nc", "new.nc"):
        with pytest.raises(bc.FileFormatError):
            bc.load(name)
    assert {path.name for path in tmp_path.iterdir()} == {"old.nc", "new.nc"}
