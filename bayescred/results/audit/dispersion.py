"""Do the rows scatter more widely than the model allows, on the whole or in the tail?"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayescred.likelihoods.base import Likelihood, Prices
from bayescred.likelihoods.estimating.scatter import Scatter, parameters_used
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.results.audit.check import Check
from bayescred.results.fitted import Fitted

_PLAINLY = 1.25  # a smaller ratio moves a standard error by under 12%
_FAR_TOO_WIDE = 0.6
_LEVEL = 0.001


def dispersion(fitted: Fitted, own_rows: Callable[[], Prices]) -> Check:
    """`own_rows` prices each row of the fit with all its risk's experience, if that is needed."""
    rater, counts = fitted.rater, fitted.experience.counts
    if rater.options.get("drift") or (isinstance(rater, LogLinkBase) and rater.family.dated):
        return Check.not_tested("The drifting effect takes up the scatter between periods.")
    found = _of_counts(fitted, own_rows()) if counts else rater.scatter(fitted.structures)
    if found is None:
        if counts or isinstance(rater, LogLinkBase):
            return Check.not_tested("The book has too few rows, or too few for each risk.")
        return Check.not_tested("The method takes its variance from the rows' own scatter.")
    reading = f"The rows' variance is {found.ratio:.3g} times the model's."
    too_wide = found.widening < _FAR_TOO_WIDE
    if too_wide and isinstance(rater, LogLinkBase) and rater.other_starts(fitted.structures):
        fact = (
            f"{reading} So near a power of 1 the likelihood has several peaks, and this fit may "
            "be on a false one."
        )
        return Check(found.ratio, reading, [Finding(fact, "Give a power= of 1.3 or more.")])
    if not (found.ratio > _PLAINLY and found.pvalue < _LEVEL):
        return Check(found.ratio, reading)
    fact = (
        f"The likelihood is too narrow: the dispersion of {fitted.experience.book.response!r} is "
        f"{found.ratio:.3g} times what this model allows."
    )
    finding = _narrow_counts(fitted, fact) if counts else _narrow_amounts(fitted, fact)
    return Check(found.ratio, reading, [finding])


def _narrow_counts(fitted: Fitted, fact: str) -> Finding:
    fact += " Standard errors, intervals and the spread of totals are too small."
    rater = fitted.rater
    if "overdispersion" in rater.layout.shown:
        remedy = "Look for a missing rating factor, or for one event counted as many claims."
    else:
        remedy = "Use nb_shared, which allows for overdispersion."
    if fitted.experience.book.risk and not rater.credits_risks:
        remedy += " Give each risk its own effect, too."
    return Finding(fact, remedy)


def _narrow_amounts(fitted: Fitted, fact: str) -> Finding:
    rater, sampled = fitted.rater, bool(fitted.facts.sampler)
    credits = rater.credits_risks or (
        isinstance(rater, LogLinkBase) and bool(rater.predictor.terms)
    )
    if sampled:
        fact += (
            " Totals allow for that in the claims themselves, but the posterior is too narrow, and "
            "so is its part in a total. The standard errors of empirical_bayes allow for it."
        )
    else:
        fact += " The coefficients' standard errors, and the claims in a total, allow for that."
    if credits:
        fact += (
            " The effects of risks, groups and periods do not: chance is taken for lasting "
            "differences, so they are too large and too sure, and so are premiums that use them."
        )
    remedy = "Cap the claims, or lower the cap, and charge the rest by large_losses."
    return Finding(fact, remedy, is_fault=credits or sampled)


def _of_counts(fitted: Fitted, prices: Prices) -> Scatter | None:
    rater, rows = fitted.rater, fitted.experience.rows
    mean = np.maximum(prices.premium, 1e-300)
    overdispersion = max(rater.overdispersion(fitted.structures), 0)
    if rater.credits_risks:
        return _within_risks(fitted, mean, overdispersion)
    used = float(len(rater.experience.design.terms) + len(rater.experience.cells))
    if isinstance(rater, LogLinkBase):
        used = parameters_used(rater.predictor, fitted.structures)
    variance = mean + overdispersion * mean**2
    by_row = _pearson(rows.response, mean, variance, overdispersion, rows.copies, used)
    # Lasting differences between risks show better in their totals.
    claims, mean, variance = (rows.by_risk(own) for own in (rows.response, mean, variance))
    by_risk = _pearson(claims, mean, variance, overdispersion, rows.risk_copies, used)
    return min(filter(None, [by_row, by_risk]), key=lambda own: own.pvalue, default=None)


def _pearson(
    claims: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    overdispersion: float,
    copies: np.ndarray,
    used: float,
) -> Scatter | None:
    """A row that expects little counts for little, or one claim in it would swamp the rest."""
    share = mean / (1 + mean)
    weight = share / np.maximum(variance, 1e-300)
    return Scatter.of(
        found=(copies * weight) @ (claims - mean) ** 2,
        expected=copies @ share,
        variance=copies @ (share**2 * (2 + 6 * overdispersion) + share * weight),
        rows=copies.sum(),
        fitted=used,
    )


def _within_risks(fitted: Fitted, mean: np.ndarray, overdispersion: float) -> Scatter | None:
    """How each risk's claims fall among its rows, which does not depend on its effect's law."""
    rows = fitted.experience.rows
    claims = rows.by_risk(rows.response)[rows.risk]
    p = mean / rows.by_risk(mean)[rows.risk]
    squares = rows.by_risk(p**2)[rows.risk]
    # N (N - 1) over this divisor is unbiased for the square of the risk's true mean.
    square_mean = claims * (claims - 1) / (1 + overdispersion * squares)
    expected = claims * p * (1 - p) + overdispersion * square_mean * p**2 * (1 - 2 * p + squares)
    # A risk with one claim, or one row, can fall only one way.
    telling = (claims > 1) & (p < 1 - 1e-9)
    fair = claims * p
    weight = telling / ((1 + fair) * (1 + overdispersion * fair))
    variance = expected**2 * (2 + 6 * overdispersion) / np.maximum(1 - p, 0.5) + expected
    return Scatter.of(
        found=(rows.copies * weight) @ (rows.response - fair) ** 2,
        expected=(rows.copies * weight) @ expected,
        variance=(rows.copies * weight**2) @ variance,
        rows=rows.copies @ (telling * (1 - p)),
        fitted=0,
    )


def tail(fitted: Fitted, own_rows: Prices) -> Check:
    rater = fitted.rater
    if isinstance(rater, LogLinkBase):
        findings = rater.far_tail(fitted.structures)
    elif isinstance(rater, Likelihood):
        findings = _beyond_normal(fitted, own_rows)
    else:
        findings = None
    if findings is None:
        return Check.not_tested(
            "It is for likelihoods that could credit a large claim to a risk or group."
        )
    return Check(len(findings), "No risk or row lies further out than the model allows.", findings)


def _beyond_normal(fitted: Fitted, prices: Prices) -> list[Finding]:
    rows = fitted.experience.rows
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.abs(rows.response - prices.premium) / np.sqrt(prices.process_var)
    far = (errors > -special.ndtri(_LEVEL / 2 / len(rows))) & (prices.process_var > 0)
    if not far.any():
        return []
    fact = (
        f"Column {fitted.experience.book.response!r} lies further from the fit than normal errors "
        f"allow in {far.sum():,} of its rows, by up to {errors[far].max():.1f} standard "
        "deviations. Intervals are then too narrow in the tails."
    )
    remedy = "Cap large losses, or use gamma_shared or tweedie_shared, which allow for skew."
    return [Finding(fact, remedy)]
