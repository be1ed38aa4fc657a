"""What the benchmarks share."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc
from bayescred.numerics.running.threads import cores
from benchmarks import books
from benchmarks.books import REAL

CELL = ["territory", "driver_class"]
CALIFORNIA = "accidents ~ territory + driver_class"
NO_DATA = pd.DataFrame(
    {"Not run": ["set BAYESCRED_DATA; docs/data.md says where to get the books"]}
)


def have_data() -> bool:
    return bool(os.environ.get("BAYESCRED_DATA"))


def table_of(name: str) -> tuple[pd.DataFrame, str, dict[str, str]]:
    """A real book, or a simulated motor book of that many risks: table, formula and roles."""
    return books.table_of(name) if name in REAL else books.table_of("motor", int(name))


def book_of(name: str) -> bc.Portfolio:
    data, formula, roles = table_of(name)
    return bc.Portfolio(data, formula, **roles)


def californian_drivers(times: int, seed: int) -> bc.Portfolio:
    """One simulated year for each driver in Tomberlin's table, at his variances."""
    cells = bc.datasets.california()
    beta = bc.classical.minimum_bias(bc.Portfolio(cells, CALIFORNIA, exposure="drivers")).params[
        "beta"
    ]
    drivers = cells.loc[cells.index.repeat(times * cells.drivers), CELL].reset_index(drop=True)
    sigmas = {"cell_sigma": 0.0046**0.5, "shared_sigma": 0.46**0.5}
    return bc.Portfolio(
        bc.simulate.tomberlin(drivers, CALIFORNIA, cell=CELL, beta=beta, seed=seed, **sigmas),
        CALIFORNIA,
    )


def quick_fit(model: Any, seed: int, **options: Any) -> bc.BayesFit:
    """Enough draws for a posterior mean or a rank, in a study of many books."""
    return bc.fit(model, draws=250, seed=seed, progressbar=False, sampler="metropolis", **options)


def _start_worker() -> None:
    os.environ["BAYESCRED_THREADS"] = "1"
    warnings.simplefilter("ignore", bc.BayescredWarning)  # boundary estimates belong in a study


@cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"), _start_worker)


def study(
    job: Callable[..., list[dict[str, Any]]], settings: Iterable[tuple[Any, ...]], runs: float
) -> pd.DataFrame:
    """The records of `job(seed, *setting)`, with a seed of its own for every run."""
    tasks = [setting for setting in settings for _ in range(max(2, round(runs)))]
    found = _pool().map(job, range(len(tasks)), *zip(*tasks), chunksize=1 + len(tasks) // 200)
    return pd.DataFrame([record for records in found for record in records])


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return " ".join(map(_cell, value)).strip() if isinstance(value, tuple) else str(value)


def markdown(table: pd.DataFrame) -> str:
    table = table.reset_index(drop=not any(table.index.names))
    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
