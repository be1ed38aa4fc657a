"""The tables of the count models: the bonus-malus scale, cell rates and merit rates."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.rows import Quote, Rows
from bayescred.errors import DataWarning, warn
from bayescred.likelihoods.base import Rater, Tables


class CellEstimates(NamedTuple):
    """By cell; the rates are per unit of exposure."""

    main_effects: np.ndarray
    estimate: np.ndarray
    credibility: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class RatesCells(Rater):
    @abstractmethod
    def cell_estimates(self, structures: np.ndarray, prob: float) -> CellEstimates: ...


def _whole_numbers(name: str, values: int | Iterable[int], first: int) -> np.ndarray:
    """`values` is a list, or the largest wanted."""
    if isinstance(values, int | np.integer):
        values = range(first, values + 1)
    if isinstance(values, range):
        checks.room(len(values), 1000, "This table", f"Ask for fewer {name}.")
    listed = list(values)
    for value in listed or [-1]:
        checks.at_least(name, value, first)
    return np.array(listed)


def exposure_per_year(experience: Experience) -> float:
    years = experience.years_per_exposure
    return 1 / years if years else 1.0


def periods_per_year(experience: Experience) -> int:
    length = experience.calendar.years if experience.calendar else None
    return max(1, round(1 / length)) if length else 1


def mean_frequency(experience: Experience) -> float:
    """The book's claims per risk and year."""
    rows = experience.rows
    frequency = rows.response @ rows.copies / (rows.volume @ rows.copies)
    return float(frequency * exposure_per_year(experience))


def warn_unless_years(experience: Experience) -> None:
    if experience.years_per_exposure is None:
        warn(
            f"Column {experience.book.exposure!r} is not plainly one risk's time on cover, so the "
            f"table takes one unit of it as a year, with {mean_frequency(experience):.3g} claims "
            "expected. Pass frequency= for a risk's expected claims in a year, or exposure_unit= "
            "to the Portfolio.",
            DataWarning,
        )


def _imagined(experience: Experience, rows: Rows, years: np.ndarray, claims: np.ndarray) -> Quote:
    """Each row as a risk of its own at unit exposure, after that many years on cover. They are cut
    into the book's own periods, with the claims spread as evenly as whole numbers allow."""
    per_year = periods_per_year(experience)
    periods, n = years * per_year, len(rows)
    checks.room(int(periods.sum()), 1000, "This table", "Ask for fewer years or claims.")
    new = replace(rows, risks=n, risk=np.arange(n), volume=np.ones(n), copies=np.ones(n))
    owner = np.repeat(np.arange(n), periods)
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    # Rounding the running total spaces the claims out, with none favouring the start or the end.
    before, after = (np.floor(claims[owner] * (place + k) / periods[owner] + 0.5) for k in (0, 1))
    past = replace(
        new.take(owner),
        response=after - before,
        volume=np.full(len(owner), exposure_per_year(experience) / per_year),
        step=experience.next_step - periods[owner] + place,
    )
    new = replace(new, step=np.full(n, experience.next_step))
    return Quote(new, past, pd.DataFrame(index=range(n)), np.full(n, -1), np.zeros(n, dtype=bool))


