"""What the page and the workbook both say of a result. Each part is worked out once."""

import datetime
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib import metadata

import numpy as np
import pandas as pd

from bayescred._version import __version__
from bayescred.data import checks, renewals
from bayescred.data.rows import Table
from bayescred.errors import BayescredWarning, DataError
from bayescred.evaluation.backtest import Backtest
from bayescred.likelihoods.families.counts.tables import mean_frequency
from bayescred.likelihoods.families.effects import LAWS
from bayescred.reporting.evidence import MODEL, HeldOutPeriod, hold_out, tests_of
from bayescred.results.audit.balance import TOLERANCE
from bayescred.results.audit.periods import warn_if_periods_vary
from bayescred.results.core import fitted_of
from bayescred.results.display import sections_of, total
from bayescred.results.explaining.ledger import mean_prices, period_labels
from bayescred.results.explaining.rates import has_rates
from bayescred.results.explaining.readings import lines_of
from bayescred.results.hypothesis import TestResult
from bayescred.results.result import Result

_LIBRARIES = [
    "pymc",
    "pytensor",
    "nutpie",
    "arviz",
    "numba",
    "numpy",
    "scipy",
    "pandas",
    "formulaic",
]
_MISSED = 0.1  # a held-out total this far from its premiums is worth a word


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


