"""Three published tables, and a simulated motor book of any size."""

from importlib import resources

import numpy as np
import pandas as pd

from bayescred.data import checks


def _table(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "tables" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def hachemeister() -> pd.DataFrame:
    """Average bodily-injury claim (`severity`) and number of `claims` for 5 states and 12 quarters.

    From Hachemeister (1975), as in R's actuar.
    """
    return _table("hachemeister")


def california() -> pd.DataFrame:
    """`drivers` and their 1972 `accidents` for 16 territories and 8 driver classes.

    A reconstruction of Tables II and III of Tomberlin (1985). Accidents are rate times drivers,
    rounded. Four driver counts differ from a transcription of Table II, so that accidents are whole
    and Table IV is reproduced: 3/MD_SGL_F 364 to 365, 5/MD_MAR_M 710 to 717, 16/MD_MAR_M 2112 to
    2212 and 16/MD_MAR_F 1231 to 2231. It has 107,641 of the paper's 107,731 drivers.
    """
    return _table("california").astype({"territory": "category"})


def ships() -> pd.DataFrame:
    """Damage `incidents` by ship `type`, `year` of construction and `period` of operation.

    `service` is exposure in months, and is zero in six rows. From Lloyd's Register, in McCullagh
    and Nelder (1983), as in R's MASS.
    """
    return _table("ships")


_AGE_BANDS = {"18-24": 0.6, "25-34": 0.25, "35-44": 0.0, "45-54": -0.1, "55-64": -0.15, "65+": 0.05}
_AREAS = {"city": 0.3, "large town": 0.12, "rural": -0.3, "small town": -0.1, "suburb": 0.0}


def motor(
    policies: int = 2000,
    years: int = 5,
    *,
    seed: int | None = 0,
    shared_var: float = 0.5,
    overdispersion: float = 0.4,
    turnover: float = 0.1,
) -> pd.DataFrame:
    """A simulated motor panel, with about 0.15 claims per year of exposure.

    Drivers age through `age_band`, live in an `area`, and drive a changing `mileage` (thousands a
    year). A share `turnover` of them join late, and that share leave each year; some years are
    part-years. Claims follow `nb_shared`. `true_mean` is each row's expected claims given its
    driver's effect, and `cost` the total of its gamma claim amounts.

    Examples
    --------
    >>> motor(3, years=2, turnover=0).columns.tolist()
    ['policy', 'year', 'age_band', 'area', 'mileage', 'exposure', 'claims', 'cost', 'true_mean']
    """
    checks.at_least("policies", policies, 1)
    checks.at_least("years", years, 1)
    if not (0 <= turnover < 1 and shared_var >= 0 and overdispersion >= 0):
        raise ValueError("Need 0 <= turnover < 1, and variances of zero or more.")
    rng = np.random.default_rng(seed)
    joins = rng.integers(years, size=policies) * (rng.random(policies) < turnover)
    stays = rng.geometric(turnover, policies) if turnover else np.full(policies, years)
    length = np.minimum(stays, years - joins)
    policy = np.repeat(np.arange(policies), length)
    year, n = joins[policy] + np.arange(len(policy)) - np.searchsorted(policy, policy), len(policy)
    band = np.digitize(rng.triangular(18, 38, 80, policies)[policy] + year, [25, 35, 45, 55, 65])
    area = rng.choice(len(_AREAS), policies, p=[0.2, 0.2, 0.15, 0.2, 0.25])[policy]
    mileage = np.round(rng.lognormal(2.4, 0.4, policies)[policy] * rng.lognormal(0, 0.1, n), 3)
    exposure = np.where(rng.random(n) < 0.3, np.round(rng.uniform(0.05, 1, n), 4), 1.0)
    sigma = np.sqrt(np.log1p(shared_var))
    log_rate = np.array([*_AGE_BANDS.values()])[band] + np.array([*_AREAS.values()])[area]
    log_rate += np.log(0.135) + 0.4 * (np.log(mileage) - 2.4)
    mean = exposure * np.exp(log_rate) * rng.lognormal(-(sigma**2) / 2, sigma, policies)[policy]
    claims = rng.poisson(
        mean * (rng.gamma(1 / overdispersion, overdispersion, n) if overdispersion else 1)
    )
    columns = {
        "policy": policy + 1,
        "year": 2020 + year,
        "age_band": pd.Categorical.from_codes(band, pd.Index(list(_AGE_BANDS))),
        "area": pd.Categorical.from_codes(area, pd.Index(list(_AREAS))),
        "mileage": mileage,
        "exposure": exposure,
        "claims": claims,
        "cost": np.round(rng.gamma(1.5 * claims, 1600 * 1.03**year), 2),
        "true_mean": mean,
    }
    return pd.DataFrame(columns)
