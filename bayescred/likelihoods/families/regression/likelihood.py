"""Hachemeister's random-coefficient regression, with each risk's coefficients integrated out.

Arrays here put risks or rows first and draws second.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.data.rows import Quote, Rows, recoded
from bayescred.likelihoods.base import Estimate, Evaluation, Prices, Tables, saved
from bayescred.likelihoods.families.regression.book import RegressionBook
from bayescred.likelihoods.families.regression.conditional import Evidence
from bayescred.likelihoods.families.regression.estimate import maximum_likelihood
from bayescred.likelihoods.families.regression.rows import WhiteRows, rho_slopes, rotated, runs
from bayescred.likelihoods.families.regression.tables import (
    CoefficientTables,
    RatesCoefficients,
    RiskCoefficients,
)
from bayescred.numerics.linear.matrices import matrix_root
from bayescred.numerics.mixtures import normal_mixture_quantiles
from bayescred.numerics.running.threads import slices, spread

_BATCH_CELLS = 400_000  # draws times rows times q squared, at once
_POINTWISE_CELLS, _PRICING_CELLS = 8_000_000, 2_000_000
_DENSITY_BLOCK = 8192  # new rows at a time


class _RowMoments(NamedTuple):
    """Of each new row's true mean: rows by draws."""

    collective: np.ndarray
    mean: np.ndarray  # this and the variance are given the risk's past
    variance: np.ndarray
    prior_variance: np.ndarray


