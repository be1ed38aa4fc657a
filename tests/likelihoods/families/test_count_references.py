"""Maximum likelihood against R (glm, MASS 7.3.58, lme4 1.1.31; see reference.R) and against
separate closed-form or 561-point-grid calculations."""

import numpy as np
import pytest
from scipy.special import kl_div
from support.books import count_book, eb, fit, ignoring

import bayescred as bc

POISSON = [
    -3.3818271034,
    1.2106435393,
    -0.12559998602,
    0.0398325675,
    -1.5548946504,
    -0.2906307738,
    1.1765180027,
    0.83017172669,
]
NB = [
    -1.2803161986,
    0.99668391894,
    -0.25769439684,
    0.044993204473,
    -0.46480161342,
    -0.78951460358,
    0.31995817832,
    0.25029611328,
]
GLMER = [
    -0.35325810602 + 0.95326558999**2 / 2,
    0.76260180477,
    -0.33176875169,
    0.38497555901,
    -0.7981077376,
    -0.93576987408,
    -0.46171874906,
    -0.12700307784,
]


@pytest.mark.parametrize(
    ("factory", "effect", "loglik", "params"),
    [
        (bc.poisson_shared, None, -7733.1410, {"beta": POISSON}),
        (bc.nb_shared, None, -4284.1743, {"beta": NB, "overdispersion": 1.9998939}),
        (bc.poisson_shared, "gamma", -4342.666, {"shared_var": 1.19748}),
        (bc.poisson_shared, "lognormal", None, {"beta": GLMER, "shared_sigma": 0.95326559}),
        (
            bc.nb_shared,
            "lognormal",
            -4027.057,
            {"shared_sigma": 0.88996, "overdispersion": 0.43406},
        ),
    ],
)
def test_lgpif(lgpif, factory, effect, loglik, params):
    result = eb(factory(lgpif[0], effect))
    assert loglik is None or result.loglik == pytest.approx(loglik, abs=0.01)
    for name, value in params.items():
        np.testing.assert_allclose(result.params[name], value, rtol=1e-3)


def test_ships():
    formula = "incidents ~ C(period) + C(year)"
    result = eb(
        bc.poisson_shared(
            bc.Portfolio(bc.datasets.ships(), formula, risk="type", exposure="service")
        )
    )
    assert result.loglik == pytest.approx(-74.811217, abs=1e-5)
    assert result.params["shared_var"] == pytest.approx(0.09363, rel=1e-3)


def test_lgpif_backtest(lgpif):
    methods = {
        "GLM": lambda book: eb(bc.poisson_shared(book, None)),
        "Poisson": lambda book: eb(bc.poisson_shared(book)),
        "NB": lambda book: eb(bc.nb_shared(book)),
    }
    deviance = bc.backtest(lgpif[1], methods).scores.deviance
    np.testing.assert_allclose(deviance, [2.7429, 1.4163, 1.3354], atol=1e-4)


def test_full_bayes_predicts_lgpif(lgpif):
    result, held_out = fit(bc.nb_shared(lgpif[0])), lgpif[1].data.query("Year == 2010")
    assert result.sampler == "metropolis"
    assert 2 * kl_div(held_out.Freq, result.premiums(held_out).premium).mean() <= 1.36


def test_lgpif_score_statistics(lgpif):
    assert bc.classical.pinquet_test(lgpif[0]).statistic == pytest.approx(1129.359, abs=1e-3)
    assert bc.classical.nb_score_test(lgpif[0]).statistic == pytest.approx(146.794, abs=1e-3)


@pytest.mark.slow
def test_french_motor(real_data):
    formula, fits = "NbClaim ~ Usage + VehType + VehPower", []
    book = bc.Portfolio(
        real_data("french_motor.csv.gz"), formula, risk="IDpol", period="Year", exposure="Expo"
    )

    def rated(earlier):
        fits.append(eb(bc.poisson_shared(earlier)))
        return fits[-1]

    scores = bc.backtest(
        book, {"GLM": lambda b: eb(bc.poisson_shared(b, None)), "rated": rated}
    ).scores
    np.testing.assert_allclose(scores.deviance, [0.5279, 0.4862], atol=1e-4)
    assert fits[0].loglik == pytest.approx(-120316.91, abs=0.01)
    assert fits[0].params["shared_var"] == pytest.approx(0.92888, rel=1e-3)


def test_standard_errors_are_those_of_the_information_matrix():
    book = count_book()
    result = eb(bc.poisson_shared(book, None))
    x = np.column_stack([np.ones(240), book.data.x])
    information = (x.T * result.premiums(book.data).premium.to_numpy()) @ x
    np.testing.assert_allclose(
        result.standard_errors, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-4
    )


def test_standard_errors_match_the_spread_over_simulated_books():
    results = [eb(bc.nb_shared(count_book(200, seed=2 * seed))) for seed in range(80)]
    spread = np.std([r.summary().estimate for r in results], axis=0, ddof=1)
    np.testing.assert_allclose(
        np.mean([r.standard_errors for r in results], axis=0), spread, rtol=0.25
    )


@pytest.mark.parametrize("factory", [bc.poisson_shared, bc.nb_shared, bc.nb_saturated])
def test_a_variance_of_zero_is_a_result(factory):
    data = count_book().data.assign(n=1, e=1.0)
    book = bc.Portfolio(data, "n ~ 1", risk="risk", period="t", exposure="e")
    with ignoring(bc.BoundaryWarning), pytest.warns(bc.BoundaryWarning, match="estimated at zero"):
        result = eb(factory(book))
    assert result.params["shared_var"] == 0 and result.converged
    assert any("shared_var" in note for note in result.notes)
    assert result.loglik == pytest.approx(-240)
    np.testing.assert_allclose(
        result.premiums()[["premium", "credibility"]], [[1, 0]] * 60, atol=1e-6
    )
