"""The time and memory that `join_claims` takes as a book grows."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import bayescred as bc

WAYS = {
    "by policy and year": {"period": "year"},
    "by date, cut at year ends": {
        "period": "calendar_year",
        "date": "date",
        "start": "start",
        "end": "end",
    },
}


def _join(policies: int, way: str) -> dict[str, float | str]:
    covers, claims = bc.datasets.motor_listings(policies, years=2)
    covers = covers[["policy", "year", "start", "end", "age_band", "postcode"]]
    # Text in one table and numbers in the other is the slowest kind of key.
    covers["policy"] = covers["policy"].astype("str")
    join = bc.join_claims
    started = time.process_time()
    joined = join(covers, claims, "policy", amount="paid", cap=100_000, **WAYS[way])
    seconds = time.process_time() - started
    assert joined["claims"].sum() == len(claims)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "Claims matched": way,
        "Policies": float(policies),
        "Covers": float(len(covers)),
        "Claims": float(len(claims)),
        "CPU seconds": seconds,
        "Microseconds a policy": 1e6 * seconds / policies,
        "Peak GiB, with the listings": peak / (2**30 if sys.platform == "darwin" else 2**20),
    }


def growth(effort: float) -> pd.DataFrame:
    """Each join has a process of its own, so that its peak memory is its own."""
    jobs = [(policies, way) for way in WAYS for policies in (100_000, 300_000, 1_000_000)]
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        return pd.DataFrame(pool.map(_join, *zip(*jobs)))


TABLES = [growth]
