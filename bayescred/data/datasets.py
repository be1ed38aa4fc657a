"""Three published tables, and simulated motor books of any size."""

from importlib import resources

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.days import as_dates
from bayescred.data.grouping import ranges
from bayescred.data.joining.periods import CalendarPeriods


def _table(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "tables" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def hachemeister() -> pd.DataFrame:
    """Average bodily-injury claim (`severity`) and number of `claims` for 5 states and 12 quarters.

    From Hachemeister (1975), as in R's actuar.

    Examples
    --------
    >>> import bayescred as bc
    >>> len(bc.datasets.hachemeister())
    60
    """
    return _table("hachemeister")


def california() -> pd.DataFrame:
    """`drivers` and their 1972 `accidents` for 16 territories and 8 driver classes.

    A reconstruction of Tables II and III of Tomberlin (1985). Accidents are rate times drivers,
    rounded. Four driver counts differ from a transcription of Table II, so that accidents are whole
    and Table IV is reproduced: 3/MD_SGL_F 364 to 365, 5/MD_MAR_M 710 to 717, 16/MD_MAR_M 2112 to
    2212 and 16/MD_MAR_F 1231 to 2231. It has 107,641 of the paper's 107,731 drivers.

    Examples
    --------
    >>> import bayescred as bc
    >>> bc.datasets.california().shape
    (128, 4)
    """
    return _table("california").astype({"territory": "category"})


def ships() -> pd.DataFrame:
    """Damage `incidents` by ship `type`, `year` of construction and `period` of operation.

    `service` is exposure in months, and is zero in six rows. From Lloyd's Register, in McCullagh
    and Nelder (1983), as in R's MASS.

    Examples
    --------
    >>> import bayescred as bc
    >>> len(bc.datasets.ships())
    40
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

    Parameters
    ----------
    policies
        How many policies to simulate.
    years
        How many years they are followed for.
    seed
        The same seed gives the same random draws.
    shared_var
        The variance between the risks' effects.
    overdispersion
        Each row's variance beyond Poisson, as a multiple of its squared mean.
    turnover
        The share of policies that join late, and the share that leave each year.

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


# Log relativities of an ordinary claim's cost, in the order of _AGE_BANDS.
_COST_BY_AGE = [0.25, 0.1, 0.0, -0.05, -0.05, 0.05]
_LARGE_SHARE, _LARGE_FROM, _LARGE_SCALE, _LARGE_SHAPE = 0.02, 25_000, 40_000, 0.4


def motor_listings(
    policies: int = 5000, years: int = 5, *, postcodes: int = 100, seed: int | None = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A simulated motor book as a listing of policies and one of claims, for `join_claims`.

    A policy renews on its own anniversary, and each row is one cover, from `start` to `end`
    inclusive, written in `year`. A tenth of policies join late, a tenth lapse each year, and half
    of those cancel in mid-term.

    Claims are Poisson, at 0.25 a year for ages 35-44, times a log-normal effect of the `postcode`
    (sigma 0.3) and a gamma effect of the policy (variance 0.5). An ordinary claim is gamma with
    shape 1.5 and mean 4,000 for those ages, times an inverse gamma effect of the policy (shape 6).
    All effects have mean 1. One claim in 50 is instead a large loss, whatever the policy: 25,000
    plus a generalised Pareto amount with scale 40,000 and shape 0.4.

    Parameters
    ----------
    policies, years, postcodes
        How many of each. The first year is 2020, and postcodes are of very unequal size.
    seed
        The same seed gives the same book.

    Returns
    -------
    policies, claims
        The policies also hold the truth: `true_frequency` for a year of exposure, `true_severity`
        for an ordinary claim, and `true_postcode_effect`.

    Examples
    --------
    >>> policies, claims = motor_listings(100)
    >>> policies.columns[:7].tolist()
    ['policy', 'year', 'start', 'end', 'exposure', 'age_band', 'postcode']
    >>> claims.columns.tolist()
    ['claim', 'policy', 'year', 'date', 'paid']
    """
    checks.at_least("policies", policies, 1)
    checks.at_least("years", years, 1)
    checks.at_least("postcodes", postcodes, 1)
    rng = np.random.default_rng(seed)
    policy, year, start, stop = _annual_covers(rng, policies, years)
    exposure = CalendarPeriods().years_between(start, stop)

    band = np.digitize(rng.triangular(18, 38, 80, policies)[policy] + year, [25, 35, 45, 55, 65])
    size = rng.lognormal(0, 1, postcodes)
    postcode = rng.choice(postcodes, policies, p=size / size.sum())[policy]
    postcode_effect = rng.lognormal(-(0.3**2) / 2, 0.3, postcodes)[postcode]
    frequency = 0.25 * np.exp([*_AGE_BANDS.values()])[band] * postcode_effect
    frequency *= rng.gamma(2, 0.5, policies)[policy]
    severity = 4000 * np.exp(_COST_BY_AGE)[band] * (5 / rng.gamma(6, 1, policies))[policy]
    covers = {
        "policy": policy + 1,
        "year": 2020 + year,
        "start": as_dates(start),
        "end": as_dates(stop - 1),
        "exposure": exposure,
        "age_band": pd.Categorical.from_codes(band, pd.Index(list(_AGE_BANDS))),
        "postcode": pd.Index([f"PC{i + 1:03}" for i in range(postcodes)]).take(postcode),
        "true_frequency": frequency,
        "true_severity": severity,
        "true_postcode_effect": postcode_effect,
    }

    row = np.repeat(np.arange(len(policy)), rng.poisson(frequency * exposure))
    day = rng.integers(start[row], stop[row])
    order = np.argsort(day, kind="stable")
    row, day = row[order], day[order]
    ordinary = rng.gamma(1.5, severity[row] / 1.5)
    large = _LARGE_FROM + _LARGE_SCALE / _LARGE_SHAPE * rng.pareto(1 / _LARGE_SHAPE, len(row))
    paid = np.where(rng.random(len(row)) < _LARGE_SHARE, large, ordinary)
    claims = {
        "claim": np.arange(len(row)) + 1,
        "policy": policy[row] + 1,
        "year": 2020 + year[row],
        "date": as_dates(day),
        "paid": np.ceil(100 * paid) / 100,  # up, so that no claim is nil
    }
    return pd.DataFrame(covers), pd.DataFrame(claims)


def _annual_covers(
    rng: np.random.Generator, policies: int, years: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each cover's policy, its year counted from 2020, its first day and the day after its last."""
    joins = rng.integers(years, size=policies) * (rng.random(policies) < 0.1)
    stays = rng.geometric(0.1, policies)
    length = np.minimum(stays, years - joins)
    policy, year = np.repeat(np.arange(policies), length), ranges(joins, length)
    month = 12 * (2020 - 1970 + year) + rng.integers(12, size=policies)[policy]
    day = rng.integers(28, size=policies)[policy]
    start, stop = (CalendarPeriods("month").opening(first) + day for first in (month, month + 12))
    cancels = (year == (joins + stays - 1)[policy]) & (rng.random(len(policy)) < 0.5)
    return policy, year, start, np.where(cancels, rng.integers(start + 14, stop), stop)
