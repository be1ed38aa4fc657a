"""Hachemeister's random-coefficient regression, with each risk's coefficients integrated out.

A structure is beta, the between covariance (flattened), within_var and rho. The covariance is
held in a basis where the random terms are orthonormal over the book, so the origin and units of a
covariate cost no accuracy. Arrays here put risks or rows first and draws second.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.matrices import matrix_root, orthonormaliser
from bayescred.data.rows import Quote, Rows, recoded
from bayescred.errors import DataError, IdentifiabilityWarning, warn
from bayescred.likelihoods.base import Estimate, Likelihood, RiskCoefficients, representative
from bayescred.likelihoods.mixtures import normal_mixture_quantile
from bayescred.likelihoods.regression_estimate import maximum_likelihood
from bayescred.likelihoods.regression_rows import WhiteRows, rho_slopes, rotated, runs
from bayescred.likelihoods.threads import slices, spread


@dataclass(frozen=True)
class _Conditional:
    precision: np.ndarray  # of each row's error
    residual: np.ndarray  # from the collective line
    information: np.ndarray
    score: np.ndarray
    covariance: np.ndarray  # of a risk's deviation from beta, given its rows
    mean: np.ndarray
    log_det: np.ndarray


def _solve(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """matrix^-1 right and log det matrix. LAPACK's overhead per matrix dwarfs a 2 by 2."""
    if matrix.shape[-1] > 2:
        return np.linalg.solve(matrix, right), np.linalg.slogdet(matrix)[1]
    if matrix.shape[-1] == 1:
        return right / matrix, np.log(np.abs(matrix[..., 0, 0]))
    a, b, c, d = (matrix[..., i, j, None] for i in (0, 1) for j in (0, 1))
    top, bottom, det = right[..., 0, :], right[..., 1, :], a * d - b * c
    solved = np.stack([(d * top - b * bottom) / det, (a * bottom - c * top) / det], axis=-2)
    return solved, np.log(np.abs(det[..., 0]))


