"""The result of full Bayes."""

from functools import cached_property
from typing import Any

import numpy as np

from bayescred.bayes.loo import leave_one_risk_out
from bayescred.data.rows import Quote
from bayescred.likelihoods.base import Likelihood
from bayescred.likelihoods.threads import slices
from bayescred.results.result import Result


class BayesFit(Result):
    """A posterior sample, with everything a `Result` offers. `.params` are posterior means."""

    _rater: Likelihood
    _SPREAD = "sd"

    @property
    def sampler(self) -> str:
        """Which sampler ran: `"metropolis"` or `"nuts"`."""
        return self._facts["sampler"]

    @property
    def priors(self) -> dict[str, str]:
        """The priors, in words."""
        return dict(self._facts["priors"])

    @cached_property
    def _convergence(self) -> dict[str, np.ndarray]:
        from arviz_stats.base import array_stats

        values = self._scalar_draws
        # R-hat splits chains, but ArviZ wants two to begin with.
        halves = (
            values
            if values.shape[1] > 1
            else values[..., : values.shape[2] // 2 * 2].reshape(len(values), 2, -1)
        )
        return {
            "ess_bulk": array_stats.ess(values, method="bulk"),
            "ess_tail": array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
            "r_hat": array_stats.rhat(halves),
        }

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst R-hat and effective sample size over the parameters, and the divergences."""
        found, stats = self._convergence, self.idata["sample_stats"]
        return {
            "r_hat": float(np.nan_to_num(found["r_hat"], nan=np.inf).max()),
            "ess": float(min(found["ess_bulk"].min(), found["ess_tail"].min())),
            "divergences": int(stats["diverging"].sum()) if "diverging" in stats else 0,
        }

    def _summary_columns(self) -> dict[str, np.ndarray]:
        return self._convergence

    def _details(self) -> dict[str, str]:
        facts, state, sizes = self._facts, self.diagnostics, self.idata["posterior"].sizes
        sampler = (
            f"NUTS, {state['divergences']} divergences. {facts.get('sampler_note', '')}".strip()
        )
        if self.sampler == "metropolis":
            sampler = f"independence Metropolis, {facts['acceptance']:.0%} accepted"
        return {
            "Sampler": sampler,
            "Draws": f"{sizes['chain']} chains of {sizes['draw']:,}, seed {self.seed}",
            "Convergence": f"R-hat at most {state['r_hat']:.3f}, ESS at least {state['ess']:,.0f}",
        }

    @cached_property
    def _loo(self) -> Any:
        efficiency = min(1.0, self._convergence["ess_bulk"].mean() / len(self._structures))
        return leave_one_risk_out(self._rater, self._structures, efficiency)

    def loo(self) -> Any:
        """Cross-validation that leaves out one whole risk at a time, for `arviz.compare`."""
        return self._loo

    def _sampled_rows(self, quote: Quote) -> np.ndarray:
        """The rows whose risk has its own effect in a latent fit's draws."""
        own = (quote.known >= 0) & ~quote.amended & self._facts["latent"]
        return np.flatnonzero(own[quote.new.risk])

    def _latent_means(
        self, picks: np.ndarray, quote: Quote, rows: np.ndarray, seed: int
    ) -> np.ndarray:
        effects = self.idata["posterior"][self._rater.effect_name].values
        copies = self._rater.experience.rows.risk_copies.astype(int)
        risk = quote.known[quote.new.risk[rows]]
        # Identical risks were written out one by one, and so are the rows of a book's total.
        copy = quote.new.risk[rows] - _first_code(quote.known)[risk]
        column = (np.cumsum(copies) - copies)[risk] + copy % copies[risk]
        effects = effects.reshape(-1, *effects.shape[2:])[np.ix_(picks, column)]
        return self._rater.means_given(
            self._structures[picks], quote.new.take(rows).compact(), effects, seed
        )

    def _price(self, quote: Quote, prob: float) -> np.ndarray:
        out, sampled = super()._price(quote, prob), self._sampled_rows(quote)
        for block in slices(len(sampled), 2_000_000 // len(self._structures)):
            rows = sampled[block]
            means = self._latent_means(np.arange(len(self._structures)), quote, rows, 0)
            out[2:4, rows] = means.mean(axis=0), means.std(axis=0)
            out[4:6, rows] = np.quantile(means, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        return out

    def _draw_means(
        self, picks: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        means = super()._draw_means(picks, quote, rng, seed)
        if len(rows := self._sampled_rows(quote)):
            means[:, rows] = self._latent_means(picks, quote, rows, seed)
        return means


def _first_code(known: np.ndarray) -> np.ndarray:
    """For each of the book's risks, the first risk code in the quote that refers to it."""
    first = np.zeros(known.max() + 2, dtype=int)
    first[known[::-1]] = np.arange(len(known))[::-1]
    return first
