"""What a sampler is asked for, and what it returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that samplers read."""

    draws: int
    chains: int
    tune: int
    target_accept: float
    progressbar: bool
    seed: int

    @property
    def total(self) -> int:
        return self.draws * self.chains


@dataclass(frozen=True)
class Run:
    sampler: str
    variables: dict[str, np.ndarray]  # the model's, with chains and draws flattened on one axis
    structures: np.ndarray
    stats: dict[str, np.ndarray]  # chains by draws, under ArviZ's names; "lp" is always there
    acceptance: float | None = None
    thinning: int | None = None
    stand_in_error: float | None = None  # set if a polynomial stood in for the likelihood
    note: str = ""  # such as why another sampler was set aside