class RegressionLikelihood(Likelihood):
    effect_name = "risk_deviation"

    def __init__(
        self,
        experience: Experience,
        random: list[int] | None = None,
        covariance: str = "full",
        errors: str = "independent",
        weighted: bool = True,
    ) -> None:
        self.experience, self.weighted = experience, weighted
        self.terms = len(experience.design.terms)
        self.random = list(range(self.terms)) if random is None else random
        self.options = {
            "random": random,
            "covariance": covariance,
            "errors": errors,
            "weighted": weighted,
        }
        self.diagonal = covariance == "diagonal"
        self.ma1 = errors == "ma1"
        self.q = len(self.random)
        if not self.q:
            raise DataError(
                "No term varies by risk. Keep the intercept in the formula and in random=."
            )
        self.size = self.terms + self.q**2 + 2
        self.title = "Hachemeister regression" if self.terms > 1 else "Bühlmann-Straub model"
        self.title += " with MA(1) errors" if self.ma1 else ""
        rows = self.weighed(experience.rows)
        checks.room(len(rows), self.q**2, "The regression", "Let fewer terms vary, with random=.")
        self.design_weight = np.bincount(rows.pattern, rows.volume * rows.copies)
        self.basis = orthonormaliser(rows.design[:, self.random], self.design_weight)
        self.to_random = np.eye(self.terms)[:, self.random] @ self.basis
        if self.ma1 and experience.calendar is None:
            raise DataError("MA(1) errors need to know which rows are adjacent: name period=.")
        self._refuse_repeats(rows)

    @cached_property
    def book(self) -> WhiteRows:
        return self.white(self.experience.rows)

    def warn_unless_identified(self) -> None:
        if not self.book.own_fits[2].any():
            warn(
                "No risk has more rows than random terms, so the within and between variances can "
                "hardly be told apart. Name risk= and give more periods, or let fewer terms vary.",
                IdentifiabilityWarning,
            )

    def _refuse_repeats(self, rows: Rows) -> None:
        if self.ma1 and len(rows):
            key = distinct([rows.risk, rows.step], len(rows))[0]
            if len(repeated := rows.source[np.bincount(key)[key] > 1]):
                raise DataError(
                    f"Column {self.experience.book.period!r} repeats a period within a risk, in "
                    f"the rows at positions {checks.listed(repeated)}. MA(1) errors need one row "
                    "per risk and period: combine them, or use independent errors."
                )

    def white(self, rows: Rows) -> WhiteRows:
        self._refuse_repeats(rows)
        return WhiteRows.of(self.weighed(rows), self.to_random, self.ma1)

    @cached_property
    def scales(self) -> tuple[float, float, float]:
        """The response's weighted mean, its spread, and its spread at unit weight."""
        rows = self.weighed(self.experience.rows)
        mean = np.average(rows.response, weights=rows.volume * rows.copies)
        squares = (rows.response - mean) ** 2
        if np.ptp(rows.response) == 0:
            raise DataError(
                f"Column {self.experience.book.response!r} has the same value in every row, so "
                "there is no variance to estimate. Check the column."
            )
        spread, unit = (
            np.average(s, weights=rows.copies) for s in (squares, squares * rows.volume)
        )
        return float(mean), float(np.sqrt(spread)), float(np.sqrt(unit))

    @property
    def coords(self) -> dict[str, list[str]]:
        names = [self.experience.design.terms[j] for j in self.random]
        return super().coords | {"random_term": names, "random_term_2": names}

    def split(self, structures: np.ndarray) -> tuple[np.ndarray, ...]:
        between = structures[:, self.terms : -2].reshape(-1, self.q, self.q)
        return structures[:, : self.terms], between, structures[:, -2], structures[:, -1]

    def structure(self, collective: np.ndarray, between: np.ndarray, within: float) -> np.ndarray:
        """From estimates in the orthonormal basis, when every term varies and rho is zero."""
        return np.r_[self.basis @ collective, between.ravel(), within, 0]

    def parameters(self, structures: np.ndarray) -> dict[str, np.ndarray]:
        beta, between, within, rho = self.split(structures)
        out = {
            "beta": beta,
            "between_cov": self.basis @ between @ self.basis.T,
            "within_var": within,
        }
        return out | {"rho": rho} if self.ma1 else out

    def _evidence(
        self, rows: WhiteRows, precision: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each risk's rows say of its deviation: information matrix and score."""
        if self.ma1:
            information = rows.by_risk(rows.outer[:, None] * precision[:, :, None, None])
        else:
            information = rows.gram[:, None] * precision[:, :, None, None]
        weighted = precision * residual
        return information, np.stack(
            [rows.by_risk(weighted * z[:, None]) for z in rows.z.T], axis=-1
        )

    def conditional(self, structures: np.ndarray, rows: WhiteRows) -> _Conditional:
        beta, between, within, rho = self.split(structures)
        precision = 1 / (within * (1 + rows.slope[:, None] * rho)) if self.ma1 else 1 / within[None]
        residual = rows.y[:, None] - rows.x @ beta.T
        information, score = self._evidence(rows, precision, residual)
        product = sum(between[:, :, [k]] * information[:, :, [k], :] for k in range(self.q))
        covariance, log_det = _solve(np.eye(self.q) + product, between[None])
        mean = np.einsum("rsij,rsj->rsi", covariance, score)
        return _Conditional(precision, residual, information, score, covariance, mean, log_det)

    def _by_risk(self, c: _Conditional) -> np.ndarray:
        rows = self.book
        constant = (rows.log_weight - np.log(2 * np.pi))[:, None]
        own = rows.by_risk(constant + np.log(c.precision) - c.precision * c.residual**2)
        return (own - c.log_det + np.einsum("rsi,rsi->rs", c.score, c.mean)) / 2

    def scores(self, structures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each risk's log-likelihood and its gradient: the trace form of the estimating
        equations."""
        rows, c = self.book, self.conditional(structures, self.book)
        pull = c.precision * (c.residual - np.einsum("ni,nsi->ns", rows.z, c.mean[rows.risk]))
        left = c.score - np.einsum("rsij,rsj->rsi", c.information, c.mean)
        by_between = left[..., None] * left[..., None, :] - c.information
        by_between += c.information @ c.covariance @ c.information
        leverage = np.einsum("nij,nsij->ns", rows.outer, c.covariance[rows.risk])
        by_variance = (pull**2 - c.precision + c.precision**2 * leverage) / 2
        within = structures[:, -2]
        parts = [
            np.stack([rows.by_risk(pull * x[:, None]) for x in rows.x.T], axis=-1),
            by_between.reshape(*left.shape[:2], -1) / 2,
            rows.by_risk(by_variance / (c.precision * within))[..., None],
            rows.by_risk(by_variance * rows.slope[:, None] * within)[..., None],
        ]
        return self._by_risk(c), np.concatenate(parts, axis=-1)

    def _batches[T](
        self, job: Callable[[np.ndarray], T], structures: np.ndarray, rows: int
    ) -> list[T]:
        def quietly(batch: slice) -> T:
            with np.errstate(all="ignore"):
                return job(structures[batch])

        return spread(quietly, slices(len(structures), 400_000 // (rows * self.q**2 + 1)))

    def _pointwise(self, structures: np.ndarray) -> np.ndarray:
        return self._by_risk(self.conditional(structures, self.book))

    def loglik(self, structures: np.ndarray) -> np.ndarray:
        found = self._batches(
            lambda s: self.book.copies @ self._pointwise(s), structures, len(self.book.y)
        )
        return np.nan_to_num(np.concatenate(found), nan=-np.inf, neginf=-np.inf)

    def loglik_and_gradient(self, structures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def total(batch: np.ndarray) -> np.ndarray:
            value, gradient = self.scores(batch)
            return np.einsum("r,rsk->sk", self.book.copies, np.dstack([value, gradient]))

        found = np.vstack(self._batches(total, structures, len(self.book.y)))
        return found[:, 0], found[:, 1:]

    def pointwise(
        self, structures: np.ndarray, summarise: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        rows, found = self.experience.rows, []
        for risks in slices(rows.risks, 8_000_000 // len(structures)):
            part = copy.copy(self)
            part.book = self.white(recoded(rows, np.arange(rows.risks)[risks]))
            found.append(
                summarise(np.hstack(part._batches(part._pointwise, structures, len(part.book.y))).T)
            )
        return np.hstack(found)

    def estimate(self) -> Estimate:
        return maximum_likelihood(self)

    def _moments(self, structures: np.ndarray, quote: Quote) -> np.ndarray:
        """Collective mean, conditional mean, conditional and prior variance: 4 by rows by draws."""
        past, x, risk = self.white(quote.past), quote.new.x, quote.new.risk
        z = x @ self.to_random

        def batch(draws: np.ndarray) -> np.ndarray:
            c, (beta, between, *_) = self.conditional(draws, past), self.split(draws)
            collective = x @ beta.T
            own = collective + np.einsum("ni,nsi->ns", z, c.mean[risk])
            variance = np.einsum("nsi,ni->ns", np.einsum("nsij,nj->nsi", c.covariance[risk], z), z)
            prior = np.einsum("nsi,ni->ns", np.einsum("sij,nj->nsi", between, z), z)
            return np.stack([collective, own, variance, prior])

        return np.concatenate(self._batches(batch, structures, len(x) + len(past.y)), axis=2)

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> np.ndarray:
        few = structures if self.work * len(structures) < 1e7 else representative(structures, 256)
        manual = quote.new.x @ structures[:, : self.terms].mean(axis=0)
        out = np.empty((7, len(manual)))
        for block in slices(len(manual), 2_000_000 // len(few)):
            whole = block == slice(0, len(manual))
            part = quote if whole else quote.take(np.arange(len(manual))[block])
            collective, mean, variance, prior = self._moments(few, part)
            mean += (manual[block] - collective.mean(axis=1))[:, None]
            seen = np.bincount(part.past.risk, minlength=part.past.risks)[part.new.risk] > 0
            with np.errstate(all="ignore"):
                share = np.where(prior != 0, 1 - variance / prior, 0).mean(axis=1) * seen
                # Only rounding is cleared: an invalid covariance estimate shows as NaN.
                sd = np.sqrt(
                    np.where(
                        np.abs(variance) < 1e-12 * self.scales[1] ** 2, np.abs(variance), variance
                    )
                )
            ends = [normal_mixture_quantile(mean, sd, p) for p in ((1 - prob) / 2, (1 + prob) / 2)]
            total_sd = np.sqrt((sd**2).mean(axis=1) + mean.var(axis=1))
            out[1:6, block] = (
                share,
                np.where(seen, mean.mean(axis=1), manual[block]),
                total_sd,
                *ends,
            )
        out[0], out[6] = manual, structures[:, -2].mean() / self.weighed(quote.new).volume
        return out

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
        return structures[:, : self.terms] @ x.T + np.einsum(
            "ni,sni->sn", x[:, self.random], effects
        )

    def observe(
        self, structures: np.ndarray, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        stretches = runs(rows) if self.ma1 else []
        variance = structures[:, -2] * (
            1 + rho_slopes(len(rows), stretches)[:, None] * structures[:, -1]
        )
        errors = rotated(np.sqrt(variance) * rng.standard_normal(variance.shape), stretches)
        return means + errors.T / np.sqrt(self.weighed(rows).volume)

    def simulate(self, structure: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.simulate_rows(structure, self.experience.rows, rng)

    def simulate_rows(
        self, structure: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        root = self.basis @ matrix_root(self.split(structure[None])[1][0])
        deviation = rng.standard_normal((rows.risks, self.q)) @ root.T
        means = self.means_given(structure[None], rows, deviation[None, rows.risk], 0)
        return self.observe(structure[None], means, rows, rng)[0]

    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        few, out = representative(structures, 256), np.empty(len(response))
        for block in slices(len(response), 8192):
            part = quote.take(np.arange(len(response))[block])
            _, mean, variance, _ = self._moments(few, part)
            variance = np.maximum(variance, 0) + few[:, -2] / self.weighed(part.new).volume[:, None]
            each = (
                -(np.log(2 * np.pi * variance) + (response[block, None] - mean) ** 2 / variance) / 2
            )
            out[block] = special.logsumexp(each, axis=1) - np.log(len(few))
        return out

    def risk_coefficients(self, structures: np.ndarray) -> RiskCoefficients:
        c = self.conditional(structures, self.book)
        collective, inverse = structures[:, self.random], np.linalg.inv(self.basis)
        own, score = RegressionLikelihood._evidence(self, self.book, c.precision, c.residual)
        solid = np.isfinite(self.book.own_fits[0][:, 0])
        individual = np.full(score.shape, np.nan)
        individual[solid] = np.linalg.solve(own[solid], score[solid][..., None])[..., 0]
        arrays = (
            collective + c.mean @ self.basis.T,
            self.basis @ c.covariance @ self.basis.T,
            self.basis @ c.covariance @ c.information @ inverse,
            collective + individual @ self.basis.T,
        )
        return RiskCoefficients(self.coords["random_term"], *(a.swapaxes(0, 1) for a in arrays))
