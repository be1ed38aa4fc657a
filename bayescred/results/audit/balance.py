"""Do a fit's premiums miss the book's total by more than chance would, and why?"""

from dataclasses import replace

import numpy as np

from bayescred.data import checks
from bayescred.data.grouping import renumbered
from bayescred.likelihoods.base import Prices
from bayescred.likelihoods.families.effects import heavier_law
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.results.audit.check import Check
from bayescred.results.display import total
from bayescred.results.explaining.ledger import (
    Ledger,
    amounts,
    as_strangers,
    credits_cells,
    finite_or,
    manual_premiums,
)

TOLERANCE = 0.05  # a smaller gap is not worth a note, however sure
_LEVEL = 0.01  # in each tail; the fit has already absorbed some chance, so false notes are rarer
_BOOKS = 1000  # simulated
_LARGEST_ROWS, _SAMPLED_ROWS = 1500, 1500  # simulated in full, and to stand for the rest
_FEW_RISKS = 3
_LARGER = 1.25  # times the median risk's exposure or weight
_CLEAR = 2.5  # standard errors, which overstate chance for rows that the fit has seen
_NO_RATIO = "A ratio of totals means nothing for a response that can be negative."


def _has_no_ratio(ledger: Ledger, expected: float) -> bool:
    return ledger.actual.min() < 0 or not 0 < expected < np.inf


def of_manual(ledger: Ledger) -> Check:
    actual, manual = ledger.actual @ ledger.rows.copies, ledger.manual @ ledger.rows.copies
    if _has_no_ratio(ledger, manual):
        return Check.not_tested(_NO_RATIO)
    ratio = actual / manual
    reading = f"The book's actual total is {ratio:.3f} times its manual total."
    if abs(ratio - 1) <= TOLERANCE:
        return Check(ratio, reading)
    low, high = np.quantile(_chance_gaps(ledger), [_LEVEL, 1 - _LEVEL])
    if not (actual - manual < low or actual - manual > high):
        return Check(ratio, f"{reading} Under this model, chance can explain that.")
    side = "above" if actual > manual else "below"
    fact = (
        f"The manual rates are off balance: the book's actual total, {total(actual)}, is "
        f"{abs(ratio - 1):.0%} {side} their total of {total(manual)}, which is more than chance "
        "explains."
    )
    remedy = (
        f"{_cause(ledger, actual - manual)} New risks pay the manual rate, so check balance(by=); "
        "rebalance(total='actual') scales premiums to the book's claims."
    )
    return Check(ratio, reading, [Finding(fact, remedy)])


def of_premiums(ledger: Ledger, own_rows: Prices) -> Check:
    """`own_rows` prices each row of the fit with all its risk's experience."""
    fitted, rows = ledger.fitted, ledger.rows
    if not (fitted.rater.credits_risks or credits_cells(fitted.rater)):
        return Check.not_tested("Every risk pays the manual premium.")
    amount = amounts(ledger.experience, rows)
    actual, rated = ledger.actual @ rows.copies, own_rows.premium * amount @ rows.copies
    if _has_no_ratio(ledger, rated):
        return Check.not_tested(_NO_RATIO)
    ratio = actual / rated
    reading = f"The book's actual total is {ratio:.3f} times its experience-rated total."
    if abs(ratio - 1) <= TOLERANCE:
        return Check(ratio, reading)
    noise = finite_or(own_rows.process_var, (rows.response - own_rows.premium) ** 2)
    if abs(actual - rated) < _CLEAR * np.sqrt(fitted.widening * noise * amount**2 @ rows.copies):
        return Check(ratio, f"{reading} Under this model, chance can explain that.")
    fact = (
        f"The experience-rated premiums are off balance: the book's actual total, "
        f"{total(actual)}, is {abs(ratio - 1):.0%} {'above' if ratio > 1 else 'below'} their "
        f"total of {total(rated)}, which is more than chance explains."
    )
    remedy = (
        "The fit counts a large row little more than a small one, so look in balance(by=) for "
        "the rows that it misprices, and add their size or kind to the formula. "
        "rebalance(total='actual') scales premiums to the book's claims."
    )
    return Check(ratio, reading, [Finding(fact, remedy)])


