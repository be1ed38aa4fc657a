"""The marginal likelihood of claim counts with an effect shared by each risk's rows.

A structure is the coefficients, then shared_var, overdispersion and saturated_var.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayescred.data.experience import Experience
from bayescred.data.matrices import orthonormaliser
from bayescred.data.rows import Quote, Rows, recoded
from bayescred.likelihoods import count_premiums
from bayescred.likelihoods.base import Estimate, Likelihood, representative
from bayescred.likelihoods.closed_forms import integrals_for
from bayescred.likelihoods.cluster import ClusterBook
from bayescred.likelihoods.count_integrals import CountIntegrals, Noise
from bayescred.likelihoods.effects import LAWS, draw_effect, total_overdispersion
from bayescred.likelihoods.glm import poisson_glm
from bayescred.likelihoods.histories import Histories
from bayescred.likelihoods.threads import slices, spread

VARIANCES = ("shared_var", "overdispersion", "saturated_var")
_NOISE_TITLES = {
    "poisson": "Poisson",
    "nb": "Negative binomial",
    "saturated": "Saturated negative binomial",
}


@dataclass(frozen=True)
class PartLikelihood:
    """The log-likelihood of one part of a book. It holds no data, so it is cheap to send."""

    integrals: CountIntegrals
    cells: int = 0  # log cell effects that follow the coefficients

    def log_rates(self, structures: np.ndarray, design: np.ndarray, cell: np.ndarray) -> np.ndarray:
        terms = design.shape[1]
        out = structures[:, :terms] @ design.T
        return out + structures[:, terms + cell] if self.cells else out

    def __call__(self, part: Histories, structures: np.ndarray, gradient: bool) -> np.ndarray:
        """A row per structure: the value, then the gradient if asked."""
        size = max(1, 400_000 // (len(part.design) + len(part) + self.table_size(part)))
        with np.errstate(all="ignore"):
            pieces = slices(len(structures), size)
            return np.vstack([self._batch(part, structures[s], gradient) for s in pieces])

    def table_size(self, part: Histories) -> int:
        return 400 * len(part.levels) if self.integrals.noise == "saturated" else 0

    def _batch(self, part: Histories, structures: np.ndarray, gradient: bool) -> np.ndarray:
        variances = structures[:, -3:]
        log_rate = self.log_rates(structures, part.design, part.cell)
        value, by_rate, by_log = self.integrals.total(part, log_rate, variances, gradient)
        out = np.zeros((len(structures), 1 + structures.shape[1] * gradient))
        out[:, 0] = np.where(np.isnan(value) | (variances < 0).any(axis=1), -np.inf, value)
        if gradient:
            terms = part.design.shape[1]
            out[:, 1 : 1 + terms] = by_rate @ part.design
            for row, slopes in zip(out, by_rate if self.cells else ()):
                row[1 + terms :][: self.cells] = np.bincount(part.cell, slopes, self.cells)
            out[:, -3:] = np.where(variances > 1e-13, by_log / variances, 0)
        return out


class CountLikelihood(Likelihood):
    def __init__(self, experience: Experience, effect: str | None, noise: Noise) -> None:
        self.experience, self.effect, self.noise = experience, effect, noise
        self.options = {"effect": effect, "noise": noise}
        self.title = _NOISE_TITLES[noise] + (
            f" with a {LAWS[effect].title} shared effect" if effect else " GLM"
        ).replace("a inv", "an inv")
        self.effect_name = "shared_effect" if effect else None
        self.credits_risks = effect is not None
        self.terms = len(experience.design.terms)
        self.size, self.log_coefficients = self.terms + 3, self.terms
        self.active = np.array([effect is not None, noise != "poisson", noise == "saturated"])
        self.of_part = PartLikelihood(integrals_for(effect, noise))

    @cached_property
    def _book(self) -> tuple[list[Histories], np.ndarray]:
        histories, of_risk = Histories.of(self.experience.rows)
        return [histories.part(*bounds) for bounds in histories.bounds()], of_risk

    @property
    def parts(self) -> list[Histories]:
        return self._book[0]

    @cached_property
    def work(self) -> float:
        return float(sum(len(p.claims) + 2 * self.of_part.table_size(p) for p in self.parts))

    @cached_property
    def pooled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Design rows with their claims and exposure: all that a Poisson GLM needs."""
        pieces = ((p.design, p.design_claims, p.design_exposure) for p in self.parts)
        design, claims, exposure = (np.concatenate(arrays) for arrays in zip(*pieces))
        return design, claims, exposure

    def parameters(self, structures: np.ndarray) -> dict[str, np.ndarray]:
        out = {"beta": structures[:, : self.terms]} if self.terms else {}
        out |= {n: structures[:, j - 3] for j, n in enumerate(VARIANCES) if self.active[j]}
        if self.effect == "lognormal":
            out["shared_sigma"] = np.sqrt(np.log1p(out["shared_var"]))
        if self.active[2]:
            out["total_overdispersion"] = total_overdispersion(structures)
        return out

    def evaluate(self, structures: np.ndarray, gradient: bool) -> np.ndarray:
        """PartLikelihood's output, summed over the book."""
        if self.work * len(structures) < 30_000:  # too little to be worth a thread
            return np.sum([self.of_part(p, structures, gradient) for p in self.parts], axis=0)
        size = min(-(-len(structures) // 2), int(8e5 * len(self.parts) / self.work) + 1)
        batches = slices(len(structures), size)
        tasks = [(part, structures[batch], gradient) for part in self.parts for batch in batches]
        found = np.vstack(spread(lambda task: self.of_part(*task), tasks))
        return found.reshape(len(self.parts), len(structures), -1).sum(axis=0)

    @contextmanager
    def on_cluster(self, client: Any) -> Iterator["CountLikelihood"]:
        if client is None:
            yield self
            return
        with ClusterBook(client, self.of_part, self.parts) as book:
            remote = copy.copy(self)
            remote.evaluate = book.evaluate  # type: ignore[method-assign]
            yield remote

    def loglik(self, structures: np.ndarray) -> np.ndarray:
        return self.evaluate(structures, False)[:, 0]

    def loglik_and_gradient(self, structures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self.evaluate(structures, True)
        return found[:, 0], found[:, 1:]

    def history_loglik(self, structures: np.ndarray, part: Histories) -> np.ndarray:
        """Draws by histories."""
        size = 500_000 // (len(part.design) + self.of_part.table_size(part) + 1)

        def batch(draws: slice) -> np.ndarray:
            log_rate = self.of_part.log_rates(structures[draws], part.design, part.cell)
            return self.of_part.integrals.pointwise(part, log_rate, structures[draws, -3:])

        return np.vstack(spread(batch, slices(len(structures), size)))

    def pointwise(
        self, structures: np.ndarray, summarise: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        blocks = (p.part(*b) for p in self.parts for b in p.bounds(8_000_000 // len(structures)))
        found = [summarise(self.history_loglik(structures, block)) for block in blocks]
        return np.hstack(found)[:, self._book[1]]

    def estimate(self) -> Estimate:
        design, claims, exposure = self.pooled
        basis = orthonormaliser(design, exposure)
        beta = poisson_glm(design, claims, exposure)
        columns = self.terms + np.flatnonzero(self.active)

        def to_structure(points: np.ndarray) -> np.ndarray:
            # In standard deviations, a variance of zero is an ordinary interior maximum.
            out = np.zeros((len(points), self.size), dtype=points.dtype)
            out[:, : self.terms] = beta + points[:, : self.terms] @ basis.T
            roots = points[:, self.terms :]
            out[:, columns] = roots**2
            if self.effect == "lognormal":
                out[:, -3] = np.exp(roots[:, 0] ** 2) - 1
            return out

        best = self._maximise(to_structure, np.r_[0 * beta, np.array([0.7, 0.6, 0.3])[self.active]])
        structure = to_structure(best.point[None])
        loglik, boundary = best.value, []
        for column in columns[::-1]:
            trial = np.where(np.arange(self.size) == column, 0, structure)
            if structure[0, column] < 1e-3 and (
                (value := float(self.loglik_and_gradient(trial)[0][0])) > best.value - 1e-6
            ):
                structure, loglik = trial, value

        def labelled(found: np.ndarray) -> np.ndarray:
            # The likelihood is symmetric in the last two variances; call the larger overdispersion.
            return np.hstack([found[:, :-2], np.sort(found[:, -2:], axis=1)[:, ::-1]])

        structure = labelled(structure)
        for j in np.flatnonzero(self.active & (structure[0, -3:] == 0)):
            meaning = ", so every risk pays the manual premium" if j == 0 else ""
            boundary.append(f"{VARIANCES[j]} is estimated at zero{meaning}.")
        root = np.linalg.cholesky(best.covariance)
        return Estimate(
            structure,
            loglik,
            lambda normals: labelled(to_structure(best.point + normals @ root.T)),
            len(best.point),
            best.converged,
            boundary,
        )

    def rates(self, structures: np.ndarray, rows: Rows, seed: int = 0) -> np.ndarray:
        """Expected claims before the shared effect: draws by rows."""
        return np.exp(structures[:, : self.terms] @ rows.design.T)[:, rows.pattern] * rows.offset

    def pricing_draws(self, structures: np.ndarray) -> np.ndarray:
        """Every draw for a small book, and a representative few for a large one. The choice
        depends on the book alone, so a risk's premium does not depend on what is priced with it."""
        count = int(2.5e7 / self.work)
        return structures if count >= len(structures) else representative(structures, 256)

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> np.ndarray:
        manual = count_premiums.mean_rates(structures, quote.new)
        return count_premiums.price(
            self.of_part, self.pricing_draws(structures), quote, manual, prob
        )

    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        effects = count_premiums.draw_effects(self.of_part, structures, quote.past, rng)
        return self.means_given(structures, quote.new, effects[:, quote.new.risk], seed)

    def means_given(
        self, structures: np.ndarray, rows: Rows, effects: np.ndarray, seed: int
    ) -> np.ndarray:
        return self.rates(structures, rows, seed) * effects

    def observe(
        self, structures: np.ndarray, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        for column in (-2, -1):
            means = means * draw_effect("gamma", structures[:, [column]], means.shape, rng)
        return rng.poisson(np.minimum(means, 1e18))  # a vague prior can reach NumPy's limit

    def simulate(self, structure: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.simulate_rows(structure, self.experience.rows, rng)

    def simulate_rows(
        self, structure: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        effects = draw_effect(self.effect, structure[-3], (rows.risks,), rng)
        means = self.rates(structure[None], rows) * effects[rows.risk]
        return self.observe(structure[None], means, rows, rng)[0]

    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        """The likelihood of a risk's past with the new row, over that of its past alone."""
        structures = representative(structures, 256)
        n = len(response)
        past = count_premiums.past_of_each_row(quote)
        row = replace(quote.new, response=response, risk=np.arange(n), risks=n)
        # A row with no exposure has no claims for certain.
        both = past.joined(row.take(row.volume > 0))
        out = np.empty(n)
        for block in slices(n, 8192):
            risks = np.arange(n)[block]
            ratio = np.zeros((len(structures), len(risks)))
            for sign, rows in ((1, both), (-1, past)):
                histories, of_risk = Histories.of(recoded(rows, risks))
                ratio += sign * self.history_loglik(structures, histories)[:, of_risk]
            out[block] = special.logsumexp(ratio, axis=0) - np.log(len(structures))
        return out
