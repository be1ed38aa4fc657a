"""The PyMC model that every factory returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from bayescred.data import checks
from bayescred.data.rows import Rows
from bayescred.likelihoods.base import DIMS, Likelihood


class CredibilityModel(pm.Model):
    """An ordinary `pymc.Model` that also remembers its book and its likelihood."""

    likelihood: Likelihood
    structure: Any  # the likelihood's parameters, as a graph of the random variables
    integrated: Any = None  # the observed variable, when effects are integrated out
    prior_notes: dict[str, str]
    helpers: set[str]  # variables that exist for the sampler's sake, and are left out of results
    latent: bool
    many_effects: bool  # whether any effects are sampled
    needs_nuts: bool  # so many that their funnel defeats any fixed proposal

    @classmethod
    def start(cls, likelihood: Likelihood, latent: bool) -> "CredibilityModel":
        coords = {name: values for name, values in likelihood.coords.items() if values}
        model = cls(coords=coords, model=None)
        model.likelihood, model.prior_notes, model.helpers = likelihood, {}, set()
        model.latent = latent and likelihood.effect_name is not None
        model.many_effects = model.needs_nuts = model.latent
        return model

    def report(self, name: str, value: Any) -> Any:
        """`value` under its public name, unless a replaced prior is already that variable."""
        if name in self.named_vars:
            return self[name]
        return pm.Deterministic(name, value, dims=DIMS.get(name))

    def helper(self, variable: Any) -> Any:
        self.helpers.add(variable.name)
        return variable

    def rows(self, latent: bool) -> tuple[Rows, str]:
        """Add the row and risk dims. Returns the rows, and the observed variable's name."""
        experience = self.likelihood.experience
        rows = experience.rows.expanded() if latent else experience.rows
        self.add_coord("row", np.arange(len(rows)))
        if latent:
            labels = experience.labels
            plain = (
                rows.risks == len(labels)
                and labels.is_unique
                and labels.inferred_type
                in (
                    "string",
                    "integer",
                )
            )
            self.add_coord("risk", list(labels) if plain else np.arange(rows.risks))
        name = experience.book.response
        taken = name in self.named_vars or name in self.coords or not name.isidentifier()
        return rows, "response" if taken else name


def checked_priors(priors: Mapping[str, Any] | None, names: list[str]) -> dict[str, Any]:
    for name in priors or {}:
        checks.choice("The name of a prior for this model", name, names)
    return dict(priors or {})
