"""The validated table of policies and claims."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayescred.data import checks, wide
from bayescred.data.book import ROLES, Book
from bayescred.data.experience import Experience
from bayescred.data.exposure import YEARS_IN
from bayescred.data.periods.notation import dates_itself
from bayescred.data.rows import Table
from bayescred.errors import DataError


class Portfolio:
    """A long table of policies and claims, validated once and immutable.

    For claim counts, rows with the same risk, period and rating factors are summed. Rows with no
    exposure and no claims, or with no weight, carry no information and are accepted.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow table. It is copied, never changed.
    formula
        The response and the rating factors, such as `"claims ~ age_band + area"`.
    risk
        The column that names what is rated on its own experience, such as the policy or the
        fleet. If it is omitted, each row is its own risk.
    period
        The column that dates each row. It may hold integers, dates, pandas periods, codes such as
        202312, or fiscal years such as `2023/24`. Gaps are allowed.
    exposure
        For claim counts, the column of time on cover. Give the time itself, not its logarithm.
    weight
        For averages, the column of the volume behind each, such as the claims behind a severity.
    manual_rate
        The column of your own tariff's expected claims per unit of exposure. With `weight`, it is
        your tariff's average, for `gamma_shared`, `tweedie_shared` and `ohlsson`.
    multiplicity
        The column that says how many identical risks each risk's rows stand for.
    period_length
        How long a period is: `"year"`, `"quarter"`, `"2 months"`, `"14 days"` and the like, or the
        step between whole-number periods. By default, the step that risks usually take.
    period_start
        The day on which periods start, as `"04-01"` or `"2023-04-01"`, or `"anniversary"` for each
        risk's own. By default, the day that the dates keep coming back to.
    period_dates
        Whether a row is dated by its `"start"` or its `"end"`.
    period_format
        How numbers code the period: `"yyyymmdd"`, `"yyyymm"`, `"yyyyqq"`, `"yyyyq"`, `"yyyyww"`,
        `"yyyyyy"` (202324), `"yyyyyyyy"` (20232024), or `"number"` for no code.
    exposure_unit
        `"years"`, `"months"` or `"days"`, for tables by years of experience. It rescales nothing.
    repeated_rows
        `"separate"` says that identical rows with claims are each cover of their own, and do not
        come from a join to a claims listing.
    cover_end
        The column of dates on which the rows' cover ends. Where a risk's last period has several
        rows, the one that ends last gives its rating factors. `join_claims` sets this for you.

    Examples
    --------
    >>> import bayescred as bc
    >>> bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter",
    ...              risk="state", period="quarter", weight="claims")
    Portfolio('severity ~ quarter', 5 risks, 60 rows, risk='state', ...)
    """

    formula: str
    response: str
    risk: str | None
    period: str | None
    exposure: str | None
    weight: str | None
    manual_rate: str | None
    multiplicity: str | None
    _book: Book
    _views: dict[tuple[bool, tuple[str, ...]], Experience]

    def __init__(
        self,
        data: Table,
        formula: str,
        *,
        risk: str | None = None,
        period: str | None = None,
        exposure: str | None = None,
        weight: str | None = None,
        manual_rate: str | None = None,
        multiplicity: str | None = None,
        period_length: str | int | None = None,
        period_start: str | None = None,
        period_dates: str | None = None,
        period_format: str | None = None,
        exposure_unit: str | None = None,
        repeated_rows: str | None = None,
        cover_end: str | None = None,
    ) -> None:
        caller = sys._getframe(1)  # noqa: SLF001
        roles = dict(zip(ROLES, (risk, period, exposure, weight, manual_rate, multiplicity)))
        options = _options(
            period_length=period_length,
            period_start=period_start,
            period_dates=period_dates,
            period_format=period_format,
            exposure_unit=exposure_unit,
            repeated_rows=repeated_rows,
            cover_end=cover_end,
        )
        scope = ChainMap(dict(caller.f_locals), caller.f_globals)
        self._hold(Book.of(data, formula, roles, scope, options))

    def _hold(self, book: Book, read: Experience | None = None) -> None:
        if not book.period and (unused := [o for o in book.options if o.startswith("period_")]):
            raise DataError(f"{unused[0]}= says how to read the periods, so name period= too.")
        if book.period and not book.formula.from_file and dates_itself(book.frame[book.period]):
            book.frame[book.period] = book.frame[book.period].cat.as_unordered()
        book.portfolio = self
        vars(self).update(
            book.roles, formula=book.formula.text, response=book.response, _book=book, _views={}
        )
        if read is None:
            self._usual_view()
        else:
            self._views[read.counts, read.cell_columns] = read

    @classmethod
    def from_wide(
        cls,
        data: Table,
        formula: str,
        *,
        values: Mapping[str, wide.WideColumns],
        risk: str | None = None,
        period: str = "period",
        exposure: str | None = None,
        weight: str | None = None,
        manual_rate: str | None = None,
        multiplicity: str | None = None,
        period_length: str | int | None = None,
        period_start: str | None = None,
        period_dates: str | None = None,
        period_format: str | None = None,
        exposure_unit: str | None = None,
        repeated_rows: str | None = None,
    ) -> "Portfolio":
        """A portfolio from one row per risk and one column per period.

        Parameters
        ----------
        data
            The wide table.
        formula, exposure, weight, manual_rate, multiplicity
            As for `Portfolio`. They name columns of the long table.
        values
            For each column of the long table, where it is in the wide one: a prefix that the
            period follows (`"ratio."`), a list of columns in period order, or `{period: column}`.
            A period whose cells are all empty for a risk is absent.
        risk
            The column of risk labels. Omitted, the index is used, under the name `"risk"`.
        period
            The name to give the new period column, for use in the formula.
        period_length, period_start, period_dates, period_format, exposure_unit, repeated_rows
            As for `Portfolio`.

        Examples
        --------
        >>> import pandas as pd, bayescred as bc
        >>> sheet = pd.DataFrame({"fleet": ["a", "b"], "n2023": [1, 0], "n2024": [3, None]})
        >>> bc.Portfolio.from_wide(sheet, "claims ~ 1", values={"claims": "n"}, risk="fleet")
        Portfolio('claims ~ 1', 2 risks, 3 rows, risk='fleet', period='period')
        """
        caller = sys._getframe(1)  # noqa: SLF001
        long, risk = wide.to_long(checks.as_frame(data), values, risk, period, exposure or weight)
        roles = dict(zip(ROLES, (risk, period, exposure, weight, manual_rate, multiplicity)))
        options = _options(
            period_length=period_length,
            period_start=period_start,
            period_dates=period_dates,
            period_format=period_format,
            exposure_unit=exposure_unit,
            repeated_rows=repeated_rows,
        )
        scope = ChainMap(dict(caller.f_locals), caller.f_globals)
        return portfolio_of(Book.of(long, formula, roles, scope, options), cls)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Portfolio is immutable. Build a new one.")

    def __repr__(self) -> str:
        roles = "".join(f", {role}={name!r}" for role, name in self._book.roles.items() if name)
        size = "saved without its data"
        if self._first_view.has_book:
            size = f"{len(self.risks):,} risks, {len(self._book.frame):,} rows"
        return f"Portfolio({self.formula!r}, {size}{roles})"

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._book.frame.copy()

    @property
    def risks(self) -> pd.Index:
        """The risk labels, in the order of the default premium table."""
        return self._first_view.labels

    @property
    def terms(self) -> list[str]:
        """The names of the design columns, in the order of `beta`."""
        return list(self._first_view.design.terms)

    @property
    def _first_view(self) -> Experience:
        return next(iter(self._views.values()))

    def _usual_view(self) -> Experience:
        """With neither exposure nor weight, the method decides what the response is."""
        return self._view(bool(self.exposure or self.manual_rate) and not self.weight)

    def _view(self, counts: bool, cell: tuple[str, ...] = ()) -> Experience:
        if (counts, cell) not in self._views:
            self._views[counts, cell] = Experience(self._book, counts, cell)
        return self._views[counts, cell]


def _options(**given: str | int | None) -> dict[str, str | int | bool | None]:
    """The options that were given, as values that a file can hold."""
    checks.choice("exposure_unit", given["exposure_unit"], [None, *YEARS_IN])
    checks.choice("repeated_rows", given["repeated_rows"], [None, "separate"])
    return {
        name: int(value)
        if isinstance(value, int | np.integer)
        else str(value).removesuffix(" 00:00:00")
        for name, value in given.items()
        if value is not None
    }


def portfolio_of(book: Book, kind: type[Portfolio] = Portfolio) -> Portfolio:
    """The user's handle on a book. This function and the next three are the package's only way in
    and out of a Portfolio."""
    if isinstance(book.portfolio, Portfolio):
        return book.portfolio
    portfolio = kind.__new__(kind)
    portfolio._hold(book)  # noqa: SLF001
    return portfolio


def hold(experience: Experience) -> None:
    """Give a book that has been read already its handle, which then learns nothing again."""
    Portfolio.__new__(Portfolio)._hold(experience.book, experience)  # noqa: SLF001


def book_of(portfolio: Portfolio) -> Book:
    return portfolio._book  # noqa: SLF001


def experience_of(
    portfolio: Portfolio, counts: bool | None = None, cell: Sequence[str] = ()
) -> Experience:
    """The rows read as counts or as averages; by default, as the portfolio first read them."""
    if counts is None:
        return portfolio._usual_view()  # noqa: SLF001
    return portfolio._view(counts, tuple(cell))  # noqa: SLF001


def same_experience(first: Portfolio, second: Portfolio) -> bool:
    """Whether two books hold the same risks, claims and volumes, whatever their formulas."""
    if first is second:
        return True
    totals = []
    for book in (first, second):
        rows = experience_of(book).rows
        amounts = rows.response * (rows.volume if book.weight else 1)
        totals.append(rows.by_risk(np.column_stack([amounts, rows.volume]) * rows.copies[:, None]))
    return first.risks.equals(second.risks) and np.allclose(
        totals[0], totals[1], rtol=1e-10, atol=0
    )


def _checked(book: Portfolio, method: str, groups: bool = True) -> Portfolio:
    if not isinstance(book, Portfolio):
        raise TypeError(
            f"{method} takes a bayescred.Portfolio, not {type(book).__name__}. "
            'Build one with Portfolio(data, "claims ~ 1", risk=...).'
        )
    held = book_of(book)
    terms = [f"group (1 | {own.name})" for own in held.groups]
    terms += [f"term {own.text}" for own in held.formula.calls]
    if terms and not groups:
        able = "gamma_shared or tweedie_shared" if book.weight else "poisson_shared or nb_shared"
        raise DataError(
            f"{method} cannot give credibility to the formula's {terms[0]}. Fit {able} with "
            "bayescred.fit or empirical_bayes, or leave it out of the formula."
        )
    return book


def _names(cell: str | Sequence[str]) -> tuple[str, ...]:
    return (cell,) if isinstance(cell, str) else tuple(cell)


def counts_of(
    book: Portfolio, method: str, cell: str | Sequence[str] = (), *, groups: bool = False
) -> Experience:
    """`groups` says that the method honours `(1 | group)` terms."""
    if _checked(book, method, groups).weight:
        raise DataError(
            f"{method} is for claim counts, but this portfolio holds averages: it names weight="
            f"{book.weight!r}. Use hachemeister, buhlmann_straub or regression_credibility, or "
            "gamma_shared or tweedie_shared for money, or name exposure= instead."
        )
    return experience_of(book, True, _names(cell))


def averages_of(
    book: Portfolio, method: str, cell: str | Sequence[str] = (), *, groups: bool = False
) -> Experience:
    if _checked(book, method, groups).weight and book.manual_rate:
        raise DataError(
            f"{method} cannot use manual_rate={book.manual_rate!r} with averages. Use "
            "gamma_shared, tweedie_shared or ohlsson, or divide the response by that column."
        )
    return amounts_of(book, method, cell, groups=groups)


def amounts_of(
    book: Portfolio, method: str, cell: str | Sequence[str] = (), *, groups: bool = False
) -> Experience:
    """Averages, for a method that multiplies its rates by `manual_rate`."""
    if _checked(book, method, groups).exposure or (book.manual_rate and not book.weight):
        raise DataError(
            f"{method} is for averages, but this portfolio holds claim counts: it names exposure= "
            "or manual_rate=. Use poisson_shared or nb_shared, or divide the response by the "
            "exposure, as in I(loss / exposure), and name the exposure as weight=."
        )
    return experience_of(book, False, _names(cell))


def either_of(
    book: Portfolio, method: str, cell: str | Sequence[str] = (), *, groups: bool = False
) -> Experience:
    """Averages if the book names a weight, else counts."""
    read = averages_of if _checked(book, method).weight else counts_of
    return read(book, method, cell, groups=groups)