@saved
class RegressionLikelihood(RegressionBook, RatesCoefficients):
    @property
    def tables(self) -> tuple[type[Tables], ...]:
        return (CoefficientTables,)

    def _batches[T](
        self, job: Callable[[np.ndarray], T], structures: np.ndarray, rows: int
    ) -> list[T]:
        def quietly(batch: slice) -> T:
            with np.errstate(all="ignore"):
                return job(structures[batch])

        return spread(quietly, slices(len(structures), _BATCH_CELLS // (rows * self.q**2 + 1)))

    def loglik(self, structures: np.ndarray) -> np.ndarray:
        def total(batch: np.ndarray) -> np.ndarray:
            return self.book.copies @ self.conditional(batch, self.book).loglik()

        found = self._batches(total, structures, len(self.book.y))
        return np.nan_to_num(np.concatenate(found), nan=-np.inf, neginf=-np.inf)

    def loglik_and_gradient(self, structures: np.ndarray) -> Evaluation:
        def total(batch: np.ndarray) -> np.ndarray:
            value, gradient = self.scores(batch)
            return np.einsum("r,rsk->sk", self.book.copies, np.dstack([value, gradient]))

        found = np.vstack(self._batches(total, structures, len(self.book.y)))
        return Evaluation(found[:, 0], found[:, 1:])

    def pointwise(
        self, structures: np.ndarray, summarise: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        def by_risk(rows: WhiteRows) -> np.ndarray:
            batches = self._batches(
                lambda batch: self.conditional(batch, rows).loglik(), structures, len(rows.y)
            )
            return np.hstack(batches).T

        rows = self.experience.rows
        blocks = slices(rows.risks, _POINTWISE_CELLS // len(structures))
        pieces = (self.white(recoded(rows, np.arange(rows.risks)[own])) for own in blocks)
        return np.hstack([summarise(by_risk(piece)) for piece in pieces])

    def estimate(self, sandwich: bool = False) -> Estimate:
        return maximum_likelihood(self, sandwich)

    def _moments(self, structures: np.ndarray, quote: Quote) -> _RowMoments:
        past, x, risk = self.white(quote.past), quote.new.x, quote.new.risk
        z = x @ self.to_random

        def batch(own: np.ndarray) -> _RowMoments:
            given, draws = self.conditional(own, past), self.read(own)
            collective = x @ draws.beta.T
            posterior_z = np.einsum("nsij,nj->nsi", given.covariance[risk], z)
            prior_z = np.einsum("sij,nj->nsi", draws.between, z)
            return _RowMoments(
                collective=collective,
                mean=collective + np.einsum("ni,nsi->ns", z, given.mean[risk]),
                variance=np.einsum("nsi,ni->ns", posterior_z, z),
                prior_variance=np.einsum("nsi,ni->ns", prior_z, z),
            )

        batches = self._batches(batch, structures, len(x) + len(past.y))
        return _RowMoments(*(np.hstack(column) for column in zip(*batches)))

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices:
        cheap = self.policy.affords(len(structures))
        few = structures if cheap else self.few(structures, self.policy.subset)
        blocks = slices(len(quote.new), _PRICING_CELLS // len(few))
        parts = [quote]
        if len(blocks) > 1:
            parts = [quote.take(np.arange(own.start, own.stop)) for own in blocks]
        return Prices.joined([self._price(structures, few, part, prob) for part in parts])

    def _price(self, structures: np.ndarray, few: np.ndarray, quote: Quote, prob: float) -> Prices:
        draws, new, found = self.read(structures), quote.new, self._moments(few, quote)
        manual = new.x @ draws.beta.mean(axis=0)
        mean = found.mean + (manual - found.collective.mean(axis=1))[:, None]
        seen = np.bincount(quote.past.risk, minlength=quote.past.risks)[new.risk] > 0
        # Only rounding is cleared: an invalid covariance estimate shows as NaN.
        rounding = np.abs(found.variance) < 1e-12 * self.scales.spread**2
        with np.errstate(all="ignore"):
            removed = 1 - found.variance / found.prior_variance
            sd = np.sqrt(np.where(rounding, np.abs(found.variance), found.variance))
        lower, upper = normal_mixture_quantiles(mean, sd, [(1 - prob) / 2, (1 + prob) / 2]).T
        return Prices(
            manual=manual,
            credibility=np.where(found.prior_variance != 0, removed, 0).mean(axis=1) * seen,
            premium=np.where(seen, mean.mean(axis=1), manual),
            premium_sd=np.sqrt((sd**2).mean(axis=1) + mean.var(axis=1)),
            lower=lower,
            upper=upper,
            process_var=draws.within_var.mean() / self.weighed(new).volume,
        )

    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        c = self.conditional(structures, self.white(quote.past))
        noise = np.einsum(
            "rsij,rsj->rsi", matrix_root(c.covariance), rng.standard_normal(c.mean.shape)
        )
        deviation = (c.mean + noise)[quote.new.risk] @ self.basis.T
        return self.means_given(structures, quote.new, deviation.swapaxes(0, 1), seed)

    def means_given(
        self, structures: np.ndarray, rows: Rows, effects: np.ndarray, seed: int
    ) -> np.ndarray:
        x = rows.x
        return self.read(structures).beta @ x.T + np.einsum(
            "ni,sni->sn", x[:, self.random], effects
        )

    def observe(
        self, structures: np.ndarray, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        stretches = runs(rows) if self.ma1 else []
        draws, slope = self.read(structures), rho_slopes(len(rows), stretches)
        variance = draws.within_var * (1 + slope[:, None] * draws.rho)
        errors = rotated(np.sqrt(variance) * rng.standard_normal(variance.shape), stretches)
        return means + errors.T / np.sqrt(self.weighed(rows).volume)

    def simulate(self, structure: np.ndarray, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        root = self.basis @ matrix_root(self.read(structure).between)
        deviation = rng.standard_normal((rows.risks, self.q)) @ root.T
        means = self.means_given(structure[None], rows, deviation[None, rows.risk], 0)
        return self.observe(structure[None], means, rows, rng)[0]

    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        few, out = self.few(structures), np.empty(len(response))
        for block in slices(len(response), _DENSITY_BLOCK):
            part = quote.take(np.arange(len(response))[block])
            found = self._moments(few, part)
            noise = self.read(few).within_var / self.weighed(part.new).volume[:, None]
            variance = np.maximum(found.variance, 0) + noise
            squares = (response[block, None] - found.mean) ** 2
            each = -(np.log(2 * np.pi * variance) + squares / variance) / 2
            out[block] = special.logsumexp(each, axis=1) - np.log(len(few))
        return out

    def risk_coefficients(self, structures: np.ndarray) -> RiskCoefficients:
        c = self.conditional(structures, self.book)
        collective, inverse = self.read(structures).beta[:, self.random], np.linalg.inv(self.basis)
        own, score = Evidence.of(self.book, c.precision, c.residual)
        solid = self.book.own_fits.solid
        individual = np.full(score.shape, np.nan)
        individual[solid] = np.linalg.solve(own[solid], score[solid][..., None])[..., 0]
        arrays = (
            collective + c.mean @ self.basis.T,
            self.basis @ c.covariance @ self.basis.T,
            self.basis @ c.covariance @ c.information @ inverse,
            collective + individual @ self.basis.T,
        )
        return RiskCoefficients(*(a.swapaxes(0, 1) for a in arrays))
