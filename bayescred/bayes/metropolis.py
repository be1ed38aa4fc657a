"""Independence Metropolis from the posterior mode.

Proposals do not depend on the chain's state, so they are evaluated in batches, on every core. The
accept step makes the chain exact whatever the proposal; a poor proposal only mixes slowly.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayescred.bayes.posterior import Posterior
from bayescred.bayes.progress import progress
from bayescred.bayes.proposal import Mixture, Profiles, pivoted_root
from bayescred.likelihoods.optimise import maximise
from bayescred.likelihoods.threads import slices

_LEAST_ACCEPTANCE = 0.12  # below this NUTS does more for the same work
_CHEAP_WORK = 3e7  # row evaluations that take about a second


class PoorProposal(Exception):
    """Its message says which diagnostic failed."""


@dataclass(frozen=True)
class Chains:
    points: np.ndarray  # chains by draws by free coordinates
    logp: np.ndarray
    acceptance: float
    thinning: int
    heaviest: float  # the largest share of the weight on one proposal


def _weights(log_weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(log_weights.max()):
        raise PoorProposal("no proposal had a finite posterior density")
    return np.exp(log_weights - log_weights.max())


def _expected_acceptance(weights: np.ndarray) -> float:
    """E min(w, w') / E w."""
    n = len(weights)
    return float(np.sort(weights) @ (2 * (n - np.arange(n)) - 2) / ((n - 1) * weights.sum()))


def sample(
    posterior: Posterior,
    work: float,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    progressbar: bool,
    insist: bool,
) -> Generator[Chains, None, None]:
    """One run; then, while more are asked for, longer ones from a refitted proposal."""
    with progress(progressbar, "Finding the mode") as bar:
        mode = maximise(posterior.logp_and_gradient, posterior.start, tolerance=1e-3, step=1e-4)
        if not np.isfinite(mode.value):
            raise PoorProposal("the posterior density is zero at the starting point")
        axes, size = pivoted_root(mode.covariance), len(mode.point)

        def logp(white: np.ndarray) -> np.ndarray:
            return posterior.logp(mode.point + white @ axes.T)

        def gradient(white: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return posterior.logp_and_gradient(mode.point + white @ axes.T)[1] @ axes

        bar.set_description("Fitting the proposal")
        cheap = int(_CHEAP_WORK / (work + 300))
        profiles = Profiles.probe(logp, gradient, size, mode.value)
        proposal, pilot, pilot_logp, pilot_weights, acceptance = _fit_proposal(
            logp, profiles, cheap, rng
        )
        if acceptance < _LEAST_ACCEPTANCE and not insist:
            raise PoorProposal(f"the proposal would accept only {acceptance:.0%}")
        # A step is worth about a / (2 - a) independent draws. Thin further when it costs little.
        steps = (2 - acceptance) / max(acceptance, 0.02)
        thinning = int(
            max(np.ceil(0.4 * steps), min(np.ceil(2 * steps), cheap // (draws * chains)))
        )
        while True:
            white = proposal.draw(chains * draws * thinning, rng)
            bar.set_description("Sampling")
            bar.reset(len(white))
            values = np.empty(len(white))
            for batch in slices(len(white), int(np.clip(cheap // 2, 1000, 8192))):
                values[batch] = logp(white[batch])
                bar.update(batch.stop - batch.start)
            weights = _weights(values - proposal.logpdf(white))
            # Each chain starts from the pilot, resampled, which is already close to the posterior.
            start = rng.choice(len(pilot), chains, p=pilot_weights / pilot_weights.sum())
            offers, logps = np.vstack([white, pilot[start]]), np.append(values, pilot_logp[start])
            states, accepted = _walk(logps - proposal.logpdf(offers), chains, rng)
            kept = states[:, thinning - 1 :: thinning]
            points = mode.point + offers[kept] @ axes.T
            yield Chains(points, logps[kept], accepted, thinning, float(1 / weights.sum()))
            proposal, thinning = proposal.adapted(white, weights, rng), 2 * thinning


def _fit_proposal(
    logp: Callable[[np.ndarray], np.ndarray],
    profiles: Profiles,
    cheap: int,
    rng: np.random.Generator,
) -> tuple[Mixture, np.ndarray, np.ndarray, np.ndarray, float]:
    """The proposal, a pilot sample with its log densities and weights, and its acceptance."""
    size, proposal = len(profiles.log_density), Mixture.around(profiles)
    count = int(max(160, 10 * size, min(cheap // 8, 4000)))
    pilot = proposal.draw(count, rng)
    values = logp(pilot)
    log_weights = values - proposal.logpdf(pilot)
    profiles, left = profiles.tilted(pilot, values)
    proposal = Mixture.around(profiles)
    acceptance = float(special.erfc(np.sqrt(left) / 2))  # exact for log-normal weights
    if acceptance < (0.85 if count == 4000 else 0.6):
        best = -1.0
        trial, count = proposal, int(max(count, min(40 * size, 1500)))
        for _ in range(5):
            points = trial.draw(count, rng)
            found = logp(points)
            weights = _weights(found_weights := found - trial.logpdf(points))
            rate = _expected_acceptance(weights)
            if rate > best - 0.02:  # later proposals have seen more of the tails
                proposal, pilot, values, log_weights = trial, points, found, found_weights
                acceptance = rate
            if rate > 0.85 or (rate < best + 0.02 and count < 4000):
                break
            best = max(best, rate)
            trial = trial.adapted(points, weights, rng)
    return proposal, pilot, values, _weights(log_weights), acceptance


def _walk(
    log_weights: np.ndarray, chains: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Each chain's state after each of its proposals. The last `chains` weights are the starts."""
    total = len(log_weights) - chains
    length = total // chains
    levels = log_weights.tolist()
    hurdles = (log_weights[:total] + rng.exponential(size=total)).tolist()
    states = []
    for chain in range(chains):
        state = total + chain
        for offer in range(chain * length, (chain + 1) * length):
            if hurdles[offer] > levels[state]:
                state = offer
            states.append(state)
    return np.reshape(states, (chains, length)), float(np.mean(states == np.arange(total)))
