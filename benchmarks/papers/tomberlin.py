"""The bias of Tomberlin's mode-based EM, on drivers simulated in his table."""

from typing import Any

import pandas as pd

import bayescred as bc
from benchmarks.common import CELL, californian_drivers, study


def _variances(seed: int) -> list[dict[str, Any]]:
    model = bc.tomberlin(californian_drivers(1, seed), CELL)
    results = {
        "EM at the mode": bc.classical.tomberlin_em(model),
        "Exact integral": bc.classical.empirical_bayes(model),
    }
    return [
        {
            "Method": name,
            "Cell (true 0.0046)": r.params["cell_sigma"] ** 2,
            "Individual (true 0.46)": r.params["shared_sigma"] ** 2,
        }
        for name, r in results.items()
    ]


def em_bias(effort: float) -> pd.DataFrame:
    return study(_variances, [()], 10 * effort).groupby("Method").agg(["mean", "sem"])


TABLES = [em_bias]