class BonusMalusTables(Tables[Rater]):
    def bonus_malus(
        self,
        frequency: float | None = None,
        *,
        years: int | Iterable[int] = 10,
        claims: int | Iterable[int] = 5,
    ) -> pd.DataFrame:
        """The relativity after each number of years and total claims.

        Claims are spread evenly over the years: under the NB models, the same number in one year
        would count for less. Under `drift=True` their dates matter more: one claim falls in the
        middle year, two at a quarter and three quarters of the way, and so on. To price other
        dates, give them to `premiums(history=)`.

        Parameters
        ----------
        frequency
            The manual claims per year, by default the book's mean.
        years, claims
            The largest numbers wanted, or lists of them.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.motor(500), "claims ~ 1", risk="policy", period="year")
        >>> scale = bc.classical.empirical_bayes(bc.poisson_shared(book)).bonus_malus(0.1)
        >>> bool(scale.loc[5, 0] < 1 < scale.loc[5, 2])  # five years with no claims, and with two
        True
        """
        experience = self.rater.experience
        rows, year_exposure = experience.rows, exposure_per_year(experience)
        if frequency is None:
            frequency = mean_frequency(experience)
            warn_unless_years(experience)
        if not 0 < frequency < np.inf:
            raise ValueError(
                f"frequency must be positive expected claims per year; got {frequency!r}."
            )
        years, claims = _whole_numbers("years", years, 1), _whole_numbers("claims", claims, 0)
        checks.room(len(years), 1000 * len(claims), "This table", "Ask for fewer years or claims.")
        year, count = (grid.ravel() for grid in np.meshgrid(years, claims, indexing="ij"))
        rate = frequency / year_exposure
        template = replace(rows.take(0 * year), manual_rate=np.full(len(year), rate))
        structures = self.rater.at_unit_rate(self.structures)
        prices = self.rater.price(
            structures, _imagined(self.rater.experience, template, year, count), 0.9
        )
        values = (prices.premium / rate).reshape(len(years), -1)
        table = pd.DataFrame(values, pd.Index(years, name="years"), pd.Index(claims, name="claims"))
        table.attrs["frequency"] = float(frequency)
        return table


class CellTables(Tables[RatesCells]):
    def cell_table(self, prob: float = 0.9) -> pd.DataFrame:
        """Each cell's observed, main-effects and credibility rate per unit of exposure, with Z and
        an interval.

        Parameters
        ----------
        prob
            The probability inside each interval.

        Examples
        --------
        >>> import bayescred as bc
        >>> cells = bc.datasets.california()
        >>> book = bc.Portfolio(cells, "accidents ~ driver_class", exposure="drivers")
        >>> model = bc.tomberlin(book, ["territory", "driver_class"], individual=False)
        >>> bc.classical.empirical_bayes(model).cell_table().shape
        (128, 8)
        """
        checks.probability("prob", prob)
        estimates = self.rater.cell_estimates(self.structures, prob)
        rows = self.rater.experience.rows
        exposure, claims = rows.by_cell(rows.volume), rows.by_cell(rows.response)
        columns = {"exposure": exposure, "claims": claims, "observed": claims / exposure}
        return pd.DataFrame(columns | estimates._asdict(), self.rater.labels("cell"))


class MeritTables(Tables[Rater]):
    def merit_table(self, *, years: int = 1, claims: int | Iterable[int] = 4) -> pd.DataFrame:
        """The rate by cell and number of claims in the last `years`, as in Tomberlin's Table VII.

        Where rating factors vary within a cell, its most exposed combination is used.

        Parameters
        ----------
        years
            How many years of history count.
        claims
            The largest number of claims to show, or a list of them.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.motor(500), "claims ~ 1", risk="policy", period="year")
        >>> result = bc.classical.empirical_bayes(bc.tomberlin(book, "area"))
        >>> list(result.merit_table(years=3, claims=2).columns)
        [0, 1, 2]
        """
        rows = self.rater.experience.rows
        checks.at_least("years", years, 1)
        claims = _whole_numbers("claims", claims, 0)
        kinds = pd.DataFrame({"cell": rows.cell, "pattern": rows.pattern, "rate": rows.manual_rate})
        by_kind = pd.Series(rows.volume * rows.copies).groupby([kinds[c] for c in kinds])
        ranked = kinds.assign(exposure=by_kind.transform("sum"))
        typical = (
            ranked.sort_values(["cell", "exposure", "pattern", "rate"]).groupby("cell").tail(1)
        )
        template = rows.take(np.repeat(typical.index, len(claims)))
        quote = _imagined(
            self.rater.experience,
            template,
            np.full(len(template), years),
            np.resize(claims, len(template)),
        )
        values = self.rater.price(self.structures, quote, 0.9).premium.reshape(-1, len(claims))
        return pd.DataFrame(values, self.rater.labels("cell"), pd.Index(claims, name="claims"))
