"""One fit to the French third-party book, in a process of its own. It prints its figures as JSON.

python -m benchmarks.jobs.tariff_jobs JOB [ROWS]
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.jobs.frame_to_premiums import peak_gib

FILE = "french_tpl.csv.gz"
TEXT = ["Area", "VehBrand", "VehGas", "Region"]
COLUMNS = [*TEXT, "VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
FORMULA = (
    "ClaimNb ~ VehGas + (1 | VehBrand) + (1 | Region) + s(VehPower) + s(VehAge) + s(DrivAge)"
    " + s(BonusMalus) + (1 | BonusMalus) + s(log(Density))"
)
_WARMING_ROWS = 5_000
_VALIDATION, _PATIENCE = 0.1, 50
_BOOSTING = {"objective": "poisson", "learning_rate": 0.05, "seed": 0, "verbose": -1}

type Predictor = Callable[[pd.DataFrame], Any]  # rows to their expected claims


def deviance(claims: Any, expected: Any) -> float:
    """The mean Poisson deviance, times 100 as the literature on this book gives it."""
    from scipy import special

    return 200 * float(special.kl_div(np.asarray(claims), np.asarray(expected)).mean())


def _model(learning: pd.DataFrame, formula: str) -> Any:
    import bayescred as bc  # here, so that LightGBM's memory does not include it

    return bc.poisson_shared(bc.Portfolio(learning, formula, exposure="Exposure"), effect=None)


def empirical_bayes(learning: pd.DataFrame) -> Predictor:
    import bayescred as bc

    result = bc.classical.empirical_bayes(_model(learning, FORMULA))
    return lambda rows: result.premiums(rows).premium


def select_tariff(learning: pd.DataFrame) -> Predictor:
    import bayescred as bc

    result = bc.classical.select_tariff(_model(learning, "ClaimNb ~ 1"), COLUMNS, progressbar=False)
    return lambda rows: result.premiums(rows).premium


def lightgbm(learning: pd.DataFrame) -> Predictor:
    import lightgbm as lgb

    types = {name: pd.CategoricalDtype(sorted(learning[name].unique())) for name in TEXT}
    rate = learning.ClaimNb.sum() / learning.Exposure.sum()
    is_held = np.random.default_rng(0).random(len(learning)) < _VALIDATION
    training, validation = (
        lgb.Dataset(own[COLUMNS].astype(types), own.ClaimNb, init_score=np.log(rate * own.Exposure))
        for own in (learning[~is_held], learning[is_held])
    )
    stop = lgb.early_stopping(_PATIENCE, verbose=False)
    trees = lgb.train(_BOOSTING, training, 5000, [validation], callbacks=[stop])
    return lambda rows: rate * rows.Exposure * trees.predict(rows[COLUMNS].astype(types))


def measured(job: Callable[[pd.DataFrame], Predictor], rows: int) -> dict[str, float]:
    """With `rows`, on that many spread over the book, which shows only that the code runs."""
    data = pd.read_csv(os.path.join(os.environ["BAYESCRED_DATA"], FILE))
    data = data[:: len(data) // rows] if rows else data
    learning, test = data[data.test == 0], data[data.test == 1]
    del data
    job(learning[:: len(learning) // _WARMING_ROWS])
    began, cpu = time.perf_counter(), time.process_time()
    predictor = job(learning)
    found = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
    return found | {"gib": peak_gib(), "deviance": deviance(test.ClaimNb, predictor(test))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measured(globals()[sys.argv[1]], int(sys.argv[2]) if sys.argv[2:] else 0)))
