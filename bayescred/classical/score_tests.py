"""Is experience rating justified? Score tests for a shared effect (Lee, Kim and Ahn)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NotRequired, TypedDict

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bayescred.classical.result import replicate
from bayescred.data import checks
from bayescred.data.design.sparse_levels import warn_of_empty_levels
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.portfolio import Portfolio, counts_of
from bayescred.errors import ApproximationWarning, DataError, warn
from bayescred.likelihoods.estimating.glm import poisson_glm_on
from bayescred.likelihoods.families.counts.integrals import Noise
from bayescred.likelihoods.families.counts.likelihood import CountLikelihood
from bayescred.likelihoods.families.effects import draw_gamma, rising
from bayescred.likelihoods.pricing.premiums import mean_rates
from bayescred.numerics.running.cluster import Client
from bayescred.results.hypothesis import TestResult

_FEWEST_REPLICATES = 19  # the smallest p-value is 1 / (1 + replicates)


@dataclass(frozen=True)
class Score:
    statistic: float
    beta: np.ndarray  # the fit under the null
    overdispersion: float


def pinquet_score(experience: Experience) -> Score:
    rows = experience.rows
    beta = poisson_glm_on(rows)
    claims, expected = rows.by_risk(rows.response), rows.by_risk(rows.expected(beta))
    excess = rows.risk_copies @ ((claims - expected) ** 2 - claims)
    return Score(float(excess / np.sqrt(2 * rows.risk_copies @ expected**2)), beta, 0.0)


def _dispersion_score(claims: np.ndarray, mean: np.ndarray | float, alpha: float) -> np.ndarray:
    """d log NB / d alpha, in a form that holds down to alpha = 0."""
    if alpha < 1e-7:
        return ((claims - mean) ** 2 - claims) / 2
    u = alpha * mean
    rest = (np.log1p(u) - u / (1 + u)) / alpha**2
    return rising(claims, np.asarray(alpha))[1] / alpha - claims * mean / (1 + u) + rest


def _dispersion_information(means: np.ndarray, alpha: float) -> np.ndarray:
    """The variance of that score. It is smooth in the mean, so it is summed on a grid of means."""
    if alpha < 1e-7:
        return means**2 / 2
    held = np.log(np.maximum(means, 1e-6))
    grid = np.arange(held.min() - 0.2, held.max() + 0.3, 0.1)
    ratios = []
    for mean in np.exp(grid):
        sd = np.sqrt(mean + alpha * mean**2)
        low, high = max(0.0, mean - 12 * sd), mean + 12 * sd + 45 * alpha * mean + 25
        # Every count up to 2,000, and a geometric sample of any beyond.
        claims = np.arange(np.floor(low), min(high, 2000))
        if high > 2000:
            claims = np.union1d(claims, np.round(np.geomspace(max(low, 2000), high, 4000)))
        log_pmf = (
            rising(claims, np.asarray(alpha))[0]
            - special.gammaln(claims + 1)
            + claims * np.log(mean)
        )
        mass = np.exp(log_pmf - (claims + 1 / alpha) * np.log1p(alpha * mean)) * np.gradient(claims)
        ratios.append(mass @ _dispersion_score(claims, mean, alpha) ** 2 / mean**2)
    return means**2 * np.exp(CubicSpline(grid, np.log(ratios))(held))


def nb_score(experience: Experience) -> Score:
    rows = experience.rows
    if np.bincount(rows.risk).max() < 2:
        raise DataError(
            "The NB score test looks for correlation between a risk's periods, but every risk "
            "has one row. Name risk= and give several periods per risk; with one row, a shared "
            "effect cannot be told from overdispersion."
        )
    glm = CountLikelihood(experience, None, "nb")
    null = glm.read(glm.estimate().structures[0])
    beta, alpha, claims, copies = null.beta, float(null.overdispersion), rows.response, rows.copies
    mean = rows.expected(beta)
    weight, residual = mean / (1 + alpha * mean), (claims - mean) / (1 + alpha * mean)
    bend = (claims + 2 * alpha * claims * mean - alpha * mean**2) / (1 + alpha * mean) ** 2
    score = (rows.risk_copies @ rows.by_risk(residual) ** 2 - copies @ bend) / 2
    squares = copies @ weight**2
    information = (rows.risk_copies @ rows.by_risk(weight) ** 2 + alpha * squares) / 2
    slope = squares / 2 / (copies @ _dispersion_information(mean, alpha))
    # At an interior estimate alpha's own score is zero, and this is Theorem 2 as printed. At
    # alpha = 0 it is not, and leaving it in would bias the test towards the null.
    score -= slope * copies @ _dispersion_score(claims, mean, alpha)
    return Score(float(score / np.sqrt(information - slope * squares / 2)), beta, float(alpha))


def _with_groups_known(experience: Experience, noise: Noise) -> Experience:
    """Each level's effect, as fitted under the null, becomes part of its rows' manual rate."""
    if not experience.schema.terms:
        return experience
    null, rows = CountLikelihood(experience, None, noise), experience.rows
    structures = null.layout.changed(null.few(null.estimate().structures), beta=0)
    patterns, pattern = null.encode(rows)
    manual_rate = rows.manual_rate * mean_rates(structures, patterns)[pattern]
    known = experience.with_rows(replace(rows, manual_rate=manual_rate, level=rows.level[:, :0]))
    known.schema = replace(known.schema, terms=())
    return known


def _cautions(experience: Experience) -> str:
    rows, found = experience.rows, []
    if experience.schema.terms:
        whose = "terms'" if experience.book.formula.calls else "groups'"
        found.append(
            f"The {whose} effects are held at their estimates. Small levels absorb some of their "
            "risks' own effects, so the test then rejects less often."
        )
    if experience.calendar and len(distinct([rows.risk, rows.step], len(rows))[1]) < len(rows):
        found.append(
            "Some risks have several rows in one period, so a shock that they share for that "
            "period alone can trip the test. A backtest shows whether the differences last."
        )
    return " ".join(found)


def simulated_pvalue(observed: float, replicates: np.ndarray) -> float:
    return float((1 + np.sum(replicates >= observed)) / (1 + len(replicates)))


class _Verdict(TypedDict):
    statistic: float
    pvalue: float
    pvalue_method: str
    replicates: NotRequired[np.ndarray]


def _test(
    score: Callable[[Experience], Score],
    experience: Experience,
    noise: Noise,
    bootstrap: int,
    seed: int | None,
    client: Client | None,
) -> _Verdict:
    checks.at_least("bootstrap", bootstrap, 0)
    warn_of_empty_levels(experience)
    experience = _with_groups_known(experience, noise)
    found = score(experience)
    if not bootstrap:
        pvalue = float(special.ndtr(-found.statistic))
        return {"statistic": found.statistic, "pvalue": pvalue, "pvalue_method": "normal limit"}
    if bootstrap < _FEWEST_REPLICATES:
        warn(
            f"With bootstrap={bootstrap} the p-value cannot fall to 0.05, so the test can never "
            "reject. Use a few hundred replicates, or bootstrap=0 for the normal limit.",
            ApproximationWarning,
        )
    rows = experience.rows.expanded()
    mean = rows.expected(found.beta)

    def refit(rng: np.random.Generator) -> float:
        claims = rng.poisson(mean * draw_gamma(found.overdispersion, mean.shape, rng))
        return score(experience.with_rows(replace(rows, response=1.0 * claims))).statistic

    replicates = np.array(replicate(refit, bootstrap, np.random.default_rng(seed), client))
    return {
        "statistic": found.statistic,
        "pvalue": simulated_pvalue(found.statistic, replicates),
        "pvalue_method": f"parametric bootstrap, {bootstrap:,} replicates",
        "replicates": replicates,
    }


def pinquet_test(
    book: Portfolio, *, bootstrap: int = 0, seed: int | None = None, client: Client | None = None
) -> TestResult:
    """Pinquet's (1997) score test of a Poisson GLM against a shared effect.

    Plain overdispersion also trips it, so prefer `nb_score_test` when risks have several periods.

    Parameters
    ----------
    book
        The portfolio to test.
    bootstrap
        How many books to simulate under the null for the p-value. With 0, it comes from the normal
        limit.
    seed
        The same seed gives the same random draws.
    client
        A Dask client, to spread the simulated books' refits.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> test = bc.classical.pinquet_test(book)
    """
    experience = counts_of(book, "pinquet_test", groups=True)
    found = _test(pinquet_score, experience, "poisson", bootstrap, seed, client)
    further = _cautions(experience)
    return TestResult(
        name="Pinquet's score test",
        null="Claims are independent Poisson counts, with no effect shared by a risk's periods.",
        conclusion="Rejected at the 5% level: claims vary more than Poisson counts would."
        if found["pvalue"] <= 0.05
        else "Not rejected at the 5% level: no evidence for experience rating.",
        caution="Plain overdispersion also trips this test, so rejection alone does not justify "
        "experience rating. The NB score test tells the two apart." + f" {further}" * bool(further),
        **found,
    )


def nb_score_test(
    book: Portfolio, *, bootstrap: int = 0, seed: int | None = None, client: Client | None = None
) -> TestResult:
    """The score test of an NB GLM against a shared effect: Theorem 2 of Lee, Kim and Ahn.

    It allows for overdispersion, so it rejects only when a risk's periods move together. The
    arguments are those of `pinquet_test`.

    Parameters
    ----------
    book
        The portfolio to test.
    bootstrap
        How many books to simulate under the null for the p-value. Without any, it comes from
        the normal limit.
    seed
        The same seed gives the same random draws.
    client
        A Dask client, to spread the refits.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> test = bc.classical.nb_score_test(book)
    """
    experience = counts_of(book, "nb_score_test", groups=True)
    found = _test(nb_score, experience, "nb", bootstrap, seed, client)
    return TestResult(
        name="Negative binomial score test",
        null="Claims are independent, perhaps overdispersed: a risk's periods share no effect.",
        conclusion="Rejected at the 5% level: experience rating is justified."
        if found["pvalue"] <= 0.05
        else "Not rejected at the 5% level: no evidence for experience rating.",
        caution=_cautions(experience),
        **found,
    )
