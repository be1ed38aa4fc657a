"""The speed of group and calendar effects, as ratios to peers that are measured in the same run.

    python -m benchmarks.speed.groups [ROW ...] [--effort 1] [--tiny]

prints each row as soon as it is measured. Every fit has a process of its own, and is timed from the
data frame to the result after a small fit has warmed that process up. The latent peers are cut
short, as `LATENT` says, so their warm-up is left out of their time. That favours them, since ours
is counted. `--effort` multiplies their caps and the limit on any one job.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import pandas as pd

from benchmarks import common
from benchmarks.jobs import group_jobs
from benchmarks.speed import peers

# A chain's iterations to tune and to keep, and the seconds after which it is stopped.
LATENT = {"crossed": (120, 300, 60), "cells": (400, 1000, 30)}
JOB_SECONDS = 300
_MIXED = 1.1  # with a larger R-hat, an effective sample size means little
HEADINGS = ["Benchmark", "Ours", "Compared with", "Ratio", "Checks"]

type Row = tuple[str, str, str, str, str]


@dataclass(frozen=True)
class Run:
    effort: float = 1
    tiny: bool = False  # books of a few hundred risks, which show only that the code runs

    def job(self, name: str, book: str, *args: Any) -> dict[str, Any]:
        command = ["-m", "benchmarks.jobs.group_jobs", name, json.dumps([book, self.tiny, *args])]
        # One BLAS thread for every contender; each may use the cores in its own way.
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": str(common.cores())}
        run = subprocess.run(
            [sys.executable, *command],
            env=os.environ | threads,
            capture_output=True,
            text=True,
            timeout=JOB_SECONDS * max(1, self.effort),
        )
        if run.returncode:
            raise RuntimeError(run.stderr)
        return json.loads(run.stdout.splitlines()[-1])


def _health(fit: dict[str, Any]) -> str:
    return f"R-hat {fit['r_hat']:.3f}, ESS {fit['ess']:,.0f}, {fit['divergences']} divergences"


def _against_latent(run: Run, book: str, title: str) -> Row:
    ours = run.job("full_bayes", book)
    tune, draws, limit = (round(cap * run.effort) for cap in LATENT[book])
    theirs = run.job("latent", book, tune, draws, limit)
    rate = ours["ess"] / ours["seconds"]
    if "ess" in theirs:
        their_rate = theirs["ess"] / theirs["seconds"]
        peer = (
            f"latent nutpie: {their_rate:.3g} ESS/s (ESS {theirs['ess']:.0f} from "
            f"{theirs['draws']} draws a chain in {theirs['seconds']:.3g} s, warm-up not counted; "
            f"R-hat {theirs['r_hat']:.2f})"
        )
        ratio = f"{rate / their_rate:.3g}×"
        if not theirs["r_hat"] < _MIXED:
            ratio += ", roughly: the peer's chains had not mixed"
    else:
        their_rate = theirs["iterations"] / theirs["seconds"]
        peer = (
            f"latent nutpie: still warming up at {limit:g} s; {their_rate:.3g} ESS/s if each of "
            f"its {theirs['iterations']} iterations were an independent draw"
        )
        ratio = f"about {rate / their_rate:.3g}× or more"
    own = f"{rate:.3g} ESS/s ({ours['seconds']:.3g} s)"
    return title, own, peer, ratio, _health(ours)


def crossed(run: Run) -> Iterator[Row]:
    yield _against_latent(run, "crossed", "20,000 simulated policies, 500 × 200 levels")


def tomberlin(run: Run) -> Iterator[Row]:
    yield _against_latent(run, "cells", "tomberlin III on LGPIF")


def _on_postcodes(
    method: str, ours: dict[str, Any], peer: str, seconds: Any, sigma: float, checks: str
) -> Row:
    measured = isinstance(seconds, float)
    return (
        f"Belgian postcodes, {method}",
        f"{ours['seconds']:.3g} s",
        f"{peer}: {seconds:.3g} s" if measured else f"{peer}: {seconds}",
        f"{ours['seconds'] / seconds:.2f}× the time" if measured else "",
        f"group_sigma {ours['group_sigma'][0]:.4f} against {sigma:.4f}; {checks}",
    )


def glmmtmb(run: Run) -> Iterator[Row]:
    ours = run.job("full_bayes", "postcodes")
    formula = f"{group_jobs.BELGIAN} + (1 | postcode) + offset(log(expo))"
    seconds, sigma = peers._r("glmmTMB_poisson", group_jobs.belgian(run.tiny), formula)
    yield _on_postcodes("full Bayes", ours, "glmmTMB", seconds, sigma, _health(ours))


def gpboost(run: Run) -> Iterator[Row]:
    ours = run.job("empirical_bayes", "postcodes")
    theirs: dict[str, Any] = {"seconds": "not installed", "sigma": float("nan")}
    if find_spec("gpboost"):
        theirs = run.job("gpboost", "postcodes")
    checks = "converged" if ours["converged"] else "NOT converged"
    yield _on_postcodes(
        "empirical Bayes", ours, "GPBoost", theirs["seconds"], theirs["sigma"], checks
    )


def scaling(run: Run) -> Iterator[Row]:
    tenth, whole = (run.job("full_bayes", book) for book in ("tenth", "large"))
    yield (
        "200,000 simulated policies, 10,000 × 2,000 levels",
        f"{whole['seconds']:.3g} s, {whole['gib']:.2f} GiB",
        f"a tenth of each: {tenth['seconds']:.3g} s",
        f"{whole['seconds'] / tenth['seconds']:.3g}× the time",
        _health(whole),
    )


def _calendar_costs(run: Run, book: str, title: str) -> Iterator[Row]:
    for job, method in (("empirical_bayes", "empirical Bayes"), ("full_bayes", "full Bayes")):
        without, walk = (run.job(job, book, calendar) for calendar in (None, "random_walk"))
        converged = "converged" if walk.get("converged") else "NOT converged"
        yield (
            f"Random walk, {title}, {method}",
            f"{walk['seconds']:.3g} s",
            f"no calendar effect: {without['seconds']:.3g} s",
            f"{walk['seconds'] / without['seconds']:.2f}× the time",
            f"{walk['sampler']}, {_health(walk)}" if "sampler" in walk else converged,
        )


def calendar(run: Run) -> Iterator[Row]:
    return _calendar_costs(run, "10000", "10,000 simulated risks")


def calendar_french(run: Run) -> Iterator[Row]:
    return _calendar_costs(run, "French", "French book")


_ALL = (gpboost, glmmtmb, calendar, calendar_french, tomberlin, crossed, scaling)
ROWS: dict[str, Callable[[Run], Iterator[Row]]] = {row.__name__: row for row in _ALL}
_NEED_DATA = (gpboost, glmmtmb, calendar_french, tomberlin)


def _measured(names: list[str], run: Run) -> Iterator[Row]:
    for name in names:
        if ROWS[name] in _NEED_DATA and not common.have_data():
            yield name, "not run", "", "", common.NO_DATA.iloc[0, 0]
            continue
        try:
            yield from ROWS[name](run)
        except subprocess.TimeoutExpired as late:
            yield name, f"unfinished at {late.timeout:g} s", "", "", " ".join(late.cmd[-2:])


def level_speed(effort: float) -> pd.DataFrame:
    return pd.DataFrame(_measured(list(ROWS), Run(effort)), columns=HEADINGS)


TABLES = [level_speed]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.groups", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; default all")
    parser.add_argument("--effort", type=float, default=1, help="multiplies the caps on time")
    parser.add_argument("--tiny", action="store_true", help="small books, to check the code")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"unknown rows: {unknown}")
    print(common.markdown(pd.DataFrame(columns=HEADINGS)), flush=True)
    for row in _measured(args.rows or list(ROWS), Run(args.effort, args.tiny)):
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
