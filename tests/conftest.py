import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from support.books import HACHEMEISTER, MOTOR, MOTOR_FORMULA, fit

import bayescred as bc

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("BAYESCRED_THREADS", "1")


@pytest.fixture(scope="session")
def real_data():
    """Reads a data set that may not be redistributed; docs/data.md says where to get them."""

    def read(name):
        folder = os.environ.get("BAYESCRED_DATA")
        if not folder:
            pytest.skip(f"set BAYESCRED_DATA to a folder with {name}; see docs/data.md")
        return pd.read_csv(Path(folder) / name)

    return read


@pytest.fixture(scope="session")
def lgpif(real_data):
    data = real_data("lgpif.csv")
    formula = "Freq ~ LnCoverage + lnDeduct + EntityType"
    whole = bc.Portfolio(data, formula, risk="PolicyNum", period="Year")
    return bc.Portfolio(data[data.Year < 2010], formula, risk="PolicyNum", period="Year"), whole


@pytest.fixture(scope="session")
def motor_book():
    return bc.Portfolio(bc.datasets.motor(600, shared_var=1.0, seed=3), MOTOR_FORMULA, **MOTOR)


@pytest.fixture(scope="session")
def motor_fit(motor_book):
    return fit(bc.nb_shared(motor_book))


@pytest.fixture(scope="session")
def trend_book():
    return bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **HACHEMEISTER)


@pytest.fixture(scope="session")
def level_book():
    return bc.Portfolio(bc.datasets.hachemeister(), "severity ~ 1", **HACHEMEISTER)


@pytest.fixture(scope="session")
def trend_fit(trend_book):
    return fit(bc.hachemeister(trend_book))


@pytest.fixture(scope="session")
def california():
    formula = "accidents ~ territory + driver_class"
    return bc.Portfolio(bc.datasets.california(), formula, exposure="drivers")
