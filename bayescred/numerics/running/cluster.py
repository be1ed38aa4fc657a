"""Work on a Dask cluster. Only workers import Dask: the user's client does everything else."""

import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from bayescred.errors import BayescredWarning, warn
from bayescred.numerics.running.progress import watched
from bayescred.numerics.running.threads import slices

_RECORDING = threading.RLock()  # Python's warning filters are shared by a worker's threads


class Client(Protocol):
    """What we use of `dask.distributed.Client`."""

    def submit(self, func: Callable[..., object], *args: object, **options: object) -> object: ...

    def gather(self, futures: list[object]) -> list[Any]: ...

    def nthreads(self) -> dict[str, int]: ...


type PartFunction[P] = Callable[[P, np.ndarray, bool], np.ndarray]


class _Parcel:
    """Keeps Dask from looking inside, or hashing, what it carries."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __call__(self) -> "_Parcel":
        return self


def keep_on_workers(client: Client, content: object) -> object:
    """A future for `content`. Unlike scattered data, it is sent again if its worker is lost."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        return client.submit(_Parcel(content), key=f"bayescred-{uuid.uuid4().hex}")


def _apply(function: _Parcel, *arguments: object) -> object:
    return function.content(*(a.content if isinstance(a, _Parcel) else a for a in arguments))


@contextmanager
def _recorded() -> Iterator[list[warnings.WarningMessage]]:
    with _RECORDING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayescredWarning)
        yield caught


def _apply_and_record(*arguments: _Parcel) -> tuple[object, list[tuple[str, type[Warning]]]]:
    with _recorded() as caught:
        return _apply(*arguments), [(str(own.message), own.category) for own in caught]


def _on_a_worker() -> bool:
    try:
        return bool(sys.modules["distributed"].get_worker())
    except (KeyError, ValueError):
        return False


@contextmanager
def telling_clients() -> Iterator[None]:
    """Send the block's warnings to the user, if a worker runs it. They would end in its log."""
    if not _on_a_worker():
        yield
        return
    from dask import distributed

    with _recorded() as caught:
        yield
    for own in caught:
        distributed.warn(str(own.message), own.category)


def map_tasks[T, R](
    function: Callable[[T], R], tasks: Sequence[T], client: Client | None
) -> list[R]:
    """`function` over `tasks`, in order: here, or on the client's workers."""
    if client is None:
        return [function(task) for task in watched(tasks, len(tasks), "Refitting")]
    held = keep_on_workers(client, function)
    futures = [client.submit(_apply_and_record, held, _Parcel(task), pure=False) for task in tasks]
    results = []
    for future in watched(futures, len(futures), "Refitting"):
        [(result, caught)] = client.gather([future])
        results.append(result)
        for message, category in caught:
            warn(message, category)
    return results


def _each_part[P](
    of_part: PartFunction[P], parts: list[P], points: np.ndarray, gradient: bool
) -> np.ndarray:
    return np.array([of_part(part, points, gradient) for part in parts])


class ClusterSum:
    """A sum over parts that the workers hold. Only points and sums travel."""

    def __init__[P](self, client: Client, of_part: PartFunction[P], parts: list[P]) -> None:
        self._client, self._of_part = client, of_part
        threads = max(1, sum(client.nthreads().values()))
        groups = slices(len(parts), -(-len(parts) // (2 * threads)))
        self._held = [keep_on_workers(client, parts[group]) for group in groups]

    def __enter__(self) -> "ClusterSum":
        return self

    def __exit__(self, *_: object) -> None:
        self._held.clear()

    def evaluate(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        job = _Parcel(_each_part), self._of_part
        futures = [
            self._client.submit(_apply, *job, held, points, gradient, pure=False)
            for held in self._held
        ]
        # Summed here in a fixed order, so the answer does not depend on the workers.
        return np.concatenate(self._client.gather(futures)).sum(axis=0)
