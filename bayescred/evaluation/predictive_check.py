"""The Bayesian counterpart of the score tests."""

from dataclasses import replace

import numpy as np

from bayescred.bayes.result import BayesFit
from bayescred.classical.result import replicate
from bayescred.classical.score_tests import nb_score, pinquet_score, simulated_pvalue
from bayescred.data import checks
from bayescred.likelihoods.base import Likelihood
from bayescred.numerics.running.cluster import Client
from bayescred.results.core import fitted_of
from bayescred.results.hypothesis import TestResult

_SCORES = {"nb_score": (nb_score, "NB score"), "pinquet": (pinquet_score, "Pinquet")}


def predictive_check(
    fit: BayesFit,
    statistic: str = "nb_score",
    *,
    draws: int = 200,
    seed: int | None = None,
    client: Client | None = None,
) -> TestResult:
    """Could the fitted model have produced a score statistic as large as the book's?

    Each replicate is a whole book simulated from one posterior draw, with new risk effects, and its
    statistic is computed as the classical test would. On a fit with `effect=None`, a small p-value
    calls for experience rating. On one with a shared effect, a p-value near 1 says that the model
    credits risks with more lasting difference than the book shows.

    Parameters
    ----------
    fit
        A result from `bayescred.fit`.
    statistic
        `"nb_score"` or `"pinquet"`.
    client
        A Dask client, to spread the replicates.
    draws
        How many random draws to make.
    seed
        The same seed gives the same random draws.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> fit = bc.fit(bc.poisson_shared(book), seed=1, progressbar=False)
    >>> check = bc.predictive_check(fit, draws=20, seed=1)
    """
    model = fitted_of(fit).rater if isinstance(fit, BayesFit) else None
    if not isinstance(model, Likelihood) or not model.experience.counts:
        raise TypeError("predictive_check takes bayescred.fit's result for a count model.")
    checks.choice("statistic", statistic, _SCORES)
    checks.at_least("draws", draws, 1)
    (score, name), structures = _SCORES[statistic], fitted_of(fit).structures
    experience, rows = model.experience, model.experience.rows.expanded()
    observed = score(experience).statistic

    def simulate(rng: np.random.Generator) -> float:
        claims = model.simulate(rng.choice(structures), rows, rng)
        return score(experience.with_rows(replace(rows, response=1.0 * claims))).statistic

    replicates = np.array(replicate(simulate, draws, np.random.default_rng(seed), client))
    pvalue = simulated_pvalue(observed, replicates)
    conclusion = "The book looks like those the model produces."
    if not 0.05 <= pvalue <= 0.95:
        side = "more" if pvalue < 0.05 else "less"
        conclusion = f"The book's risks differ {side} than the model's do: it misfits."
    return TestResult(
        f"Posterior predictive check of the {name} statistic",
        f"The book comes from the fitted model: {model.title}.",
        observed,
        pvalue,
        f"posterior predictive, {draws:,} replicates",
        conclusion,
        replicates=replicates,
    )
