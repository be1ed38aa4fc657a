"""Endorsed books whose rows may be dated by either end, on any day of the month."""

import numpy as np
import pandas as pd
import pytest
from support.books import AVERAGES, COUNTS, eb, trend_data

import bayescred as bc
from bayescred.data.portfolio import experience_of


def endorsed(first_days, months, ends, periods=4, rate=0.4):
    rng, rows = np.random.default_rng(months), []
    for risk, first in enumerate(first_days):
        for period in range(periods):
            start, end = (first + pd.DateOffset(months=months * (period + k)) for k in (0, 1))
            days = (end - start).days
            cuts = np.unique([0, *rng.integers(4, days - 3, rng.poisson(rate)), days])
            for opens, closes in zip(cuts, cuts[1:]):
                date = start + pd.Timedelta(days=closes - 1 if ends else opens)
                rows.append((risk, date, (closes - opens) / days * months / 12, 0))
    return pd.DataFrame(rows, columns=["risk", "t", "e", "n"])


@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize("months", [1, 2, 3, 6, 12])
@pytest.mark.parametrize(
    "first_days",
    [[pd.Timestamp("2021-09-12")] * 40, pd.date_range("2021-12-01", "2021-12-31")],
    ids=["one day", "every day of a month"],
)
def test_every_period_gets_its_own_pieces(first_days, months, ends):
    book = bc.Portfolio(endorsed(first_days, months, ends), "n ~ 1", **COUNTS)
    found = experience_of(book)
    np.testing.assert_allclose(found.rows.volume, np.full(4 * len(first_days), months / 12))
    assert ("ending" if ends else "starting") in found.facts["Periods"]


def test_a_split_average_changes_no_premium_at_given_parameters():
    data = trend_data(10, 4)
    result = eb(bc.hachemeister(bc.Portfolio(data, "y ~ 1", **AVERAGES)))
    own = data[data.risk == 3].assign(risk=99)
    pieces = pd.concat(
        [own.assign(w=own.w / 4, y=own.y + 9), own.assign(w=own.w * 0.75, y=own.y - 3)]
    )
    split = result.premiums(own.tail(1), history=pieces)
    np.testing.assert_allclose(split, result.premiums().loc[[3]])
