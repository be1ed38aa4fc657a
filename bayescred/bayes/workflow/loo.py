"""Leave-one-risk-out cross-validation, in ArviZ's own result type."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import special

from bayescred.bayes.workflow.arviz_book import risk_labels
from bayescred.errors import ApproximationWarning, warn
from bayescred.likelihoods.base import Likelihood

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDDataLOO


def efficiency_of(posterior: xr.Dataset) -> float:
    """Effective draws per draw, found as `arviz.loo` finds them so that the two agree."""
    from arviz_stats.base import array_stats

    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if chains == 1:
        return 1.0
    sizes = [
        np.ravel(array_stats.ess(values.values, chain_axis=0, draw_axis=1, method="mean"))
        for values in posterior.data_vars.values()
    ]
    return float(np.nanmean(np.concatenate(sizes)) / (chains * draws))


def leave_one_risk_out(
    likelihood: Likelihood, structures: np.ndarray, efficiency: float
) -> "ELPDDataLOO":
    from arviz_stats.base import array_stats
    from arviz_stats.utils import ELPDDataLOO

    def summarise(loglik: np.ndarray) -> np.ndarray:
        """Pareto-smoothed importance sampling: elpd, Pareto k and in-sample fit by risk."""
        loglik = np.ascontiguousarray(loglik.T)
        elpd, k = loglik[:, 0].copy(), np.zeros(len(loglik))
        if (varies := np.ptp(loglik, axis=1) > 1e-6).any():  # a risk with no exposure does not
            log_weights, k[varies] = array_stats.psislw(loglik[varies], r_eff=efficiency, axis=-1)
            log_weights -= special.logsumexp(log_weights, axis=1, keepdims=True)
            elpd[varies] = special.logsumexp(loglik[varies] + log_weights, axis=1)
        return np.array([elpd, k, special.logsumexp(loglik, axis=1) - np.log(loglik.shape[1])])

    experience = likelihood.experience
    copies = experience.rows.risk_copies.astype(int)
    elpd, k, fitted = np.repeat(likelihood.pointwise(structures, summarise), copies, axis=1)
    coords = {"risk": risk_labels(experience)}
    good_k = min(1 - 1 / np.log10(len(structures)), 0.7)
    if doubtful := int((k > good_k).sum()):
        warn(
            f"{doubtful} of {len(k)} risks move the fit too much to be left out by reweighting "
            f"(Pareto k above {good_k:.2f}), so this LOO is optimistic. Confirm it with backtest.",
            ApproximationWarning,
        )
    return ELPDDataLOO(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var(ddof=1 if len(elpd) > 1 else 0))),
        p=float((fitted - elpd).sum()),
        n_samples=len(structures),
        n_data_points=len(elpd),
        scale="log",
        warning=bool(doubtful),
        good_k=good_k,
        elpd_i=xr.DataArray(elpd, coords, ["risk"]),
        pareto_k=xr.DataArray(k, coords, ["risk"]),
    )
