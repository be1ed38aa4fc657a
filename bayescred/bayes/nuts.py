"""NUTS through nutpie."""

import warnings
from typing import Any

import numpy as np

from bayescred.bayes.posterior import batched
from bayescred.likelihoods.threads import cores, single_blas
from bayescred.models.model import CredibilityModel


def sample(
    model: CredibilityModel,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[dict[str, np.ndarray], np.ndarray, dict[str, np.ndarray]]:
    """Every variable and the structures, with chains and draws flattened; then the statistics."""
    import nutpie  # a second to import, which Metropolis need not wait for

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="(?s).*Cannot cache compiled function")
        compiled = nutpie.compile_pymc_model(model)
    # Kernels called from a small book's sampler mostly hold the interpreter, so threads would
    # queue.
    parallel = model.integrated is None or model.likelihood.work > 5000
    with single_blas():
        trace: Any = nutpie.sample(
            compiled,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=min(chains, cores()) if parallel else 1,
            seed=int(rng.integers(2**31)),
            target_accept=target_accept,
            # Learning correlations pays for the coefficients alone, and is slow beyond them.
            adaptation="diag" if compiled.n_dim > 80 else "low_rank",
            save_warmup=False,
            progress_bar=progressbar,
        )
    found = {v.name: trace.posterior[v.name].values for v in model.unobserved_RVs}
    variables = {name: v.reshape(chains * draws, *v.shape[2:]) for name, v in found.items()}
    free = (variables[v.name] for v in model.free_RVs)
    structures = batched(model.free_RVs, [model.structure])(*free)[0]
    names = {"lp": "logp", **{n: n for n in ("diverging", "energy", "n_steps", "step_size")}}
    return (
        variables,
        structures,
        {ours: trace.sample_stats[its].values for ours, its in names.items()},
    )
