"""Everyday jobs against an earlier commit, which is unpacked from git and timed in the same run.

    python -m benchmarks.speed.releases [SCENARIO ...] [--against COMMIT] [--rounds 4] [--effort 1]

Each version has one process, and the two take turns, so that a busy spell falls on both. A ratio is
the median over the rounds of this tree's time over the earlier commit's: above 1 is slower.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pandas as pd

from benchmarks.common import markdown
from benchmarks.jobs.scenarios import SCENARIOS

type Timer = Callable[[str, float], dict[str, float]]

LAST_RELEASE, ROUNDS = "f526a79", 4
ROOT = Path(__file__).parents[2]
_SLOWER, _NOTICEABLE = 1.1, 0.01  # a ratio, and a difference in seconds


@cache
def unpacked(commit: str) -> tempfile.TemporaryDirectory[str]:
    """A folder that holds the package as it was."""
    folder = tempfile.TemporaryDirectory()
    command = ["git", "archive", commit, "bayescred"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def environment_for(source: str) -> dict[str, str]:
    """In which `python -P` takes the package from `source`, and the benchmarks from this tree."""
    own = {"PYTHONPATH": os.pathsep.join([source, str(ROOT)]), "PYTHONDONTWRITEBYTECODE": ""}
    return os.environ | own | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


@contextmanager
def _timer(source: str) -> Iterator[Timer]:
    command, pipe = [sys.executable, "-P", "-m", "benchmarks.jobs.scenarios"], subprocess.PIPE
    with subprocess.Popen(
        command, env=environment_for(source), stdin=pipe, stdout=pipe, text=True
    ) as process:

        def timed(scenario: str, scale: float) -> dict[str, float]:
            print(json.dumps([scenario, scale]), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise RuntimeError(f"The scenario {scenario!r} failed under {source}.")
            return json.loads(answer)

        imported = json.loads(process.stdout.readline())
        if Path(imported).parents[1].resolve() != Path(source).resolve():
            raise RuntimeError(f"{imported} was imported in place of the package in {source}.")
        yield timed


def _scenario(now: Timer, before: Timer, name: str, rounds: int, effort: float) -> pd.DataFrame:
    times: dict[Timer, list[dict[str, float]]] = {now: [], before: []}
    for timer in times:
        timer(name, effort)  # compiles the kernels, and fills the caches
    for number in range(rounds):
        for timer in (now, before) if number % 2 else (before, now):
            times[timer].append(timer(name, effort))
    ours, theirs = pd.DataFrame(times[now]), pd.DataFrame(times[before])
    ratios = ours / theirs
    is_slower = (ratios.median() > _SLOWER) & ((ours - theirs).median() > _NOTICEABLE)
    columns = {
        "Seconds": ours.median(),
        "Earlier, seconds": theirs.median(),
        "Ratio": ratios.median(),
        "Least": ratios.min(),
        "Most": ratios.max(),
        "Over 10% slower": is_slower.map({True: "yes", False: ""}),
    }
    return pd.DataFrame(columns)


def compared(commit: str, scenarios: Iterable[str], rounds: int, effort: float) -> pd.DataFrame:
    tables = {}
    with _timer(str(ROOT)) as now, _timer(unpacked(commit).name) as before:
        for name in scenarios:
            tables[name] = _scenario(now, before, name, rounds, effort)
            print(name, tables[name]["Ratio"].round(2).to_dict(), file=sys.stderr)
    return pd.concat(tables, names=["Scenario", "Step"])


def against_last_release(effort: float) -> pd.DataFrame:
    return compared(LAST_RELEASE, SCENARIOS, ROUNDS, effort)


TABLES = [against_last_release]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.speed.releases")
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=f"of {list(SCENARIOS)}")
    parser.add_argument("--against", default=LAST_RELEASE, metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--effort", type=float, default=1, help="multiplies the books' sizes")
    args = parser.parse_args()
    if unknown := set(args.scenarios) - set(SCENARIOS):
        parser.error(f"unknown scenarios: {unknown}")
    print(markdown(compared(args.against, args.scenarios or SCENARIOS, args.rounds, args.effort)))
