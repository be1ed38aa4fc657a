"""What a sampler is given, and what it returns. As in BlackJAX, it knows only a log density."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Protocol

import numpy as np


class LogDensity(Protocol):
    """Up to a constant, for a batch of points in rows."""

    @property
    def start(self) -> np.ndarray: ...

    def logp(self, points: np.ndarray, /) -> np.ndarray: ...

    def logp_and_gradient(self, points: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that samplers read."""

    draws: int
    chains: int
    tune: int
    target_accept: float
    progressbar: bool
    seed: int
    insist: bool = False  # the user named this sampler, so it goes on however badly it does

    @property
    def total(self) -> int:
        return self.draws * self.chains


@dataclass(frozen=True)
class Report:
    """How a run went."""

    stats: dict[str, np.ndarray]  # chains by draws, under ArviZ's names; "lp" is always there
    acceptance: float | None = None
    thinning: int | None = None
    heaviest: float = 0.0  # the largest share of the importance weight on one proposal
    is_last: bool = True  # False if the sampler has a more careful run to offer


@dataclass(frozen=True)
class Chains:
    points: np.ndarray  # chains by draws by the density's coordinates
    report: Report


class Sampler(Protocol):
    """What is particular to one algorithm goes to its constructor."""

    def runs(
        self, density: LogDensity, settings: Settings, rng: np.random.Generator
    ) -> Generator[Chains, None, None]:
        """One run; then, while the caller asks for more, longer or finer ones."""


class SamplerError(Exception):
    """A sampler does not suit this posterior. The message is a clause that says why."""
