"""A model's graph as NumPy functions of draws of its free variables."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import compile as compile_seeded
from pymc.pytensorf import extract_obs_data
from pytensor.compile.mode import Mode
from pytensor.graph import rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayescred.bayes.density.graph import Program
from bayescred.likelihoods.labelled import tree
from bayescred.models.changes import value_of
from bayescred.models.graphs import parents, substituted
from bayescred.models.model import CredibilityModel

type Values = dict[str, np.ndarray]  # by a variable's name, with draws on the first axis

INTERPRETED = Mode(linker="py", optimizer="merge")  # these graphs run too briefly to compile


class ModelGraph:
    """It keeps the model's data as they were, whatever `pm.set_data` does later."""

    def __init__(self, model: CredibilityModel) -> None:
        self.model = model
        self.data = {v.name: value_of(v) for v in model.data_vars}
        self.observed = {
            v.name: extract_obs_data(model.rvs_to_values[v]) for v in model.observed_RVs
        }
        self.fixed = model.built.interventions(model)
        self.additions = model.built.added([*model.observed_RVs, *model.potentials])
        self._inputs = {v: v.type(name=v.name) for v in model.free_RVs}

    def _plain(self, output: TensorVariable, itself: bool = False) -> TensorVariable:
        """`output` as a graph of the inputs. With `itself`, a random variable stays one."""
        known = {
            self.model[name]: pt.constant(value, dtype=self.model[name].dtype)
            for name, value in (self.data | self.observed).items()
        }
        replacements = self._inputs | known
        if itself:
            replacements.pop(output)
        return substituted([output], replacements)[0]

    def _call(self, outputs: list[TensorVariable], values: Values) -> list[np.ndarray]:
        given = [variable for variable in self._inputs.values() if variable.name in values]
        arrays = [values[variable.name].astype(variable.dtype, copy=False) for variable in given]
        return Program(given, outputs)(*arrays)

    def behind(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        """The free variables that `outputs` depend on."""
        reached = set(ancestors(outputs))
        return [variable for variable in self.model.free_RVs if variable in reached]

    def complete(self, free: Values) -> tuple[Values, np.ndarray]:
        """Every free variable and deterministic, and the structures."""
        named = self.model.deterministics
        outputs = [self._plain(variable) for variable in (*named, self.model.structure)]
        *values, structures = self._call(outputs, free)
        return free | {variable.name: value for variable, value in zip(named, values)}, structures

    def log_densities(self, terms: list[TensorVariable], values: Values) -> Values:
        """Of free variables, observations and potentials, each on its own scale."""
        outputs = []
        for term in terms:
            if term in self.model.potentials:
                outputs.append(self._plain(term))
            else:
                outputs.append(pm.logp(self._plain(term, itself=True), self._plain(term)))
        if not outputs:
            return {}
        checks = in2out(local_check_parameter_to_ninf_switch)
        outputs = rewrite_graph(outputs, include=(), custom_rewrite=checks, clone=False)
        return {term.name: found for term, found in zip(terms, self._call(outputs, values))}

    def log_total(self, terms: list[TensorVariable], values: Values) -> np.ndarray:
        """Their sum at each draw, which is minus infinity where any is undefined."""
        total = np.zeros(len(next(iter(values.values()))))
        for density in self.log_densities(terms, values).values():
            total += density.reshape(len(total), -1).sum(axis=1)
        return np.where(np.isnan(total), -np.inf, total)

    def log_jacobian(self, values: Values) -> np.ndarray:
        """What PyMC's samplers add to the density, for working on unconstrained scales."""
        total = pt.zeros(())
        for variable, given in self._inputs.items():
            if transform := self.model.rvs_to_transforms[variable]:
                inputs = self._plain(variable, itself=True).owner.inputs
                total += transform.log_jac_det(transform.forward(given, *inputs), *inputs).sum()
        return self._call([total], values)[0]

    def draw(
        self, variables: list[TensorVariable], given: Values, count: int, rng: np.random.Generator
    ) -> Values:
        """`given`, with draws of `variables` from their own distributions, parents first."""
        values = dict(given)
        for variable in variables:
            if variable.name in values:
                continue
            before = parents(variable, self.model.free_RVs)
            values = self.draw(before, values, count, rng)
            law, seed = self._plain(variable, itself=True), int(rng.integers(2**31))
            if not before:
                law = change_dist_size(law, count, expand=True)
            inputs = [self._inputs[parent] for parent in before]
            function = compile_seeded(
                inputs, law, random_seed=seed, mode=INTERPRETED, on_unused_input="ignore"
            )
            with np.errstate(all="ignore"):
                each = zip(*(values[parent.name] for parent in before))
                drawn = [function(*point) for point in each] if before else function()
            values[variable.name] = np.asarray(drawn)
        return values

    def labelled(
        self,
        variables: Mapping[str, np.ndarray],
        shape: tuple[int, ...],
        origin: str,
        stats: Mapping[str, np.ndarray] | None = None,
    ) -> xr.DataTree:
        """Draws with the model's coordinates, in a group named `posterior`."""
        model, layout = self.model, self.model.likelihood.layout
        dims = {name: model.named_vars_to_dims.get(name, ()) for name in variables} | layout.dims
        used = {dim for names in dims.values() for dim in names}
        coords = {d: list(v) for d, v in model.coords.items() if v is not None and d in used}
        return tree(variables, shape, layout.coords | coords, dims, origin, stats)

    def with_parameters(self, variables: Values, structures: np.ndarray) -> Values:
        """What results show, followed by the rest of the model's variables."""
        named = self.model.likelihood.layout.named(structures)
        constants = {
            name: np.repeat(self.data[name][None], len(structures), axis=0)
            for name in self.fixed.keys() & self.data.keys()
        }
        return named | {n: v for n, v in (variables | constants).items() if n not in named}

    def data_groups(self) -> dict[str, xr.Dataset]:
        """The model's own `observed_data` and `constant_data`."""
        groups = {}
        for group, arrays in (("observed_data", self.observed), ("constant_data", self.data)):
            single = {n: v[None] for n, v in arrays.items() if n != self.model.response}
            if single:
                labelled = self.labelled(single, (1, 1), "data")["posterior"].to_dataset()
                groups[group] = labelled.isel(chain=0, draw=0, drop=True).drop_attrs()
        return groups
