"""Is experience rating justified? Tests on the book, and a refit without its last period."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special

from bayescred import classical
from bayescred.data.book import Book
from bayescred.data.grouping import count_distinct, distinct
from bayescred.data.portfolio import Portfolio, experience_of, portfolio_of
from bayescred.errors import BayescredWarning, DataError
from bayescred.evaluation.backtest import Backtest, backtest, forecasts_of
from bayescred.evaluation.scores import METRICS, HeldOut
from bayescred.likelihoods.base import Likelihood, Rater
from bayescred.likelihoods.families.amounts.likelihood import TweedieLikelihood
from bayescred.likelihoods.families.counts.cells import CellLikelihood
from bayescred.likelihoods.families.counts.likelihood import CountLikelihood
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.results.core import fitted_of
from bayescred.results.explaining.ledger import Ledger, amounts
from bayescred.results.hypothesis import TestResult
from bayescred.results.result import Result

type Refit = Callable[[Portfolio], Result]

MODEL, GLM, MANUAL = "this model", "Poisson GLM", "manual rate alone"
_CLEAR = 2  # standard errors
_ENOUGH_RISKS = 20  # for a standard error that treats risks as the sample


def _score_tests(result: Result) -> list[Callable[[], TestResult]]:
    """The tests read every row of a risk as a period, and would fit the groups again. So a fleet,
    or a book with groups, is tested by risk and period, against the fitted manual rate."""
    ledger = Ledger(fitted_of(result))
    experience, rows = ledger.experience, ledger.rows
    period = rows.step if experience.calendar else np.arange(len(rows))
    stay, first = distinct([rows.risk, period], len(rows))
    book, remark = result.book, ""
    if experience.schema.terms or len(first) < len(rows):
        columns = {
            "risk": rows.risk[first],
            "claims": np.bincount(stay, rows.response),
            "manual": np.bincount(stay, ledger.manual).clip(np.finfo(float).tiny),
            "copies": rows.copies[first],
        }
        roles = {"risk": "risk", "manual_rate": "manual", "multiplicity": "copies"}
        options = {"repeated_rows": "separate"}
        book = portfolio_of(Book.of(pd.DataFrame(columns), "claims ~ 1", roles, {}, options))
        remark = ", of totals by risk and period against the fitted manual rate"

    def on_book(test: Callable[[Portfolio], TestResult]) -> TestResult:
        found = test(book)
        return replace(found, name=found.name + remark)

    return [partial(on_book, test) for test in (classical.nb_score_test, classical.pinquet_test)]


def _variance_test(result: Result) -> TestResult:
    """For averages: the F test that risks' departures from the manual rate do not last."""
    ledger = Ledger(fitted := fitted_of(result))
    rows = fitted.rater.weighed(ledger.rows)
    manual = ledger.manual / amounts(ledger.experience, ledger.rows)
    error = rows.response / manual - 1 if fitted.rater.multiplicative else rows.response - manual
    if fitted.rater.multiplicative and (power := _power(result)):
        # A relative error's variance goes as mean ** (power - 2), so small risks are noisier.
        rows = replace(rows, volume=rows.volume * manual ** (2 - power))
    weight = rows.by_risk(rows.volume)
    mean = rows.by_risk(rows.volume * error) / np.where(weight > 0, weight, 1)
    risks, weight = rows.risk_copies @ (weight > 0), weight * rows.risk_copies
    freedom = (risks - 1, rows.copies.sum() - risks)
    within = (rows.volume * rows.copies) @ (error - mean[rows.risk]) ** 2
    if min(freedom) < 1 or not within > 0:
        raise DataError("The test needs several risks, and several rows for some of them.")
    between = weight @ (mean - np.average(mean, weights=weight)) ** 2
    statistic = float(between / freedom[0] / (within / freedom[1]))
    pvalue = float(special.fdtrc(*freedom, statistic))
    return TestResult(
        name="Analysis of variance between risks",
        null="A risk's departures from the manual rate do not last from one period to the next.",
        statistic=statistic,
        pvalue=pvalue,
        pvalue_method=f"F with {freedom[0]:,.0f} and {freedom[1]:,.0f} degrees of freedom",
        conclusion="Rejected at the 5% level: experience rating is justified."
        if pvalue < 0.05
        else "Not rejected at the 5% level: no evidence for experience rating.",
        caution="It assumes normal errors. With skewed amounts the p-value is rough, and a "
        "backtest is the better guide.",
    )


def tests_of(result: Result) -> list[TestResult | str]:
    """The one that decides comes first. Text says why a test could not be run."""
    found: list[TestResult | str] = []
    counts = fitted_of(result).experience.counts
    for test in _score_tests(result) if counts else [partial(_variance_test, result)]:
        try:
            found.append(test())
        except DataError as error:
            found.append(str(error))
    return found


def _model(kind: Callable[..., Rater], like: Rater, book: Portfolio, **options: object) -> object:
    experience = experience_of(book, like.experience.counts, like.experience.cell_columns)
    return SimpleNamespace(likelihood=kind(experience, **options))


