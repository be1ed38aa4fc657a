"""A prior means what PreliZ means by it, and nothing that the user stated is dropped in silence."""

import numpy as np
import preliz as pz
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from preliz.distributions import all_continuous
from preliz.internal import distribution_helper
from support.books import count_book, eb, fit

import bayescred as bc
from bayescred.bayes.density.graph import Program

BOOK = count_book()
NOT_IN_PYMC = {"BetaPrime", "BetaScaled", "Frechet", "LogLogistic"}
VALUES = {"lower": 0.1, "upper": 1.7, "c": 0.6, "mu": 0.4, "sigma": 0.2, "q": 0.3, "m": 0.2}


def every_parametrisation():
    for family in all_continuous:
        if family.__name__ not in NOT_IN_PYMC:
            for names in getattr(family, "parametrizations", None) or [family().param_names]:
                given = {name: VALUES.get(name, 2.3 + 0.4 * i) for i, name in enumerate(names)}
                yield pytest.param(family, given, id=f"{family.__name__}({','.join(names)})")


def assert_same_density(prior, monkeypatch):
    def uncompiled(*graph, **options):  # PreliZ would spend seconds compiling each density
        return pytensor.function(*graph, **options | {"mode": pytensor.Mode("py", None)})

    monkeypatch.setattr(distribution_helper, "function", uncompiled)
    model = bc.poisson_shared(BOOK, priors={"beta": {"Intercept": prior}})
    points, value = np.array([0.25, 0.45, 0.7, 0.9]), pt.scalar()
    [found] = Program([value], [pm.logp(model["beta_0"], value)])(points)
    np.testing.assert_allclose(found, prior.logpdf(points), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "given"), list(every_parametrisation()))
def test_every_family_has_its_own_density(family, given, monkeypatch):
    assert_same_density(family(**given), monkeypatch)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pz.AsymmetricLaplace(kappa=2, mu=0.5, b=0.1),
        lambda: pz.Truncated(pz.Gamma(2, 3), upper=2),
        lambda: pz.Mixture([pz.AsymmetricLaplace(2, 0.5, 0.1), pz.Normal(0, 1)], [1, 3]),
        lambda: pz.Mixture([pz.Truncated(pz.Normal(0, 1), 0), pz.Gamma(2, 3)], [1, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:No safe default transform")
def test_a_law_inside_another_keeps_its_meaning(make, monkeypatch):
    assert_same_density(make(), monkeypatch)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pz.LogLogistic(1, 3), "PyMC has no LogLogistic"),
        (lambda: pz.Truncated(pz.SkewNormal(0, 1, 2), 0), "PyMC has no Truncated"),
        (lambda: pz.Gamma([2, 3], 4), "is one number"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused_at_once(prior, message):
    with pytest.raises(ValueError, match=message):
        bc.poisson_shared(BOOK, priors={"shared_var": prior()})


@pytest.mark.parametrize("method", [eb, bc.classical.buhlmann])
def test_a_classical_estimator_names_the_beliefs_that_it_does_not_use(method):
    model = bc.poisson_shared(BOOK, priors={"shared_var": pz.Gamma(200, 10)}).copy()
    with model:
        pm.Potential("market", -(model["shared_var"] ** 2))
    with pytest.warns(bc.BayescredWarning, match="prior for 'shared_var', or .* 'market'"):
        result = method(model)
    assert sum("did not use" in note for note in result.notes) == 1
    assert result.loglik == method(bc.poisson_shared(BOOK)).loglik


def test_options_that_a_fit_cannot_use_are_named():
    model = bc.poisson_shared(BOOK)
    first = fit(model, target_accept=0.99)
    assert "does not use target_accept=" in " ".join(repr(first).split())
    with pytest.warns(bc.BayescredWarning, match="did not use draws="):
        bc.fit(model, trace=first.idata, draws=10)
