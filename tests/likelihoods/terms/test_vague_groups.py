"""Empirical Bayes says when it knows a group's spread too little to treat it as exact."""

import numpy as np
import pandas as pd
import pytest
from support.books import eb

import bayescred as bc


@pytest.mark.parametrize(("levels", "noted"), [(4, True), (150, False)])
def test_a_sigma_from_few_levels_gets_a_note(levels, noted):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"broker": np.repeat(np.arange(levels), 20).astype(str)})
    data["n"] = rng.poisson(np.repeat(np.geomspace(1, 4, levels), 20))
    result = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ 1 + (1 | broker)"), None))
    assert any("broker is only roughly known" in note for note in result.notes) == noted
