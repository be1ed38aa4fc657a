"""Do a book's periods vary more than a model without a calendar effect allows?

It is a score test. With W a row's information and e = y / mean - 1, the row's score for its log
rate is W (e - the risk's linear credibility estimate of e). Their sums by period are compared with
their covariance, after projecting out what the rating factors, such as a trend, have absorbed.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bayescred.data.terms.periods import MAX_PERIODS
from bayescred.errors import ApproximationWarning, warn
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.results.audit.check import Check
from bayescred.results.fitted import Fitted

_LEVEL = 0.02  # so that, with the other checks, it cries wolf on under one sound book in twenty
_MANY_RISKS = 30  # for each period; with these, the scores can measure their own variance
_ABSORBED = 1e-7  # a contrast with less of its variance left is wholly taken by the rating factors


class PeriodTest(NamedTuple):
    pvalue: float
    sigma: float  # the s.d. between periods' log levels that the scores suggest


def period_test(rater: LogLinkLikelihood, structure: np.ndarray) -> PeriodTest:
    rows, at, terms = rater.experience.rows, rater.read(structure), rater.predictor.coefficients
    steps, period = np.unique(rows.step, return_inverse=True)
    if not 1 < len(steps) <= MAX_PERIODS:
        return PeriodTest(1.0, 0.0)
    patterns, pattern = rater.encode(rows)
    mean = np.exp(patterns.log_rates(structure[None]))[0, pattern] * rater.family.offset(rows)
    weight = rater.family.information(mean, rows.volume, at)
    between = rater.family.log_effect_variance(at)
    pooling = between / (1 + between * rows.by_risk(weight))
    error = rows.response / mean - 1
    score = weight * (error - (pooling * rows.by_risk(weight * error))[rows.risk])

    every_row = np.arange(len(rows))
    in_period = sparse.csr_array((np.ones(len(rows)), (every_row, period)))
    factors = patterns.matrix.leading()[pattern]
    x = sparse.hstack([factors, in_period], format="csr")

    def by_risk(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (rows.risk, every_row)), (rows.risks, len(rows))) @ x

    pooled = by_risk(weight)
    information = x.T @ (x * (weight * rows.copies)[:, None])
    information -= pooled.T @ (pooled * (pooling * rows.risk_copies)[:, None])
    information = information.toarray()
    absorbed = np.linalg.lstsq(information[:terms, :terms], information[:terms, terms:])[0]
    contrasts = np.vstack([-absorbed, np.eye(len(steps))])
    totals = (score * rows.copies) @ x @ contrasts
    modelled = contrasts.T @ information @ contrasts
    # A heavy-tailed effect makes the scores vary more than a linear model says. The risks' own
    # scores measure that, whatever the law.
    own = by_risk(score)
    measured = contrasts.T @ (own.T @ (own * rows.risk_copies[:, None])).toarray() @ contrasts
    sizes, axes = np.linalg.eigh(modelled)
    kept = sizes > _ABSORBED * information.diagonal()[terms:].max()
    if not kept.any():
        return PeriodTest(1.0, 0.0)
    white = axes[:, kept] / np.sqrt(sizes[kept])
    standard = totals @ white
    excess_noise = (
        white.T @ measured @ white - np.outer(standard, standard) / rows.risk_copies.sum()
    )
    can_measure = rater.family.has_effect or rows.risk_copies.sum() >= _MANY_RISKS * len(steps)
    noise = np.maximum(np.diag(excess_noise), 1) if can_measure else 1
    statistic = float((standard**2 / noise).sum())
    sigma = np.sqrt(max(np.mean((standard**2 - noise) / sizes[kept]), 0))
    return PeriodTest(float(special.chdtrc(kept.sum(), statistic)), float(sigma))


def tested(fitted: Fitted) -> PeriodTest | None:
    rater, schema = fitted.rater, fitted.experience.schema
    if fitted.shared:
        return PeriodTest(*found) if (found := fitted.shared.period_test) else None
    if not isinstance(rater, LogLinkLikelihood) or rater.predictor.periods:
        return None
    one_period = schema.first_step == schema.last_step
    return None if one_period else period_test(rater, fitted.structures.mean(axis=0))


def periods(fitted: Fitted, level: str = "The book's level") -> Check:
    rater = fitted.rater
    if not isinstance(rater, LogLinkLikelihood):
        return Check.not_tested("This test needs a model with a log link and a likelihood.")
    if rater.predictor.periods:
        return Check.not_tested("The calendar effect allows for periods that move together.")
    if (found := tested(fitted)) is None:
        return Check.not_tested("The book has one period.")
    shown = f"(p = {max(found.pvalue, 1e-300):.1g})"
    if not found.pvalue < _LEVEL:
        return Check(found.sigma, f"The periods differ no more than chance explains {shown}.")
    fact = (
        f"{level} varies by about {found.sigma:.0%} from period to period, more than this model "
        f"allows {shown}. All risks share such swings, so the total's interval is too narrow and "
        "its VaR too low."
    )
    remedy = (
        "Fit the model with calendar='random_walk', or calendar='independent' for shocks that do "
        "not last."
    )
    return Check(found.sigma, "", [Finding(fact, remedy)])


def warn_if_periods_vary(fitted: Fitted, level: str = "The book's level") -> None:
    for finding in periods(fitted, level).findings:
        warn(str(finding), ApproximationWarning)
