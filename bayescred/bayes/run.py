"""Draws in a model's own terms, from any sampler or from the user's trace."""

from dataclasses import dataclass

import numpy as np

from bayescred.bayes.samplers.interface import Report


@dataclass(frozen=True)
class Run:
    sampler: str
    variables: dict[str, np.ndarray]  # the model's, with chains and draws flattened on one axis
    structures: np.ndarray
    report: Report
    stand_in_error: float | None = None  # set if a polynomial stood in for the likelihood
    note: str = ""  # such as why another sampler was set aside