def _chance_gaps(ledger: Ledger) -> np.ndarray:
    """Actual less manual, in books simulated from the fit with new risk effects."""
    rows, rater, experience = ledger.rows, ledger.fitted.rater, ledger.experience
    order = np.argsort(-rows.by_risk(np.abs(ledger.manual)), kind="stable")
    lengths = np.bincount(rows.risk, minlength=rows.risks)[order]
    largest = int(np.searchsorted(np.cumsum(lengths), _LARGEST_ROWS)) + 1
    stride = max(1, int(lengths[largest:].sum()) // _SAMPLED_ROWS)
    stands_for = np.zeros(rows.risks)
    stands_for[order[:largest]], stands_for[order[largest + stride // 2 :: stride]] = 1, stride
    chosen = np.flatnonzero(stands_for[rows.risk])
    scale = (np.sqrt(stands_for[rows.risk] * rows.copies) * amounts(experience, rows))[chosen]
    kept, risk = renumbered(rows.risk[chosen], rows.risks)
    sample, frame = rows.take(chosen).compact(), ledger.frame.iloc[chosen]
    sample = replace(sample, risk=risk, risks=len(kept))
    typical, rng = ledger.structures.mean(axis=0)[None], np.random.default_rng(0)
    structures = np.repeat(typical, _BOOKS, axis=0)
    if isinstance(rater, LogLinkBase):
        effects = rater.family.draw_new_effects(rater.read(structures), sample, rng)
        means = rater.means_given(typical, sample, effects, 0)
    else:
        means = rater.draw_means(structures, as_strangers(experience, sample, frame), rng, 0)
    drawn = rater.observe_wider(structures, means, sample, rng, ledger.fitted.widening)
    return (drawn - manual_premiums(rater, typical, sample, frame)) @ scale


def _cause(ledger: Ledger, gap: float) -> str:
    rows, experience = ledger.rows, ledger.experience
    design = rows.design[:: max(1, len(rows.design) // _SAMPLED_ROWS)]
    level = design @ np.linalg.lstsq(design, np.ones(len(design)))[0]
    if not np.allclose(level, 1):
        return "The formula has no intercept, so nothing can correct their level: add one."
    shares = rows.by_risk((ledger.actual - ledger.manual) * rows.copies) / gap
    top = np.argsort(-shares, kind="stable")[:_FEW_RISKS]
    top = top[: np.searchsorted(np.cumsum(shares[top].clip(0)), 0.5) + 1]
    if shares[top].sum() > 0.5:
        who = f"Risk{'s' * (len(top) > 1)} {checks.listed(experience.labels[top])}"
        effect, heavier = ledger.fitted.rater.options.get("effect", False), None
        if gap > 0 and experience.counts and isinstance(effect, str | None):
            heavier = heavier_law(effect)
        return (
            f"{who} alone make{'s' * (len(top) == 1)} {min(shares[top].sum(), 1):.0%} of the gap, "
            "since the fit counts a large risk little more than a small one. Add the rating "
            "factor that sets such risks apart, or price them separately"
            + (f", or try effect={heavier!r}, whose tail is heavier." if heavier else ".")
        )
    priors = " If you set a prior on the rates, check it too." * bool(ledger.fitted.facts.priors)
    if not _size_explains(ledger, gap):
        return (
            "The fit weighs a row by its precision, not by its amount, so a rating factor of the "
            f"wrong shape leaves such a gap. Band or transform the numeric factors.{priors}"
        )
    return (
        f"The likely cause is that large risks do {'worse' if gap > 0 else 'better'} than small "
        "ones at the same rating factors, since the fit counts a large risk little more than a "
        f"small one. Add a measure of size to the formula.{priors}"
    )


def _size_explains(ledger: Ledger, gap: float) -> bool:
    """Whether the larger risks miss by more than the others, and the same way."""
    rows = ledger.rows
    size = rows.by_risk(rows.volume)
    is_large = (size > _LARGER * np.median(size))[rows.risk]
    if not is_large.any():
        return False
    actual, manual = (
        np.bincount(is_large, own * rows.copies) for own in (ledger.actual, ledger.manual)
    )
    of_small, of_large = actual / manual
    return bool((of_large - of_small) / (gap / manual.sum()) > 0.5)
