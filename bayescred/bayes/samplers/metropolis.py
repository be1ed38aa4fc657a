"""Independence Metropolis from the posterior mode.

Proposals do not depend on the chain's state, so they are evaluated in batches, on every core. The
accept step makes the chain exact whatever the proposal; a poor proposal only mixes slowly.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from scipy import special
from tqdm import tqdm

from bayescred.bayes.samplers.interface import Chains, LogDensity, Report, SamplerError, Settings
from bayescred.bayes.samplers.modes import Modes
from bayescred.bayes.samplers.proposal import Batched, Mixture, Profiles, Student, pivoted_root
from bayescred.numerics.running.progress import progress
from bayescred.numerics.running.threads import slices

_LEAST_ACCEPTANCE = 0.12  # below this NUTS does more for the same work
_ATTEMPTS = 3  # even the third costs less than NUTS
_CHEAP_WORK = 3e7  # row evaluations that take about a second
_FIXED_WORK = 300  # the priors' cost for one proposal, in rows
_BATCH_RANGE = (1000, 8192)  # proposals between updates of the progress bar
_LEAST_PILOT, _MOST_PILOT, _MOST_DEAR_PILOT = 160, 4000, 1500
# A proposal is refitted until it is good or, where pilots are dear, left alone if it is fair.
_GOOD_ACCEPTANCE, _FAIR_ACCEPTANCE = 0.85, 0.6
_ADAPTATIONS = 5
_NOISE = 0.02  # in an acceptance estimated from one pilot


@dataclass(frozen=True)
class _Pilot:
    """A proposal, and a weighted sample that is close to the posterior."""

    proposal: Mixture
    points: np.ndarray
    logp: np.ndarray
    weights: np.ndarray
    acceptance: float  # expected of the proposal


def _weights(log_weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(log_weights.max()):
        raise SamplerError("no proposal had a finite posterior density")
    return np.exp(log_weights - log_weights.max())


def _expected_acceptance(weights: np.ndarray) -> float:
    """E min(w, w') / E w."""
    n = len(weights)
    return float(np.sort(weights) @ (2 * (n - np.arange(n)) - 2) / ((n - 1) * weights.sum()))


@dataclass(frozen=True)
class Metropolis:
    modes: Modes  # of the density
    work: float  # the cost of one evaluation, in rows

    @property
    def _cheap(self) -> int:
        """Evaluations in about a second."""
        return int(_CHEAP_WORK / (self.work + _FIXED_WORK))

    def runs(
        self, density: LogDensity, settings: Settings, rng: np.random.Generator
    ) -> Generator[Chains, None, None]:
        """Each run after the first is twice as long, and has a refitted proposal."""
        mode = self.modes.main
        axes = pivoted_root(mode.covariance)

        def logp(white: np.ndarray) -> np.ndarray:
            return density.logp(mode.point + white @ axes.T)

        def gradient(white: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return density.logp_and_gradient(mode.point + white @ axes.T)[1] @ axes

        with progress(settings.progressbar, "Fitting the proposal") as bar:
            profiles = Profiles.probe(logp, gradient, len(axes), mode.value)
            pilot = _fit_proposal(logp, profiles, self.modes.far_components(axes), self._cheap, rng)
            if pilot.acceptance < _LEAST_ACCEPTANCE and not settings.insist:
                raise SamplerError(f"the proposal would accept only {pilot.acceptance:.0%}")
            proposal = pilot.proposal
            thinning = _thinning(pilot.acceptance, self._cheap // settings.total)
            for left in reversed(range(_ATTEMPTS)):
                white = proposal.draw(settings.total * thinning, rng)
                values = self._in_batches(logp, white, bar)
                weights = _weights(values - proposal.logpdf(white))
                # Chains start from the pilot, resampled, which is already close to the posterior.
                shares = pilot.weights / pilot.weights.sum()
                start = rng.choice(len(shares), settings.chains, p=shares)
                offers = np.vstack([white, pilot.points[start]])
                logps = np.append(values, pilot.logp[start])
                states, accepted = _walk(logps - proposal.logpdf(offers), settings.chains, rng)
                kept = states[:, thinning - 1 :: thinning]
                heaviest = float(1 / weights.sum())
                report = Report({"lp": logps[kept]}, accepted, thinning, heaviest, not left)
                yield Chains(mode.point + offers[kept] @ axes.T, report)
                proposal, thinning = proposal.adapted(white, weights, rng), 2 * thinning

    def _in_batches(self, logp: Batched, points: np.ndarray, bar: tqdm) -> np.ndarray:
        bar.set_description("Sampling")
        bar.reset(len(points))
        values = np.empty(len(points))
        for batch in slices(len(points), int(np.clip(self._cheap // 2, *_BATCH_RANGE))):
            values[batch] = logp(points[batch])
            bar.update(batch.stop - batch.start)
        return values


def _thinning(acceptance: float, affordable: int) -> int:
    """At acceptance a, one independent draw takes about (2 - a) / a steps. Each kept draw is worth
    at least 0.4 of one, and is thinned twice as far as needed when that costs little."""
    steps = (2 - acceptance) / max(acceptance, 0.02)
    return int(max(np.ceil(0.4 * steps), min(np.ceil(2 * steps), affordable)))


def _fit_proposal(
    logp: Batched,
    profiles: Profiles,
    far: list[tuple[float, Student]],
    cheap: int,
    rng: np.random.Generator,
) -> _Pilot:
    count = int(max(_LEAST_PILOT, 10 * profiles.size, min(cheap // 8, _MOST_PILOT)))
    first = Mixture.around(profiles)
    points = first.draw(count, rng)
    values = logp(points)
    profiles, unexplained = profiles.tilted(points, values)
    acceptance = float(special.erfc(np.sqrt(unexplained) / 2))  # exact for log-normal weights
    weights = _weights(values - first.logpdf(points))
    chosen = _Pilot(Mixture.around(profiles, far), points, values, weights, acceptance)
    is_cheap = count == _MOST_PILOT
    if not far and acceptance >= (_GOOD_ACCEPTANCE if is_cheap else _FAIR_ACCEPTANCE):
        return chosen
    trial, best = chosen.proposal, -1.0
    count = max(count, min(40 * profiles.size, _MOST_DEAR_PILOT))
    for _ in range(_ADAPTATIONS):
        points = trial.draw(count, rng)
        values = logp(points)
        weights = _weights(values - trial.logpdf(points))
        acceptance = _expected_acceptance(weights)
        if acceptance > best - _NOISE:  # later proposals have seen more of the tails
            chosen = _Pilot(trial, points, values, weights, acceptance)
        stalled = acceptance < best + _NOISE and count < _MOST_PILOT
        if acceptance > _GOOD_ACCEPTANCE or stalled:
            break
        best = max(best, acceptance)
        trial = trial.adapted(points, weights, rng)
    return chosen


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
