"""Full disks, locks, zeroed bytes and damaged caches. What could kill Python runs in a child."""

import datetime
import fractions
import os
import re
import subprocess
import sys

import dateutil.tz
import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
from support.paths import TESTS

import bayescred as bc
from bayescred.results.files import columns, container

SAVED = TESTS / "saved" / "format_2"
unix = pytest.mark.skipif(sys.platform == "win32", reason="needs Unix's limits and locks")


def child(code, folder, **environment):
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert run.returncode == 0, run.stderr[-2000:]
    return run.stdout.split()


@pytest.fixture(scope="module")
def result():
    return bc.load(SAVED / "eb_counts.nc")


@pytest.fixture
def path(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@unix
@pytest.mark.slow
def test_a_full_disk_raises_an_error_and_leaves_the_old_file(path):
    before = path.read_bytes()
    code = """
import gc, resource, bayescred as bc
result = bc.load("fit.nc")
for limit in (100, 20_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        result.save("fit.nc")
    except OSError as error:
        print(error.filename)
    gc.collect()
"""
    assert child(code, path.parent) == ["fit.nc", "fit.nc"]
    assert path.read_bytes() == before and os.listdir(path.parent) == ["fit.nc"]


@unix
def test_a_locked_file_opens_if_it_is_whole_and_is_otherwise_called_busy(result, path):
    import fcntl

    with open(path, "r+b") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        pd.testing.assert_frame_equal(bc.load(path).premiums(), result.premiums())
        held.truncate(3000)
        with pytest.raises(BlockingIOError, match="in use"):
            bc.load(path)


@pytest.mark.parametrize("size", [512, 4096])
def test_every_zeroed_sector_is_noticed(result, path, size):
    whole = path.read_bytes()
    *others, last = range(0, len(whole), size)
    for start in others:
        if any(whole[start : start + size]):
            path.write_bytes(whole[:start] + bytes(size) + whole[start + size :])
            with pytest.raises(bc.FileFormatError, match="changed after it was saved"):
                bc.load(path)
    path.write_bytes(whole[:last].ljust(len(whole), b"\0"))  # it holds the checksum alone
    pd.testing.assert_frame_equal(bc.load(path).premiums(), result.premiums(), check_exact=True)


@pytest.mark.slow
def test_a_file_from_before_the_checksum_cannot_hang_or_crash_hdf5(tmp_path):
    whole = (SAVED / "eb_counts.nc").read_bytes()
    places = [(whole.index(b"GCOL") + 16, 16), (re.search(b"TREE\x01", whole).start() + 24, 4)]
    for name, (start, length) in zip("ab", places):
        (tmp_path / name).write_bytes(whole[:start] + bytes(length) + whole[start + length :])
    code = """
import bayescred as bc
for name in "ab":
    try:
        bc.load(name)
    except bc.FileFormatError:
        print(name)
"""
    assert child(code, tmp_path) == ["a", "b"]


def test_draws_that_another_program_changed_are_noticed(path):
    with h5py.File(path, "a") as opened:
        opened["posterior/beta"][...] *= 2
    path.write_bytes(path.read_bytes().rpartition(container._SEAL)[0] or path.read_bytes())
    with pytest.raises(bc.FileFormatError, match="changed after it was saved"):
        bc.load(path)


def test_the_size_guard_counts_labels_at_the_width_of_the_longest(tmp_path):
    path = tmp_path / "wide.nc"
    path.write_bytes((SAVED / "eb_counts.nc").read_bytes())
    with h5netcdf.File(path, "a") as opened:
        group = opened.create_group("more")
        group.dimensions = {"label": 4000}
        labels = np.array(["x" * 80_000] + ["y"] * 3999, object)
        group.create_variable("text", ("label",), h5py.string_dtype())[:] = labels
    with pytest.raises(bc.FileFormatError, match="far more than its size allows"):
        bc.load(path)


def test_a_file_that_packs_too_well_for_the_guard_still_opens(result, tmp_path, monkeypatch):
    monkeypatch.setattr(container, "_MOST_BYTES", 0)
    monkeypatch.setattr(container, "_MOST_EXPANSION", 2)
    result.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bc.load(tmp_path / "fit.nc").premiums(), result.premiums())


DAYS = pd.to_datetime(["2021-01-01", "2021-07-01", "2022-01-01"])
COLUMNS = {
    "dateutil zone": DAYS.tz_localize("dateutil/Europe/London"),
    "named offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=1), "CET")),
    "dateutil offset": DAYS.tz_localize(dateutil.tz.tzoffset(None, 7200)),
    "zoned categories": pd.Categorical(DAYS.tz_localize("Europe/Paris")),
    "zoned intervals": pd.IntervalIndex.from_breaks(DAYS.tz_localize("Europe/Paris")),
    "durations": DAYS - DAYS[0],
    "times": [datetime.time(9), datetime.time(17, 30)],
    "fractions": [fractions.Fraction(1, 3), fractions.Fraction(2)],
    "text with NUL": pd.Series(["a\0b", "a\0c"], dtype=object),
    "missing numbers": pd.array([1, None], "Int64"),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_comes_back_as_it_was_saved(kind):
    frame = pd.DataFrame({"x": COLUMNS[kind]})
    back = columns.from_arrays(*columns.to_arrays(frame))
    assert list(map(str, back["x"])) == list(map(str, frame["x"]))
    assert back["x"].dtype.kind == frame["x"].dtype.kind


def test_a_table_that_could_not_be_read_back_is_not_saved():
    frame = pd.DataFrame({"x": [1.0]}, pd.Index(["\udce9"], dtype=object))
    with pytest.raises(bc.FileFormatError, match="could not be read back"):
        columns.to_arrays(frame)


@unix
@pytest.mark.slow
def test_damaged_or_unwritable_compiled_code_is_compiled_again(tmp_path):
    (tmp_path / "doubling.py").write_text(
        "from bayescred.numerics.compiling import kernel\n@kernel\ndef double(x):\n    x[0] *= 2\n"
    )
    code = """
import importlib, pathlib, resource, numpy as np, doubling

def run():
    x, double = np.array([21]), importlib.reload(doubling).double
    double(x)
    print(x[0], "cached" if double.stats.cache_hits else "compiled")

run(), run()
for pattern, damage in [("*.nbi", lambda b: b""), ("*.nbc", lambda b: b[:900] + bytes(512) + b[1412:])]:
    for file in pathlib.Path("cache").rglob(pattern):
        file.write_bytes(damage(file.read_bytes()))
    run(), run()
for file in pathlib.Path("cache").rglob("*.nb?"):
    file.unlink()
resource.setrlimit(resource.RLIMIT_FSIZE, (10, resource.RLIM_INFINITY))
run()
"""  # noqa: E501
    printed = child(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert printed == ["42", "compiled", "42", "cached"] * 3 + ["42", "compiled"]
