"""The PyMC model that every factory returns."""

import types
from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayescred.data import checks
from bayescred.data.rows import Rows
from bayescred.likelihoods.base import Likelihood, likelihood_of
from bayescred.models.changes import Built
from bayescred.models.display import Description

type Priors = Mapping[str, object]  # PreliZ distributions by name; for beta, perhaps by term


class _Printer(Protocol):
    """IPython's."""

    def text(self, text: str) -> None: ...


class _RowNumbers(tuple[int, ...]):
    """The labels of the `row` dim. PyMC's copies are plain models, which keep nothing of the
    original but its graph and its coordinates, so these carry the way back."""

    origin: "CredibilityModel"


class CredibilityModel(pm.Model):
    """An ordinary `pymc.Model` that also remembers its book and its likelihood."""

    likelihood: Likelihood
    structure: TensorVariable  # the likelihood's parameters, as a graph of the random variables
    integrated: TensorVariable | None = None  # the observed variable, if effects are integrated out
    prior_notes: dict[str, str]
    stated: list[str]  # the parameters whose priors the user gave
    replaced: set[str]  # and the free variables that have those priors
    noted: dict[str, str]  # the variable that a note describes, where their names differ
    helpers: set[str]  # variables that exist for the sampler's sake; summaries leave them out
    response: str  # the name under which results hold the book's response
    built: Built
    latent: bool
    many_effects: bool  # whether any effects are sampled
    needs_nuts: bool  # so many that their funnel defeats any fixed proposal

    @classmethod
    def start(cls, likelihood: Likelihood, latent: bool, priors: Priors) -> "CredibilityModel":
        coords = {name: values for name, values in likelihood.coords.items() if values}
        model = cls(coords=coords, model=None)
        model.likelihood, model.prior_notes, model.helpers = likelihood, {}, set()
        model.noted, model.stated = {}, [name for name in priors if priors[name] != {}]
        model.replaced = set()
        model.latent = latent and likelihood.effect_name is not None
        model.many_effects = model.needs_nuts = model.latent
        return model

    def __exit__(self, *error: object) -> None:
        """The end of the factory's block parts its variables from those that a user adds."""
        super().__exit__(*error)
        if not hasattr(self, "built") and hasattr(self, "structure") and self.observed_RVs:
            self.built = Built.of(self, self.structure)

    def adopt(self, model: pm.Model) -> "CredibilityModel":
        """`model`, which is this one or a copy, as it stands now and with its book. The two share
        their variables, but what is added to one does not reach the other."""
        adopted = object.__new__(type(self))
        for name, value in (vars(self) | vars(model)).items():
            if isinstance(value, list | dict | set):
                value = type(value)(value)
            elif isinstance(value, types.MethodType):
                value = types.MethodType(value.__func__, adopted)
            if name != "_cache":  # PyMC's compiled functions
                setattr(adopted, name, value)
        adopted.structure = self.built.structure_in(model)
        if self.integrated is not None:
            adopted.integrated = model.named_vars.get(self.built.observed)
        return adopted

    def copy(self) -> "CredibilityModel":
        """An independent model of the same book."""
        return self.adopt(super().copy())

    def without_effects(self) -> "CredibilityModel":
        """A latent model's parameters alone, for a `Posterior` that integrates the effects out."""
        twin, used = self.adopt(self), set(ancestors([self.structure]))
        twin.free_RVs = [variable for variable in self.free_RVs if variable in used]
        twin.deterministics, twin.integrated = [], self[self.built.observed]
        twin.latent = False
        return twin

    def vet(self, model: pm.Model, method: str, can_fix: bool) -> None:
        """Refuse a copy whose changes `method` would pass over."""
        self.built.refuse_other_data(model)
        fixed = self.built.interventions(model)
        if fixed and not can_fix:
            raise ValueError(
                f"{method} estimates every parameter, but pymc.do has fixed "
                f"{checks.listed(fixed)}. Give it the original model, or give this one to "
                "bayescred.fit, which keeps the fixed values."
            )
        if fixed:
            self.built.refuse_idle_interventions(model, list(self.likelihood.layout.shown))

    def beliefs(self, model: pm.Model) -> list[str]:
        """In words, what the user has stated in `model` beyond the book."""
        added = self.built.added([*model.observed_RVs, *model.potentials])
        priors = [f"the prior for {name!r}" for name in self.stated]
        return priors + [f"the added term {term.name!r}" for term in added]

    @property
    def priors(self) -> dict[str, str]:
        """The priors in words, with all that the user has added or fixed."""
        notes = self.prior_notes
        if fixed := self.built.interventions(self):
            idle = self.built.unused(self) | fixed.keys()
            notes = {
                name: words
                for name, words in notes.items()
                if self.noted.get(name, name) not in idle
            }
        return notes | self.built.in_words(self)

    def __repr__(self) -> str:
        if not hasattr(self, "built"):
            return super().__repr__()
        return Description.of(self.likelihood, self.latent, self.priors).text()

    def _repr_html_(self) -> str:
        return Description.of(self.likelihood, self.latent, self.priors).html()

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        printer.text(repr(self))

    def report(self, name: str, value: TensorVariable) -> TensorVariable:
        """`value` under its public name, unless a replaced prior is already that variable."""
        if name in self.named_vars:
            return self[name]
        return pm.Deterministic(name, value, dims=self.likelihood.layout.dims.get(name) or None)

    def helper(self, variable: TensorVariable) -> TensorVariable:
        self.helpers.add(variable.name)
        return variable

    def assemble(self, values: Mapping[str, TensorVariable | float]) -> None:
        """Set `structure` from the stored parameters, by name. Those left out are zero."""
        pieces = []
        for name, columns in self.likelihood.layout.columns.items():
            value = pt.as_tensor(values.get(name, np.zeros(columns.stop - columns.start)))
            pieces.append(value.astype("float64").flatten() if value.ndim else pt.stack([value]))
        self.structure = pt.concatenate(pieces)

    def rows(self, latent: bool) -> tuple[Rows, str]:
        """Add the row and risk dims. Returns the rows, and the observed variable's name."""
        experience = self.likelihood.experience
        rows = experience.rows.expanded() if latent else experience.rows
        self.add_coord("row", np.arange(len(rows)))
        numbers = self.coords["row"] = _RowNumbers(self.coords["row"])
        numbers.origin = self
        if latent:
            labels = experience.labels
            one_each = rows.risks == len(labels) and labels.is_unique
            plain = one_each and labels.inferred_type in ("string", "integer")
            self.add_coord("risk", list(labels) if plain else np.arange(rows.risks))
        name = experience.book.response
        taken = name in self.named_vars or name in self.coords or not name.isidentifier()
        self.response = "response" if taken else name
        return rows, self.response


def with_book(model: pm.Model, method: str) -> CredibilityModel:
    """A factory's model or any copy of it, checked, and safe from later additions."""
    likelihood_of(model, method, can_fix=True)
    origin = model if isinstance(model, CredibilityModel) else model.coords["row"].origin
    return origin.adopt(model)


def checked_priors(priors: Priors | None, names: list[str]) -> Priors:
    for name in priors or {}:
        checks.choice("The name of a prior for this model", name, names)
    return dict(priors or {})
