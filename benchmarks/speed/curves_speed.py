"""A whole tariff on the French third-party book, against mgcv and LightGBM in the same run.

    python -m benchmarks.speed.curves_speed [ROWS]

Every fit has a process of its own, and is timed from the table to the fit, after a small fit has
warmed that process up. The peak memory is the whole process's, before it prices the test rows. With
ROWS, only that many are used, which shows only that the code runs.
"""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from benchmarks import common
from benchmarks.jobs import tariff_jobs

HEADINGS = {"seconds": "Seconds", "cpu": "CPU seconds", "gib": "Peak GiB"}
# Each of ours, and the peer that it is compared with.
PAIRS = [("empirical_bayes", "bam"), ("select_tariff", "lightgbm")]


def _command(job: str, rows: int) -> list[str] | None:
    """None for a peer that is not installed."""
    if job == "bam":
        script = Path(tariff_jobs.__file__).with_name("bam.R")
        book = Path(os.environ["BAYESCRED_DATA"]) / tariff_jobs.FILE
        arguments = map(str, (script, book, rows, common.cores()))
        return ["Rscript", *arguments] if shutil.which("Rscript") else None
    if job == "lightgbm" and not find_spec("lightgbm"):
        return None
    return [sys.executable, "-m", tariff_jobs.__name__, job, str(rows)]


def _measured(job: str, rows: int, runs: int) -> pd.Series:
    """The median of the runs."""
    if (command := _command(job, rows)) is None:
        return pd.Series(float("nan"), [*HEADINGS, "deviance"])
    # One BLAS thread for every contender; each may use the cores in its own way.
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": str(common.cores())}
    printed = (subprocess.check_output(command, env=env, text=True) for _ in range(runs))
    return pd.DataFrame([json.loads(text.splitlines()[-1]) for text in printed]).median()


def tariff_speed(effort: float, rows: int = 0) -> pd.DataFrame:
    if not common.have_data():
        return common.NO_DATA
    runs = max(1, round(3 * effort))
    table = pd.DataFrame({job: _measured(job, rows, runs) for pair in PAIRS for job in pair}).T
    table["Test deviance"] = table.pop("deviance").map("{:.3f}".format, na_action="ignore")
    ratios = {ours: table.seconds[ours] / table.seconds[peer] for ours, peer in PAIRS}
    table["Time over the peer's"] = pd.Series(ratios)
    return table.rename(columns=HEADINGS).rename_axis("Fit")


TABLES = [tariff_speed]

if __name__ == "__main__":
    print(common.markdown(tariff_speed(0, int(sys.argv[1]) if sys.argv[1:] else 0)))
