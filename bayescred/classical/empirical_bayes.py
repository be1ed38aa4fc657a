"""The maximum of a model's marginal likelihood, plugged in."""

from bayescred.classical.beliefs import naming_unused_beliefs
from bayescred.classical.result import ClassicalResult, result_of_estimate
from bayescred.likelihoods.base import likelihood_of
from bayescred.numerics.running.cluster import Client


def empirical_bayes(model: object, *, client: Client | None = None) -> ClassicalResult:
    """Maximum likelihood for any model, with premiums that treat the estimate as known.

    The likelihood is the one that `bayescred.fit` samples; priors and potentials play no part,
    and a warning names any that you gave. A model with a parameter fixed by `pymc.do` is
    refused. A variance of zero is returned, with a `BoundaryWarning`.

    Parameters
    ----------
    model
        A model, such as `bayescred.nb_shared(book)`.
    client
        A Dask client, to hold a count model's book on its workers.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.ships(), "incidents ~ C(period) + C(year)",
    ...                     risk="type", exposure="service")
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> round(result.loglik, 4), round(result.params["shared_var"], 4)
    (-74.8112, 0.0936)
    """
    likelihood = likelihood_of(model, "empirical_bayes")
    with likelihood.on_cluster(client) as evaluator:
        found = evaluator.estimate()
    result = result_of_estimate("Empirical Bayes", likelihood, found)
    return naming_unused_beliefs(model, "empirical_bayes", result)
