"""A starting point at which a changed model has some density."""

import numpy as np
import pytensor
from pymc.initial_point import make_initial_point_expression

from bayescred.bayes.density.graph import Program
from bayescred.bayes.density.model_graph import INTERPRETED, ModelGraph, Values
from bayescred.data import checks

# Random steps from PyMC's start, on its unconstrained scales, widen until enough are allowed.
_STEPS = (0.25, 0.5, 1, 2, 4, 8, 30, 100, 1e3, 1e4)
_MOST_TRIES, _TRIED_CELLS = 20_000, 5_000_000
_ENOUGH = 20  # for their median to lie well inside the allowed region


def make_start_valid(graph: ModelGraph, seed: int) -> None:
    """Set the model's initial values, if an added term excludes the present ones."""
    if not (graph.additions or graph.fixed):
        return
    model, rng = graph.model, np.random.default_rng([seed, 3])
    initial = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    names = [variable.name for variable in model.free_RVs]
    start = dict(zip(names, pytensor.function([], initial, mode=INTERPRETED)()))
    constrain = Program(
        [model.rvs_to_values[variable] for variable in model.free_RVs],
        model.replace_rvs_by_values(model.free_RVs),
    )
    moving = graph.behind(graph.additions)

    def natural(points: Values) -> Values:
        return dict(zip(names, constrain(*(points[name] for name in names))))

    def allowed(points: Values) -> np.ndarray:
        return np.isfinite(graph.log_total([*moving, *graph.additions], natural(points)))

    here = {name: value[None] for name, value in start.items()}
    _refuse_impossible_values(graph, natural(here))
    if allowed(here)[0]:
        return
    tries = min(_MOST_TRIES, _TRIED_CELLS // sum(value.size for value in start.values()) + 1)
    best: Values = {}
    found = 0
    for step in _STEPS:
        points = {name: np.repeat(value, tries, axis=0) for name, value in here.items()}
        for variable in moving:
            points[variable.name] += step * rng.standard_normal(points[variable.name].shape)
        good = allowed(points)
        if good.sum() > found:
            best, found = {name: values[good] for name, values in points.items()}, good.sum()
        if found >= _ENOUGH:
            break
    if not found:
        raise ValueError(
            "No starting point was found that satisfies "
            f"{checks.listed(term.name for term in graph.additions)}. Check that these do not "
            "contradict each other or the priors, or give a start with model.set_initval."
        )
    middle = {name: np.median(values, axis=0, keepdims=True) for name, values in best.items()}
    first = {name: values[:1] for name, values in best.items()}
    chosen = natural(middle if allowed(middle)[0] else first)
    for variable in moving:
        model.rvs_to_initial_values[variable] = np.asarray(chosen[variable.name][0])


def _refuse_impossible_values(graph: ModelGraph, free: Values) -> None:
    """Values from `pymc.do` have passed through no prior that would keep them in range."""
    if not graph.fixed:
        return
    layout, structures = graph.model.likelihood.layout, graph.complete(free)[1]
    wrong = layout.faults(structures)
    with np.errstate(all="ignore"):
        shown = layout.named(structures)
    for name in graph.fixed.keys() & graph.data.keys() & shown.keys():
        value = graph.data[name]
        agrees = value.shape == shown[name][0].shape and np.allclose(value, shown[name][0])
        if not agrees or (name.endswith("_cov") and not _is_covariance(value)):
            wrong.append(name)
    if wrong:
        raise ValueError(
            f"The values fixed for {checks.listed(graph.fixed)} are impossible, or contradict "
            f"each other: they put {checks.listed(sorted(set(wrong)))} out of range."
        )


def _is_covariance(matrix: np.ndarray) -> bool:
    sizes = np.linalg.eigvalsh(matrix)
    return bool(np.allclose(matrix, matrix.T) and sizes.min() >= -1e-12 * sizes.max())