def _same_method(result: Result) -> Refit | None:
    """The estimator behind a result, as far as the result records it."""
    fitted = fitted_of(result)
    rater, options, cells = fitted.rater, fitted.rater.options, fitted.experience.cell_columns
    name, _, variant = re.sub(r"\)$", "", fitted.facts.method).partition(" (")
    # A linear premium's rater has the options of the likelihood that it was estimated from.
    behind = CountLikelihood if fitted.experience.counts else TweedieLikelihood
    own = type(rater) if isinstance(rater, Likelihood) else behind
    methods: dict[str, Refit] = {
        "Bühlmann": lambda book: classical.buhlmann(_model(own, rater, book, **options)),
        "Bühlmann-Straub": lambda book: classical.buhlmann_straub(book, variant, cells or None),
        "GEE": classical.regression_credibility,
        "Regression credibility": lambda book: classical.regression_credibility(book, variant),
        "Ohlsson": lambda book: classical.ohlsson(book, _power(result), cells or None),
        "Observed cell rates": lambda book: classical.cell_rates(book, cells),
        "Minimum bias": lambda book: classical.minimum_bias(book, str(options["form"])),
        "EM at the mode": lambda book: classical.tomberlin_em(
            _model(CellLikelihood, rater, book, **options)
        ),
        "Limited fluctuation": lambda book: classical.limited_fluctuation(
            book,
            standard=float(rater.read(fitted.structures[0]).full_credibility),
            basis=str(options["basis"]),
        ),
    }
    if fitted.facts.fixed:  # a refit would free them
        return None
    if name not in methods and isinstance(rater, Likelihood):
        return lambda book: classical.empirical_bayes(_model(own, rater, book, **options))
    return methods.get(name)


@dataclass(frozen=True)
class HeldOutPeriod:
    """The book's last period, priced from those before it with and without experience rating."""

    backtest: Backtest
    baseline: str
    scores: pd.DataFrame
    gain: float  # the share of the baseline's deviance that the model removes
    std_error: float
    refit_notes: list[str]
    is_blind: bool  # whether the refit saw no risk twice, though the model credits their past

    @property
    def _has_enough_risks(self) -> bool:
        return self.backtest.predictions["risk"].nunique() >= _ENOUGH_RISKS

    @property
    def is_clear(self) -> bool:
        if self.is_blind:
            return False
        return self._has_enough_risks and abs(self.gain) > _CLEAR * self.std_error

    @property
    def judgement(self) -> str:
        if self.is_blind:
            return "though the refit had only one period for each risk, so that says little"
        if not self._has_enough_risks:
            return "though on too few risks to rule out chance"
        return f"which is {'more than' if self.is_clear else 'within'} chance"


def _deviances(forecast: HeldOut, power: float) -> np.ndarray:
    """By row: Tweedie's, which is the squared error at a power of 0 and Poisson's at 1."""
    y, mean = forecast.actual, forecast.premium
    with np.errstate(all="ignore"):
        if power == 0:
            unit = (y - mean) ** 2
        elif power == 1:
            unit = 2 * special.kl_div(y, mean)
        elif power == 2:
            unit = 2 * (y / mean - 1 - np.log(y / mean))
        else:
            own = y ** (2 - power) / ((1 - power) * (2 - power))
            fitted = mean ** (2 - power) / (2 - power) - y * mean ** (1 - power) / (1 - power)
            unit = 2 * (own + fitted)
    return forecast.volume * unit


def _power(result: Result) -> float:
    fitted = fitted_of(result)
    if fitted.experience.counts:
        return 1
    given = result.params.get("power", fitted.rater.options.get("power"))
    if isinstance(given, float | int):
        return given
    return 2 if isinstance(fitted.rater, LogLinkBase) else 0


def hold_out(result: Result) -> HeldOutPeriod:
    """Raises DataError if the earlier periods cannot be fitted, or cannot price the last."""
    rater = fitted_of(result).rater
    if (method := _same_method(result)) is None:
        raise DataError("This method cannot be refitted from its result. Pass backtest= to report.")
    methods, baseline = {MODEL: method}, MANUAL
    if rater.experience.counts:
        calendar = rater.predictor.calendar if isinstance(rater, LogLinkBase) else None
        baseline = GLM

        def glm(book: Portfolio) -> Result:
            likelihood = CountLikelihood(experience_of(book, True), None, "poisson", calendar)
            return classical.empirical_bayes(SimpleNamespace(likelihood=likelihood))

        methods = {GLM: glm} | methods
    with warnings.catch_warnings(record=True) as caught:  # they concern the refit, not the result
        warnings.simplefilter("always", BayescredWarning)
        found = backtest(result.book, methods)
    forecasts, copies = forecasts_of(found)
    model = forecasts[MODEL]
    both = {baseline: forecasts.get(GLM) or replace(model, premium=model.manual), MODEL: model}
    scores = pd.DataFrame([own.metrics(copies) for own in both.values()], list(both), METRICS)
    before, after = (_deviances(own, _power(result)) for own in both.values())
    scores["deviance"] = np.array([before, after]) @ copies / (model.volume @ copies)
    if baseline == MANUAL:
        scores.loc[MANUAL, ["log_score", "coverage", "lift", "gini"]] = np.nan
    risk = pd.factorize(found.predictions["risk"])[0]
    with np.errstate(all="ignore"):
        gain = 1 - (after @ copies) / (before @ copies)
        by_risk = np.bincount(risk, ((1 - gain) * before - after) * np.sqrt(copies))
        spread = np.sqrt(by_risk @ by_risk * len(by_risk) / np.float64(len(by_risk) - 1))
        std_error = spread / (before @ copies)
    notes = [str(own.message) for own in caught if issubclass(own.category, BayescredWarning)]
    notes = [note for note in dict.fromkeys(notes) if note not in result.notes]
    rows = rater.experience.rows
    earlier = rows.take(rows.step < rows.step.max())
    stays = len(distinct([earlier.risk, earlier.step], len(earlier))[1])
    if is_blind := rater.credits_risks and stays == count_distinct(earlier.risk):
        notes.append(
            "Each risk has only one period, so a lasting difference is told from one period's "
            "noise by assumption alone. The refit may credit experience quite unlike this result."
        )
    return HeldOutPeriod(found, baseline, scores, float(gain), float(std_error), notes, is_blind)
