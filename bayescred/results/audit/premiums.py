"""Are the manual premiums finite and plausible? It is quick, so that every fit can afford it."""

import numpy as np

from bayescred.data import checks
from bayescred.errors import ApproximationWarning, BoundaryWarning, warn
from bayescred.likelihoods.base import Prices
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.results.audit.check import Check
from bayescred.results.display import total
from bayescred.results.explaining.ledger import Ledger, amounts
from bayescred.results.fitted import Fitted

_FAR = 3.0  # times the book's total, or that share of it
_ENOUGH_CLAIMS = 30  # rows with one; with fewer, chance or a prior can open such a gap
_VANISHING = 1e-6  # of the book's mean rate
_UNSEEN_REPEATS = 12.0  # rows expected to have two claims or more; none is a chance of 6e-6
_QUICK_DRAWS = 16


def premiums(ledger: Ledger, own_rows: Prices | None = None) -> Check:
    """`own_rows` prices each row of the fit with all its risk's experience."""
    rows, frame = ledger.rows, ledger.experience.book.frame
    if (endless := ~np.isfinite(ledger.manual)).any():
        fact = f"The manual premium is not finite {checks.where_at(frame, rows.source[endless])}."
        remedy = "Merge thin levels, and cap or band extreme values of the rating factors."
        return Check(np.nan, "", [Finding(fact, remedy, unusable=True)])
    if ledger.actual.min() < 0 or not ledger.actual.any():
        return Check(np.nan, "The manual premiums are finite.")
    rate = ledger.manual / (rows.volume * rows.manual_rate)
    typical = ledger.actual @ rows.copies / (rows.offset @ rows.copies)
    lowest = rate
    if own_rows is not None:
        rated = own_rows.premium * amounts(ledger.experience, rows) / rows.offset
        lowest = np.minimum(rate, rated)
    findings = [*_far_from_claims(ledger), *_vanishing(ledger, lowest / typical), *_binary(ledger)]
    highest = rate.max() / typical
    reading = f"The manual premiums are finite. The highest rate is {highest:.3g} times the mean."
    return Check(highest, reading, findings)


def _far_from_claims(ledger: Ledger) -> list[Finding]:
    copies = ledger.rows.copies
    actual, manual = ledger.actual @ copies, ledger.manual @ copies
    if actual / _FAR < manual < actual * _FAR or (ledger.actual > 0) @ copies < _ENOUGH_CLAIMS:
        return []
    fact = (
        f"The manual premiums cannot be used: they total {total(manual)} over the book, whose "
        f"actual total is {total(actual)}. A new risk pays the manual premium."
    )
    remedy = (
        "Add the rating factors that set the risks apart, such as their size, and cap large "
        "losses. Check any prior or manual rate that you gave."
    )
    return [Finding(fact, remedy, unusable=True)]


def _vanishing(ledger: Ledger, relative_rate: np.ndarray) -> list[Finding]:
    if not (free := relative_rate < _VANISHING).any():
        return []
    place = checks.where_at(ledger.experience.book.frame, ledger.rows.source[free])
    fact = f"The premium is next to nothing, or negative, {place}."
    remedy = (
        "Merge a level or cell that has no claims with a similar one, or use a multiplicative "
        "model with its factor as a (1 | group) term."
    )
    return [Finding(fact, remedy)]


def _binary(ledger: Ledger) -> list[Finding]:
    if not ledger.experience.counts or not (ledger.actual.min() == 0 and ledger.actual.max() == 1):
        return []
    mean = np.maximum(ledger.manual, 0)
    repeats = (1 - np.exp(-mean) * (1 + mean)) @ ledger.rows.copies
    if repeats < _UNSEEN_REPEATS:
        return []
    above = int((mean > 1).sum())
    fact = (
        f"Column {ledger.experience.book.response!r} is always 0 or 1, though counts at these "
        f"rates would be 2 or more in about {repeats:,.0f} rows. Its premiums are means of counts, "
        "not probabilities" + (f", and {above:,} of them are above 1." if above else ".")
    )
    remedy = "Give the number of claims, or fit a binomial model, which bayescred does not have."
    return [Finding(fact, remedy, unusable=bool(above))]


def warn_if_unusable(fitted: Fitted) -> None:
    """For a new fit. The methods that it skips balance by construction."""
    rater = fitted.rater
    if not isinstance(rater, LogLinkBase):
        return
    at_bound = [own for own in rater.findings(fitted.structures) if own.unusable]
    if at_bound:
        warn(str(at_bound[0]), BoundaryWarning)
        return
    stride = max(1, len(fitted.structures) // _QUICK_DRAWS)
    found = premiums(Ledger(fitted, fitted.structures[::stride]))
    if any(own.unusable for own in found.findings):  # so few draws are only a screen
        for own in premiums(Ledger(fitted)).findings:
            if own.unusable:
                warn(str(own), ApproximationWarning)
