"""Limited-fluctuation credibility: the square-root rule."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayescred.classical.result import (
    ClassicalResult,
    bootstrap,
    classical_result,
    with_unknown_rates,
)
from bayescred.data import checks
from bayescred.data.design.sparse_levels import warn_of_empty_levels
from bayescred.data.experience import Experience
from bayescred.data.portfolio import Portfolio, either_of
from bayescred.data.rows import Quote, Rows
from bayescred.errors import DataError
from bayescred.likelihoods.base import Tables, saved
from bayescred.likelihoods.estimating.glm import Pooled, least_squares, poisson_glm_on
from bayescred.likelihoods.families.counts.tables import (
    BonusMalusTables,
)
from bayescred.likelihoods.families.effects import draw_gamma
from bayescred.likelihoods.moments import MomentRater, Moments
from bayescred.likelihoods.parameters import (
    BETA,
    POSITIVE,
    VARIANCE,
    Layout,
    Parameter,
)
from bayescred.results.facts import Facts


def full_credibility_standard(
    prob: float = 0.9, tolerance: float = 0.05, severity_cv: float = 0.0
) -> float:
    """The claims needed for experience to lie within `tolerance` of its mean with probability
    `prob`.

    Parameters
    ----------
    prob
        The probability that experience lies within the tolerance.
    tolerance
        The error allowed, as a share of the mean.
    severity_cv
        A claim cost's standard deviation over its mean.

    Examples
    --------
    >>> round(full_credibility_standard())
    1082
    """
    checks.probability("prob", prob)
    checks.probability("tolerance", tolerance)
    return float((special.ndtri((1 + prob) / 2) / tolerance) ** 2 * (1 + severity_cv**2))


@saved
class FluctuationRater(MomentRater):
    title = "the square-root rule"

    def __init__(self, experience: Experience, basis: str) -> None:
        checks.choice("basis", basis, ["observed", "expected"])
        self.experience, self.options, self.counts = experience, {"basis": basis}, experience.counts

    def declare(self) -> Layout:
        standard = Parameter("full_credibility", "volume for full credibility", (), POSITIVE)
        variances = [Parameter(name, constraint=VARIANCE) for name in ("between", "within")]
        return Layout(self.coords, [BETA, standard, *variances])

    @property
    def tables(self) -> tuple[type[Tables], ...]:
        return (BonusMalusTables,) if self.counts else ()

    def noise(self, structure: np.ndarray) -> float:
        return 0.0 if self.counts else float(self.read(structure).within)

    def manual(self, beta: np.ndarray, rows: Rows) -> np.ndarray:
        return rows.expected(beta) if self.counts else (rows.design @ beta)[rows.pattern]

    def deviations(self, beta: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each risk's volume, and its mean departure from the manual: relative for counts."""
        manual = self.manual(beta, rows)
        volume = rows.by_risk(manual if self.counts else rows.volume)
        excess = rows.by_risk((rows.response - manual) * (1 if self.counts else rows.volume))
        return volume, excess / np.where(volume > 0, volume, 1)

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        estimate = self.read(structure)
        beta, between, within = estimate.beta, estimate.between, estimate.within
        volume, deviation = self.deviations(beta, quote.past)
        observed = self.counts and self.options["basis"] == "observed"
        size = quote.past.by_risk(quote.past.response) if observed else volume
        z = np.sqrt(np.minimum(1, size / estimate.full_credibility))
        error = z**2 * within / np.where(volume > 0, volume, 1) + (1 - z) ** 2 * between
        manual, risk = self.manual(beta, quote.new), quote.new.risk
        unit = manual if self.counts else 1
        return Moments(
            manual, z[risk], manual + unit * (z * deviation)[risk], unit**2 * error[risk]
        )


def limited_fluctuation(
    book: Portfolio,
    *,
    prob: float = 0.9,
    tolerance: float = 0.05,
    standard: float | None = None,
    basis: str = "observed",
) -> ClassicalResult:
    """Z = min(1, sqrt(volume / standard)), with the formula's fit as the complement.

    Parameters
    ----------
    book
        The portfolio to fit.
    prob, tolerance
        They set the usual standard: 1,082 claims by default. For averages it is in units of weight,
        and is multiplied by the squared coefficient of variation at unit weight.
    standard
        Your own standard instead.
    basis
        For counts, whether a risk's volume is its `"observed"` or its `"expected"` claims.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> premiums = bc.classical.limited_fluctuation(book, standard=30).premiums()
    """
    if standard is not None and not 0 < standard < np.inf:
        raise ValueError(f"standard must be a positive volume; got {standard!r}.")
    experience = either_of(book, "limited_fluctuation")
    rater, rows = FluctuationRater(experience, basis), experience.rows.expanded()
    claims = full_credibility_standard(prob, tolerance)
    freedom = len(rows) - len(np.unique(rows.risk))
    if rater.counts:
        warn_of_empty_levels(experience)
    elif not freedom:
        raise DataError("The within variance needs several periods for some risks. Name risk=.")

    def estimate(rows: Rows) -> np.ndarray:
        beta = (
            poisson_glm_on(rows)
            if rater.counts
            else least_squares(rows, rows.response, rows.volume)
        )
        (volume, deviation), within, needed = rater.deviations(beta, rows), 1.0, claims
        if not rater.counts:
            residual = rows.response - rater.manual(beta, rows) - deviation[rows.risk]
            within = rows.volume @ residual**2 / freedom
            needed *= within / np.average(rows.response, weights=rows.volume) ** 2
        # The rule itself needs no between variance; the premium's error does.
        between = max(
            0.0, (volume @ deviation**2 - np.count_nonzero(volume) * within) / volume.sum()
        )
        return rater.layout.join(
            beta=beta, full_credibility=standard or needed, between=between, within=within
        )

    structure, pooled = estimate(rows), Pooled.of(rows)

    def refit(rng: np.random.Generator) -> np.ndarray:
        found = rater.read(structure)
        manual, between, within = rater.manual(found.beta, rows), found.between, found.within
        if rater.counts:
            drawn = 1.0 * rng.poisson(manual * draw_gamma(between, (rows.risks,), rng)[rows.risk])
        else:
            drawn = rng.normal(
                manual + rng.normal(0, between**0.5, rows.risks)[rows.risk],
                (within / rows.volume) ** 0.5,
            )
        own = estimate(replace(rows, response=drawn))
        return with_unknown_rates(rater, own, pooled, rng) if rater.counts else own

    facts = Facts("Limited fluctuation")
    return classical_result(ClassicalResult, facts, rater, structure, bootstrap(refit))
