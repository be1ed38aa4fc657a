import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.books import COUNTS, count_book, count_data, fit

import bayescred as bc
from bayescred.classical import nb_score_test, pinquet_test
from bayescred.classical.score_tests import _dispersion_information


@pytest.mark.slow
def test_overdispersion_trips_pinquet_and_not_the_nb_test():
    books = [count_book(100, 5, 2 * seed, shared_var=0, overdispersion=0.5) for seed in range(300)]
    assert np.mean([pinquet_test(book).pvalue < 0.05 for book in books]) > 0.9
    assert 0.015 < np.mean([nb_score_test(book).pvalue < 0.05 for book in books]) < 0.085
    assert nb_score_test(count_book(100, 5)).pvalue < 1e-6


@pytest.mark.slow
def test_the_nb_statistic_is_standard_normal_at_zero_overdispersion():
    """Half of these Poisson books estimate it at exactly zero."""
    found = [
        nb_score_test(count_book(300, 2, 2 * seed, shared_var=0, overdispersion=0)).statistic
        for seed in range(200)
    ]
    assert abs(np.mean(found)) < 0.25 and np.std(found) == pytest.approx(1, abs=0.15)


def test_underdispersed_counts_give_the_correlation_statistic():
    data = count_data(50, 2).assign(e=1.0, n=lambda d: 1 + d.risk % 2)
    residual = (data.n - 1.5).to_numpy().reshape(50, 2)
    expected = residual.prod(axis=1).sum() / np.sqrt(50 * 1.5**2)
    assert nb_score_test(bc.Portfolio(data, "n ~ 1", **COUNTS)).statistic == pytest.approx(expected)


@pytest.mark.parametrize(("mean", "alpha"), [(0.1, 0.5), (3, 0.01), (400, 2.0), (50_000, 0.001)])
def test_the_information_for_overdispersion_is_lawlesss_sum(mean, alpha):
    j = np.arange(200_000)
    tail = stats.nbinom.sf(j, 1 / alpha, 1 / (1 + alpha * mean))
    expected = ((tail / (1 / alpha + j) ** 2).sum() - alpha * mean / (mean + 1 / alpha)) / alpha**4
    assert _dispersion_information(np.array([mean]), alpha)[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("test", [pinquet_test, nb_score_test])
def test_multiplicity_and_manual_rates(test):
    data = count_data()
    twice = pd.concat([data, data[data.risk < 20].assign(risk=lambda d: d.risk + 100)])
    collapsed = data.assign(m=1 + (data.risk < 20), rate=data.w, e=data.e / data.w)
    book = bc.Portfolio(collapsed, "n ~ x", multiplicity="m", manual_rate="rate", **COUNTS)
    assert test(book).statistic == pytest.approx(
        test(bc.Portfolio(twice, "n ~ x", **COUNTS)).statistic
    )


def test_the_bootstrap_agrees_with_the_normal_limit():
    book = count_book(200, 4, shared_var=0)
    result = nb_score_test(book, bootstrap=199, seed=0)
    assert result.pvalue == pytest.approx(nb_score_test(book).pvalue, abs=0.12)
    assert result.idata.posterior.statistic.size == 199 and "bootstrap" in repr(result)


@pytest.mark.parametrize("test", [nb_score_test, pinquet_test])
def test_a_statistic_beyond_all_of_19_replicates_is_rejected(test):
    result = test(count_book(100, 5), bootstrap=19, seed=0)
    assert result.pvalue == 0.05 and result.conclusion.startswith("Rejected")


def test_what_the_results_say():
    book = count_book(100, 5)
    assert "overdispersion also trips" in repr(pinquet_test(book))
    assert "experience rating is justified" in nb_score_test(book)._repr_html_()
    with pytest.raises(bc.DataError, match="every risk has one row"):
        nb_score_test(bc.Portfolio(book.data, "n ~ x", exposure="e"))


def test_the_predictive_check_tells_good_models_from_bad():
    book = count_book(150, 4, shared_var=0.3, overdispersion=0.8)
    models = bc.nb_shared(book, None), bc.nb_shared(book), bc.poisson_shared(book)
    without, right, poisson = (bc.predictive_check(fit(m), draws=60, seed=0) for m in models)
    assert without.pvalue < 0.05 < right.pvalue < 0.95 < poisson.pvalue
    assert right.statistic == nb_score_test(book).statistic


def test_too_few_replicates_to_reject_draw_a_warning():
    with pytest.warns(bc.ApproximationWarning, match="can never reject"):
        bc.classical.pinquet_test(count_book(100, 5), bootstrap=18, seed=0)
