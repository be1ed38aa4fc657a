"""NUTS through nutpie, which compiles the PyMC model itself and so takes no `LogDensity`."""

import warnings

import numpy as np
from pytensor.tensor import TensorVariable

from bayescred.bayes.density.graph import Program
from bayescred.bayes.run import Run
from bayescred.bayes.samplers.interface import Report, Settings
from bayescred.models.model import CredibilityModel
from bayescred.numerics.running.code_cache import checked_caches
from bayescred.numerics.running.threads import cores, single_blas

_THREAD_WORTHY = (
    5000  # rows; a smaller book's kernels mostly hold the interpreter, so threads queue
)
_MOST_CORRELATED = 80  # learning correlations pays for the coefficients alone, and is slow beyond
_STATS = {"lp": "logp", **{name: name for name in ("diverging", "energy", "n_steps", "step_size")}}


def _jittered(model: CredibilityModel) -> set[TensorVariable]:
    """A start that was chosen to satisfy a potential is not moved."""
    starts = model.rvs_to_initial_values
    return {v for v in model.free_RVs if starts.get(v) is None or not model.potentials}


def sample(model: CredibilityModel, settings: Settings, rng: np.random.Generator) -> Run:
    import nutpie  # a second to import, which Metropolis need not wait for

    with warnings.catch_warnings(), checked_caches():
        warnings.filterwarnings("ignore", message="(?s).*Cannot cache compiled function")
        compiled = nutpie.compile_pymc_model(model, jitter_rvs=_jittered(model))
    parallel = model.integrated is None or model.likelihood.work > _THREAD_WORTHY
    with single_blas():
        running = nutpie.sample(
            compiled,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=min(settings.chains, cores()) if parallel else 1,
            seed=int(rng.integers(2**31)),
            target_accept=settings.target_accept,
            adaptation="diag" if compiled.n_dim > _MOST_CORRELATED else "low_rank",
            save_warmup=False,
            progress_bar=settings.progressbar,
            blocking=False,  # when it blocks, nutpie answers Ctrl-C with a short trace
        )
        try:
            trace = running.wait()
        except BaseException:
            running.cancel()
            raise
    found = {v.name: trace.posterior[v.name].values for v in model.unobserved_RVs}
    variables = {name: v.reshape(settings.total, *v.shape[2:]) for name, v in found.items()}
    free = (variables[v.name] for v in model.free_RVs)
    structures = Program(model.free_RVs, [model.structure])(*free)[0]
    stats = {ours: trace.sample_stats[its].values for ours, its in _STATS.items()}
    return Run("nuts", variables, structures, Report(stats))
