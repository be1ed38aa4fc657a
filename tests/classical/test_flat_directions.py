"""A parameter that the book says little of must not carry the estimate away."""

import os
from pathlib import Path

import pandas as pd
import pytest
from support.books import eb, ignoring

import bayescred as bc


@pytest.mark.slow
def test_a_second_noise_near_zero_leaves_the_negative_binomials_estimate():
    folder = Path(os.environ.get("BAYESCRED_DATA", ""))
    if not (folder / "lgpif_claims.csv").exists():
        pytest.skip("needs LGPIF and its claims in BAYESCRED_DATA; see docs/data.md")
    data = pd.read_csv(folder / "lgpif.csv")
    county = pd.read_csv(folder / "lgpif_claims.csv").groupby("PolicyNum").CountyCode.first()
    data = data.assign(county=data.PolicyNum.map(county).fillna("none"))
    data = data.assign(tariff=data.Premium**0.7 / 700)
    formula = "Freq ~ C(np.digitize(LnCoverage, [1, 2, 4])) + (1 | EntityType/county)"
    with ignoring(bc.BayescredWarning):
        book = bc.Portfolio(data, formula, risk="PolicyNum", period="Year", manual_rate="tariff")
        one, two = (eb(model(book)).params for model in (bc.nb_shared, bc.nb_saturated))
    assert two["total_overdispersion"] == pytest.approx(one["overdispersion"], rel=0.05)
    assert two["shared_var"] == pytest.approx(one["shared_var"], rel=0.05)
