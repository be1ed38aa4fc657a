"""The textbook models, sampled by NUTS, as the oracle for the integrated ones."""

import preliz as pz
import pytest
from support.books import (
    AVERAGES,
    COUNTS,
    assert_same_posterior,
    count_data,
    fit,
    ignoring,
    trend_data,
)

import bayescred as bc

DATA = count_data(20, 4, overdispersion=0.4)
# Multiplicities are weights in one form and separate risks in the other.
BOOK = bc.Portfolio(DATA.assign(m=1 + (DATA.risk < 5)), "n ~ x", multiplicity="m", **COUNTS)
TRENDS = bc.Portfolio(
    trend_data(12, 5, rho=0.3, within_var=4000).drop([2, 13]), "y ~ t", **AVERAGES
)
# A latent gamma effect has a funnel at zero variance, which these priors stay out of.
AWAY = {
    "shared_var": pz.Gamma(6, 12),
    "saturated_var": pz.Gamma(8, 32),
    "overdispersion": pz.Gamma(4, 16),
}

MODELS = {
    "poisson gamma": lambda latent: bc.poisson_shared(BOOK, latent=latent),
    "poisson inverse Gaussian": lambda latent: bc.poisson_shared(
        BOOK, "inverse_gaussian", latent=latent
    ),
    "nb": lambda latent: bc.nb_shared(BOOK, latent=latent),
    "saturated": lambda latent: bc.nb_saturated(BOOK, "gamma", priors=AWAY, latent=latent),
    "tomberlin": lambda latent: bc.tomberlin(BOOK, ["g", "t"], latent=latent),
    "hachemeister": lambda latent: bc.hachemeister(TRENDS, errors="ma1", latent=latent),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_integrated_and_latent_forms_agree(name):
    with ignoring(bc.ConvergenceWarning):
        integrated = fit(MODELS[name](False), chains=2, tune=400)
        latent = fit(MODELS[name](True), chains=2, draws=2000, target_accept=0.95)
    assert latent.sampler == "nuts" and latent.diagnostics["r_hat"] < 1.02
    assert integrated.diagnostics["r_hat"] < 1.02
    assert_same_posterior(integrated, latent)
