"""Work spread over the machine's cores. The kernels and NumPy both release the interpreter."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from bayescred.numerics.running.progress import watched

_this_thread = threading.local()


def cores() -> int:
    if chosen := os.environ.get("BAYESCRED_THREADS"):
        return max(1, int(chosen))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_blas() -> Iterator[None]:
    """BLAS threads under our own only compete with them."""
    if getattr(_this_thread, "single_blas", False):  # setting the limit is slow for a small task
        yield
        return
    _this_thread.single_blas = True
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _this_thread.single_blas = False


def _become_worker() -> None:
    _this_thread.is_worker = _this_thread.single_blas = True


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Kept, because a sampler asks thousands of times. A forked `process` needs its own."""
    return ThreadPoolExecutor(workers, initializer=_become_worker)


def spread[T, R](
    function: Callable[[T], R], tasks: Sequence[T], description: str | None = None
) -> list[R]:
    """`function` over `tasks`, in order, so that sums do not depend on the number of cores.
    A long wait with a `description` shows a progress bar."""
    # A worker that waited for other workers could wait for ever.
    if len(tasks) < 2 or cores() < 2 or getattr(_this_thread, "is_worker", False):
        return [function(task) for task in watched(tasks, len(tasks), description)]
    with single_blas():
        pool, futures = _pool(cores(), os.getpid()), []
        try:
            for task in tasks:
                futures.append(pool.submit(function, task))
            return [future.result() for future in watched(futures, len(tasks), description)]
        except BaseException:  # an interrupt waits only for the tasks that have begun
            wait([future for future in futures if not future.cancel()])
            raise


def slices(total: int, size: int) -> list[slice]:
    size = max(1, size)
    return [slice(first, min(first + size, total)) for first in range(0, total, size)]
