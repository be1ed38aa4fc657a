"""Empirical Bayes for a term whose coefficients are positive, such as a monotone curve's steps.

As for the calendar, the log-likelihood of its few coefficients c is close to h'c - c'Sc / 2. Their
prior is log-normal, so the posterior is sampled, by a population of chains that step along each
other's differences (ter Braak, 2006). That costs no pass over the book.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bayescred.likelihoods.terms.placed import Component

_SWEEPS, _EVIDENCE_DRAWS = 400, 20_000
_LEAST_INFORMATION = 1e-3
_GRAIN = 1 / 32  # in standard errors


@dataclass(frozen=True)
class PositiveSteps:
    component: Component
    linear: np.ndarray  # h
    square: np.ndarray  # S

    def _log_joint(self, logs: np.ndarray) -> np.ndarray:
        """Of log c, and log sigma in the last column; against the likelihood at c = 0."""
        root, scale = self.component.term.walk, self.component.term.kind.sigma_scale
        assert root is not None
        steps, log_sigma = np.exp(logs[:, :-1]), logs[:, -1]
        z = (logs[:, :-1] - log_sigma[:, None] - self.component.log_shares) @ np.linalg.inv(root).T
        squares = (z**2).sum(axis=1) + np.exp(2 * log_sigma) / scale**2
        constant = np.log(2 / scale) - np.linalg.slogdet(root)[1]
        log_prior = log_sigma - (squares + logs.shape[1] * np.log(2 * np.pi)) / 2 + constant
        return log_prior + ((self.linear - steps @ self.square / 2) * steps).sum(axis=1)

    def _start(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Around the likelihood's own maximum over positive steps."""
        root = np.linalg.cholesky(self.square + _LEAST_INFORMATION * np.eye(len(self.linear))).T
        best, _ = optimize.nnls(root, np.linalg.solve(root.T, self.linear))
        error = (np.diag(self.square) + len(best) ** 2) ** -0.5
        steps = np.abs(best + error * rng.standard_normal((count, len(best))))
        return np.log(np.column_stack([steps, steps.sum(axis=1) * rng.lognormal(0, 0.3, count)]))

    def draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Of sigma, and of c. The chains magnify any change in h or S, however small, so those are
        rounded first. The same book in another order or currency then gets the same draws."""
        root = np.linalg.cholesky(self.square + _LEAST_INFORMATION * np.eye(len(self.linear))).T
        target = np.linalg.solve(root.T, self.linear)
        root, target = (_GRAIN * np.round(own / _GRAIN) for own in (root, target))
        return PositiveSteps(self.component, root.T @ target, root.T @ root)._sampled(count)  # noqa: SLF001

    @np.errstate(all="ignore")
    def _sampled(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(2)
        logs = self._start(count, rng)
        value, half = self._log_joint(logs), count // 2
        for sweep in range(2 * _SWEEPS):
            own, others = (slice(half), slice(half, None))[:: 1 if sweep % 2 else -1]
            # A step that the book fixes well is normal itself; one near zero is normal in its log.
            is_plain = rng.random(logs.shape[1]) < rng.choice([0, 0.5, 1])
            here, there = (np.where(is_plain, np.exp(x), x) for x in (logs[own], logs[others]))
            first, second = rng.integers(len(there), size=(2, len(here)))
            stride = rng.choice([0.15, 0.5]) if sweep % 3 else rng.random(logs.shape[1]) < 0.2
            moved = here + stride * (there[first] - there[second])
            moved = np.where(is_plain, np.log(moved), moved)
            found = self._log_joint(moved)
            gain = found - value[own] - (moved - logs[own]) @ is_plain
            taken = gain > -rng.exponential(size=len(gain))
            logs[own][taken], value[own][taken] = moved[taken], found[taken]
        return np.exp(logs[:, -1]), np.exp(logs[:, :-1])

    @np.errstate(over="ignore")
    def log_evidence(self, sigma: np.ndarray, steps: np.ndarray) -> float:
        """By importance sampling, from a law that is fitted to draws of the posterior."""
        from scipy import stats  # slow to import, and only monotone curves need it

        logs = np.log(np.column_stack([steps, sigma]))
        law = stats.multivariate_t(logs.mean(axis=0), np.cov(logs.T), df=8, seed=3)
        tried = law.rvs(_EVIDENCE_DRAWS)
        weights = self._log_joint(tried) - law.logpdf(tried)
        return float(special.logsumexp(weights, b=1 / _EVIDENCE_DRAWS))
