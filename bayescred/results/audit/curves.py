"""Do the claims stray from a curve? A monotone one may run the wrong way, and any one may miss a
jump at a single value."""

import numpy as np
from scipy import special

from bayescred.data.grouping import distinct
from bayescred.data.terms.axis import at_quantiles
from bayescred.data.terms.curves import Curve, MonotoneCurve
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.results.audit.check import Check
from bayescred.results.explaining.ledger import Ledger

_BANDS = 12
_LEVEL, _MATTERS = 0.001, 0.1  # a p-value, and a band's relative gap


def _along(ledger: Ledger, curve: Curve, codes: np.ndarray) -> tuple[float, list[Finding]]:
    """The p-value of the gaps between actual and expected in bands along the curve."""
    rows, knot = ledger.rows, curve.listed_in(codes)
    expected = ledger.manual * ledger.actual_over_manual
    by_knot = np.bincount(knot, expected * rows.copies)
    first = at_quantiles(by_knot / by_knot.sum(), _BANDS)
    band = np.searchsorted(first[1:], knot, side="right")
    # A risk's rows share its effect, so each risk counts once in a band.
    stay, example = distinct([rows.risk, band], len(rows))
    gaps, copies = np.bincount(stay, ledger.actual - expected), rows.copies[example]
    gap, measured = (np.bincount(band[example], copies * own) for own in (gaps, gaps**2))
    total = np.bincount(band, expected * rows.copies)
    # A band that chanced to have no large loss would otherwise seem too well known.
    z = gap / np.sqrt(np.maximum(measured, measured.sum() * total / total.sum()))
    pvalue, worst = float(special.chdtrc(len(z), z @ z)), int(np.abs(z).argmax())
    if not (pvalue < _LEVEL and abs(gap[worst]) > _MATTERS * total[worst]):
        return pvalue, []
    ends = knot[band == worst]
    low, high = (curve.axis.in_words(curve.knots[end]) for end in (ends.min(), ends.max()))
    fact = (
        f"The book strays from the curve {curve.written} (p = {max(pvalue, 1e-300):.1g}): "
        f"{f'at {low}' if low == high else f'from {low} to {high}'}, the actual total is "
        f"{1 + gap[worst] / total[worst]:.2f} times the expected."
    )
    remedy = "Give each value its own credibility beside the curve, as in s(x) + (1 | x)."
    if isinstance(curve, MonotoneCurve):
        remedy = "Check the direction of monotone=, and compare the curve without it."
    return pvalue, [Finding(fact, remedy)]


def curves(ledger: Ledger) -> Check | None:
    """None for a model without any."""
    rater = ledger.fitted.rater
    terms = rater.predictor.terms if isinstance(rater, LogLinkBase) else []
    found = [
        _along(ledger, own.term, own.codes(ledger.rows))
        for own in terms
        if isinstance(own.term, Curve)
    ]
    if not found:
        return None
    findings = [finding for _, own in found for finding in own]
    return Check(min(pvalue for pvalue, _ in found), "The book follows every curve.", findings)