class Review:
    def __init__(self, result: Result, new: Table | None, backtest: Backtest | bool) -> None:
        self.result, self.fitted = result, fitted_of(result)
        self.experience, self.book = self.fitted.experience, self.fitted.experience.book
        self.new = None if new is None else checks.as_frame(new, "new")
        self.own_backtest = backtest if isinstance(backtest, Backtest) else None
        self._refits = backtest is True and self.experience.calendar is not None
        self._raised: list[str] = []

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Warnings go into the report, for its reader."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayescredWarning)
            yield
        self._raised += [str(w.message) for w in caught if issubclass(w.category, BayescredWarning)]

    @cached_property
    def premiums(self) -> pd.DataFrame | str:
        """Or why there are none. Rows of the user's own are labelled by their risks."""
        if self.new is None:
            try:
                return self.result.premiums()
            except DataError as error:
                return f"{error} The report takes them as new=."
        table = self.result.premiums(self.new)
        return table.set_axis(pd.Index(self.new[self.book.risk])) if self.book.risk else table

    @cached_property
    def tests(self) -> list[TestResult | str]:
        return tests_of(self.result)

    @cached_property
    def held_out(self) -> HeldOutPeriod | str | None:
        if not self._refits:
            return None
        try:
            return hold_out(self.result)
        except DataError as error:
            return f"No backtest could be run. {error}"

    @property
    def last_period(self) -> str:
        return str(period_labels(self.experience, np.array([self.experience.next_step - 1]))[0])

    @cached_property
    def rating_table(self) -> pd.DataFrame | None:
        return self.result.rating_table() if has_rates(self.fitted) else None

    @cached_property
    def term_table(self) -> pd.DataFrame | None:
        table = getattr(self.result, "term_table", None)  # only the log-link models have one
        return table() if table and self.book.formula.calls else None

    @property
    def how_to_rate(self) -> str:
        assert self.rating_table is not None
        rule = (
            "times one relativity" if "relativity" in self.rating_table else "plus one difference"
        )
        scales = [name for name in (self.book.manual_rate, self.book.exposure) if name]
        scaled = f", all times {' and '.join(scales)}" if scales else ""
        error = self.rating_table.attrs["error"]
        accuracy = "This is exact at the values listed."
        if error > 1e-9:
            accuracy = (
                "The parameters are averaged over their uncertainty, so this is off by up to "
                f"{100 * error:.2g}% on the book's rows."
            )
        curves = ""
        if lines_of(self.experience):
            curves = (
                " A curve is relative to the book's typical rate. It is read between its rows "
                "along a line in the log, and held beyond its ends."
            )
        return (
            f"A manual premium is the base rate {rule} from each factor{scaled}. {accuracy} Each "
            f"factor's base is its most exposed level, and intervals hold 90%.{curves}"
        )

    @cached_property
    def balances(self) -> dict[str, pd.DataFrame]:
        """By column; the whole book goes by an empty name."""
        columns = dict.fromkeys(filter(None, [self.book.period, *self.book.formula.rating_columns]))
        return {"": self.result.balance()} | {name: self.result.balance(name) for name in columns}

    @property
    def rates_claims(self) -> bool:
        """Whether a bonus-malus table says anything."""
        spread = {law.parameter.name for law in LAWS.values()} & set(self.result.params)
        return bool(spread) and "bonus_malus" in dir(self.result)

    @cached_property
    def bonus_malus(self) -> tuple[pd.DataFrame, str]:
        frequency, span = mean_frequency(self.experience), "a year"
        if self.experience.years_per_exposure is None:
            span = f"for one unit of {self.book.exposure or 'exposure'}, taken as a year"
        return self.result.bonus_malus(frequency), (
            "The relativity by years insured and total claims, for a risk with a manual frequency "
            f"of {frequency:.3g} claims {span}, which is the book's mean. The claims are spread "
            "evenly over the years. A larger risk earns its bonus faster, and pays less for each "
            "claim."
        )

    @property
    def unit(self) -> str:
        book = self.book
        if not self.experience.counts:
            weighted = f", weighted by {book.weight}" if book.weight else ""
            return (
                f"The expected value of {book.response}{weighted}, in that column's own unit, "
                "with no loading for expenses or risk."
            )
        per = "in one period" if book.period else "for one row of the book"
        if book.exposure:
            per = f"for one unit of {book.exposure}"
        if book.exposure and self.new is not None:
            per = "for each row's own exposure"
        return f"The expected number of claims ({book.response}), {per}. It is not money."

    def _priced(self) -> str:
        size, table = sections_of(self.result).facts["Book"], self.premiums
        fitted = f"The fit used {size}"
        if self.experience.calendar:
            first = period_labels(self.experience, self.experience.rows.step.min(keepdims=True))[0]
            fitted += f", from {self.book.period} {first} to {self.last_period}"
        if isinstance(table, str):
            return f"Nothing: the next period cannot be priced. {fitted}."
        if self.new is not None:
            return f"{len(table):,} rows, as given. {fitted}."
        what = f"risks ({self.book.risk})" if self.book.risk else "rows"
        period = "the next period"
        if self.experience.calendar:
            label = period_labels(self.experience, np.array([self.experience.next_step]))[0]
            period = f"{self.book.period} {label}"
        return (
            f"{len(table):,} {what}, including any that have left, for {period} at their latest "
            f"rating factors. {fitted}."
        )

    def _verdict(self) -> str:
        first = self.tests[0]
        if isinstance(first, str):
            verdict = (
                "The book cannot say. Without several periods for a risk, a lasting difference "
                "cannot be told from one period's noise."
            )
            if self.result.experience()["periods"].max() > 1:
                verdict = f"The test could not be run. {first}"
        elif first.pvalue < 0.05:
            verdict = (
                "Yes. Risks with the same rating factors differ, and the differences last from "
                f"period to period ({_p(first.pvalue)})."
            )
        else:
            verdict = (
                "Not on this evidence. Beyond their rating factors, risks show no lasting "
                f"difference that chance would not explain ({_p(first.pvalue)})."
            )
        if not self.fitted.rater.credits_risks:
            verdict += " This model does not rate a risk's own experience."
        if isinstance(held := self.held_out, HeldOutPeriod) and abs(held.gain) > 1e-6:
            verdict += (
                f" With {self.book.period} {self.last_period} held out, this model's error "
                f"(deviance) was {abs(held.gain):.1%} {'below' if held.gain > 0 else 'above'} that "
                f"of the {held.baseline}, {held.judgement}."
            )
            if self.fitted.facts.priors:
                verdict += " That refit was by empirical Bayes, so it did not test the priors."
        return verdict

    def _effect(self, table: pd.DataFrame) -> str:
        low, high = table["relativity"].quantile([0.05, 0.95])
        least, most = table["relativity"].min(), table["relativity"].max()
        if np.isclose(least, most):
            return "None: every premium is the manual one."
        most_of = f", and nine in ten lie between {low:.2f} and {high:.2f}" * (len(table) >= 20)
        return (
            f"Premiums run from {least:.2f} to {most:.2f} times the manual rate{most_of}. The "
            f"median credibility Z is {table['credibility'].median():.2f}."
        )

    def _in_force(self) -> str:
        try:
            quote = renewals.in_force_quote(self.experience)
        except DataError as error:
            return str(error)
        prices, amount = mean_prices(self.fitted, quote), self.fitted.amounts(quote)
        return (
            f"The {quote.new.risk_copies.sum():,.0f} risks of the last period, at the same "
            f"{'exposure' if self.experience.counts else 'weights'}, have an expected total of "
            f"{total(prices.premium @ amount)} in the next; at the manual rates, "
            f"{total(prices.manual @ amount)}."
        )

    def summary(self) -> dict[str, str]:
        whole = self.balances[""].iloc[0]
        out = {
            "What was priced": self._priced(),
            "Unit": self.unit,
            "Method": self.result.method + ".",
            "Is experience rating justified?": self._verdict(),
        }
        if not isinstance(self.premiums, str):
            out["Effect of experience"] = self._effect(self.premiums)
            if self.new is None and self.experience.calendar:
                out["The book in force"] = self._in_force()
        out["Balance"] = (
            f"The book's actual total is {total(whole['actual'])}, against "
            f"{total(whole['manual'])} at the manual rates and {total(whole['premium'])} after "
            "experience rating."
        )
        return out

    @property
    def checks(self) -> dict[str, str]:
        lines = {}
        for name, check in self.result.checks().iterrows():
            words = f"{check.verdict.capitalize()}. {check.finding} {check.remedy}"
            lines[str(name).capitalize()] = words.strip()
        return lines

    def worries(self) -> list[str]:
        """Call it last: it gathers the warnings that the other parts raised."""
        with self.listening():
            warn_if_periods_vary(self.fitted)
        found = [*self.result.notes]
        gap = self.balances[""]["actual_over_manual"].iloc[0] - 1
        if abs(gap) > TOLERANCE and not any("off balance" in note for note in found):
            found.append(
                f"The book's actual total is {abs(gap):.0%} {'above' if gap > 0 else 'below'} its "
                "manual total. Under this model a few large risks can do that by chance, but "
                "premiums balanced to the manual total would miss the book's level by as much."
            )
        if isinstance(self.premiums, str):
            found.append(self.premiums)
        if isinstance(held := self.held_out, HeldOutPeriod):
            if held.gain < 0 and held.is_clear:
                found.append(
                    f"On the held-out period, this model did worse than the {held.baseline}."
                )
            miss = held.scores["actual_over_expected"][MODEL] - 1
            if abs(miss) > _MISSED:
                found.append(
                    f"With {self.book.period} {self.last_period} held out, its actual total came "
                    f"{abs(miss):.0%} {'above' if miss > 0 else 'below'} the premiums. Look for a "
                    "trend, a large loss, or claims that are not yet reported."
                )
        return list(dict.fromkeys([*found, *self._raised]))

    def roles(self) -> dict[str, str]:
        named = ((role.replace("_", " ").capitalize(), c) for role, c in self.book.roles.items())
        return {role: f"column {column}" for role, column in named if column}

    def versions(self) -> dict[str, str]:
        fitted = self.result.idata["posterior"].attrs["inference_library_version"]
        return {
            "Seed": str(self.result.seed),
            "Fitted with": f"bayescred {fitted}",
            "Report written": f"{datetime.date.today()}, by bayescred {__version__}",
            "Python": platform.python_version(),
            "Libraries": ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES),
        }
