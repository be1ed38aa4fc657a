"""A curve's tail that has almost no exposure, where the posterior is far from normal."""

import numpy as np
import pandas as pd
import pytest
from support.books import eb

import bayescred as bc
from bayescred.likelihoods.estimating.thin_ends import _nearest_normal


def with_far_values():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(0, 30, 6000), "e": 1.0, "policy": np.arange(6000) // 2})
    data["n"] = rng.poisson(
        0.3 * np.exp(0.6 * np.sin(data.x / 3)) * rng.gamma(4, 1 / 4, 3000).repeat(2)
    )
    data.loc[[0, 2], ["x", "e", "n"]] = [[45, 1.0, 0], [100, 0.1, 0]]
    return data


@pytest.mark.parametrize("effect", [None, "gamma"])
def test_a_claimless_tail_expects_few_claims_and_leaves_the_rest_alone(effect):
    data = with_far_values()

    def manual(rows):
        book = bc.Portfolio(rows, "n ~ s(x)", risk="policy", exposure="e")
        return eb(bc.poisson_shared(book, effect)).premiums(rows).manual

    whole, bulk = manual(data), manual(data[data.x < 30])
    assert whole[[0, 2]].max() < 1
    assert whole.sum() == pytest.approx(data.n.sum(), rel=0.005)
    np.testing.assert_allclose(whole[bulk.index], bulk, rtol=0.06)


@pytest.mark.parametrize("spread", [1.5, 4.0, 10.0])
def test_the_mean_rate_is_that_of_the_exact_posterior(spread):
    weight, w = 0.3 / spread**2, np.linspace(-12, 4, 20_001)
    ratio = np.exp(spread * w)
    density = np.exp(-0.7 * w**2 / 2 - weight * (ratio - spread * w))
    [mean], [[root]] = _nearest_normal(np.array([[spread]]), np.array([weight]))
    found = np.exp(spread * mean + (spread * root) ** 2 / 2)
    assert found == pytest.approx(ratio @ density / density.sum(), rel=0.1)
