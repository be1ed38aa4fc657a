"""Worker processes on loopback give the answers of one machine."""

import datetime
import os
import signal
import time
import warnings
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support.books import COUNTS, count_book, count_data, eb, fit

import bayescred as bc
from bayescred.numerics.running.cluster import ClusterSum, map_tasks


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_fit_survives_losing_a_worker(client, monkeypatch):
    model = bc.poisson_shared(count_book(17_000, 2))
    evaluate, calls = ClusterSum.evaluate, []

    def lose_a_worker(self, structures, gradient):
        calls.append(gradient)
        if calls.count(False) == 3 and not gradient:
            holders = client.who_has(self._held).values()
            assert len(holders) > 1
            os.kill(client.run(os.getpid)[next(iter(holders))[0]], signal.SIGTERM)
        return evaluate(self, structures, gradient)

    before = set(client.run(os.getpid).values())
    monkeypatch.setattr(ClusterSum, "evaluate", lose_a_worker)
    remote = fit(model, client=client, sampler="metropolis")
    client.wait_for_workers(2)
    assert calls.count(False) > 3 and set(client.run(os.getpid).values()) != before
    np.testing.assert_allclose(
        remote.idata.posterior.beta,
        fit(model, sampler="metropolis").idata.posterior.beta,
        rtol=1e-8,
    )
    assert eb(model, client=client).loglik == pytest.approx(eb(model).loglik, rel=1e-13)


def test_a_stand_in_is_fitted_and_checked_on_the_workers(client, monkeypatch):
    model = bc.poisson_shared(count_book(17_000, 2))
    evaluate, passes = ClusterSum.evaluate, []

    def counted(self, structures, gradient):
        passes.append(len(structures))
        return evaluate(self, structures, gradient)

    monkeypatch.setattr(ClusterSum, "evaluate", counted)
    remote = fit(model, client=client)
    assert "stand-in" in repr(remote) and 64 < sum(passes) < 400
    np.testing.assert_allclose(remote.summary().estimate, fit(model).summary().estimate, atol=1e-4)


def test_a_dask_frame_is_priced_by_partition(client, motor_book, motor_fit):
    renewals = motor_book.data.head(300)
    frame = dd.from_pandas(renewals, npartitions=3)
    lazy = motor_fit.premiums(frame[frame.policy > renewals.policy[100]])
    assert lazy.npartitions == 3
    pd.testing.assert_frame_equal(
        lazy.compute(), motor_fit.premiums(renewals[renewals.policy > renewals.policy[100]])
    )


def test_backtests_and_bootstraps_spread_their_refits(client, level_book):
    book = count_book()
    methods = {
        "GLM": lambda b: bc.classical.minimum_bias(bc.Portfolio(b.data, "n ~ g", exposure="e")),
        "LF": bc.classical.limited_fluctuation,
    }
    pd.testing.assert_frame_equal(
        *(bc.backtest(book, methods, periods=2, client=c).scores for c in (client, None))
    )
    np.testing.assert_allclose(
        *(
            bc.classical.nb_score_test(book, bootstrap=50, seed=0, client=c).replicates
            for c in (client, None)
        )
    )
    result = bc.classical.buhlmann_straub(level_book)
    np.testing.assert_allclose(
        *(result.resample(60, client=c).posterior.within_var for c in (client, None))
    )


def test_warnings_come_back_from_the_workers(client, motor_fit):
    def doubtful(task):
        warnings.warn(f"task {task}", bc.DataWarning, stacklevel=1)
        return task

    with pytest.warns(bc.DataWarning) as caught:
        assert map_tasks(doubtful, [1, 2, 1], client) == [1, 2, 1]
    assert [str(own.message) for own in caught] == ["task 1", "task 2", "task 1"]
    strangers = motor_fit.in_force().assign(policy=lambda rows: rows.policy + 10_000)
    with pytest.warns(bc.DataWarning, match="NO EXPERIENCE") as caught:
        motor_fit.premiums(dd.from_pandas(strangers, npartitions=1)).compute()
        deadline = time.monotonic() + 10
        while not caught.list and time.monotonic() < deadline:
            time.sleep(0.02)


def test_objects_that_dask_made_into_text_are_read_back():
    data = count_data().assign(
        flag=lambda rows: rows.x > 0,
        t=lambda rows: [datetime.date(2020 + int(t), 1, 1) for t in rows.t],
    )
    result = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ flag", **COUNTS)))
    rows = result.in_force()
    objects = rows.astype({"flag": object, "risk": object}).assign(e=rows.e.map(Decimal))
    lazy = result.premiums(dd.from_pandas(objects, npartitions=2))
    np.testing.assert_allclose(lazy.compute(scheduler="sync"), result.premiums(rows))
    with pytest.raises(bc.DataError, match="convert-string"):
        result.premiums(dd.from_pandas(rows.assign(e="half"), 1)).compute(scheduler="sync")
