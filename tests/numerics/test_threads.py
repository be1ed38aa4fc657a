"""Work spread over the shared threads."""

import multiprocessing
import time

import pytest

from bayescred.numerics.running.threads import spread


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("BAYESCRED_THREADS", "2")


def test_tasks_may_spread_tasks_of_their_own():
    found = spread(lambda n: sum(spread(abs, range(n))), range(6))
    assert found == [0, 0, 1, 3, 6, 10]


def test_a_failure_cancels_the_queue_and_leaves_nothing_running():
    begun, ended = [], []

    def task(number):
        if not number:
            raise ValueError
        begun.append(number)
        time.sleep(0.02)
        ended.append(number)

    with pytest.raises(ValueError):
        spread(task, range(500))
    assert sorted(begun) == sorted(ended) and len(begun) < 250


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gets_threads_of_its_own():
    spread(abs, [-1, -2])
    child = multiprocessing.get_context("fork").Process(target=spread, args=(abs, [-1, -2]))
    child.start()
    child.join(30)
    child.kill()
    assert child.exitcode == 0
