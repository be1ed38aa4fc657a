"""Large books, against the first release, which is unpacked from git and timed in the same run."""

import json
import subprocess
import sys
import tempfile

import pandas as pd

from benchmarks import common
from benchmarks.speed.releases import ROOT, environment_for, unpacked

FIRST_RELEASE = "3c5fed6"
LARGE = {
    "`nb_shared`": ("motor", "nb_shared"),
    "`poisson_shared`, a covariate that differs in every row": ("covariate", "poisson_shared"),
}


def _timed(source: str, name: str, risks: int, factory: str, cold: bool) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as caches:
        environment = environment_for(source)
        environment |= {"NUMBA_CACHE_DIR": caches} if cold else {}
        job = json.dumps([name, risks, factory, cold])
        command = [sys.executable, "-P", "-m", "benchmarks.jobs.frame_to_premiums", job]
        printed = subprocess.check_output(command, env=environment, text=True)
    print(job, printed, end="", file=sys.stderr)
    return json.loads(printed.splitlines()[-1])


def _fit_seconds(found: dict[str, float]) -> float:
    return found["seconds"] - found["pricing"]


def _compared(name: str, risks: int, factory: str, cold: bool = False) -> dict[str, object]:
    now = _timed(str(ROOT), name, risks, factory, cold)
    before = _timed(unpacked(FIRST_RELEASE).name, name, risks, factory, cold)
    return {
        "Seconds": now["seconds"],
        "First release, seconds": before["seconds"],
        "Times faster": before["seconds"] / now["seconds"],
        "The fit alone, times faster": _fit_seconds(before) / _fit_seconds(now),
        "Peak GiB": now["gib"],
        "First release, peak GiB": before["gib"],
        "R-hat": f"{now['r_hat']:.3f}",
        "Change in total premium": f"{now['total'] / before['total'] - 1:.3%}",
    }


def _table(rows: dict[str, dict[str, object]]) -> pd.DataFrame:
    return pd.DataFrame(rows.values(), pd.Index(rows, name="From the table to premiums"))


def everyday_books(effort: float) -> pd.DataFrame:
    rows = {
        "20,000 risks, nine factors, `nb_shared`": _compared("wide", 20_000, "nb_shared"),
        "500 risks, `nb_shared`, first use": _compared("motor", 500, "nb_shared", cold=True),
    }
    if common.have_data():
        rows["French motor, `nb_shared`"] = _compared("French", 0, "nb_shared")
    return _table(rows)


def pricing_every_row(effort: float) -> pd.DataFrame:
    if not common.have_data():
        return common.NO_DATA
    found = _timed(str(ROOT), "Belgian", 0, "poisson_shared", False)
    full, plug_in = found["pricing"], found["plug_in_pricing"]
    row = {"Full Bayes, seconds": full, "Empirical Bayes, seconds": plug_in}
    return pd.DataFrame([row | {"Ratio": full / plug_in}])


def against_first_release(effort: float) -> pd.DataFrame:
    risks = round(1_000_000 * effort)
    return _table(
        {
            f"{risks:,} risks, {label}": _compared(name, risks, factory)
            for label, (name, factory) in LARGE.items()
        }
    )


def million_risks(effort: float) -> pd.DataFrame:
    rows = {}
    for label, (name, factory) in LARGE.items():
        found = _timed(str(ROOT), name, 1_000_000, factory, False)
        rows[label] = {
            "Seconds": found["seconds"],
            "Of which pricing": found["pricing"],
            "Peak GiB": found["gib"],
            "R-hat": f"{found['r_hat']:.3f}",
        }
    return _table(rows)


TABLES = [everyday_books, pricing_every_row, million_risks, against_first_release]
