"""Hamiltonian Monte Carlo for a posterior that is close to standard normal.

The standard normal part of the motion is a rotation, and is done exactly. Only what is left of the
log density gives a force (Shahbaba and others, 2014). A quarter turn takes a normal posterior to an
independent draw, so each draw costs a few gradients, however many levels there are. The accept step
makes the chain exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from tqdm import tqdm

from bayescred.bayes.samplers.run import Settings
from bayescred.bayes.whitening.white import White

_WINDOWS = (10, 20, 30, 40, 50)  # warm-up iterations; the chains start at the mode, so few will do
_FIRST_STEPS, _MOST_STEPS = 4, 64
_TURN = (0.8 * np.pi / 2, 1.2 * np.pi / 2)  # varied, so that no direction resonates
# Now and then a turn takes finer steps, which frees a chain from a narrow corner.
_CAREFUL_SHARE, _CAREFUL_FACTOR = 0.05, 3
_DIVERGENT = 1000.0  # an error in the energy; the limit that Stan and PyMC use
# A rejection here wastes a few gradients and not a long trajectory, so more are tolerated.
_REJECTIONS_OVER_NUTS = 2.5
_HARDEST_KICK = 1.5  # to a sigma's momentum, in half a step
_STRETCH_RANGE = (0.5, 2.0)  # of a coordinate, after one window


@dataclass(frozen=True)
class State:
    """One row for each chain."""

    position: np.ndarray
    logp: np.ndarray
    force: np.ndarray  # the gradient, less the standard normal's

    @classmethod
    def at(cls, white: White, position: np.ndarray) -> "State":
        logp, gradient = white.logp_and_gradient(position)
        usable = np.isfinite(logp) & np.isfinite(gradient).all(axis=1)
        force = np.where(usable[:, None], gradient + position, 0)
        return cls(position, np.where(usable, logp, -np.inf), force)

    def where(self, chosen: np.ndarray, other: "State") -> "State":
        return State(
            np.where(chosen[:, None], self.position, other.position),
            np.where(chosen, self.logp, other.logp),
            np.where(chosen[:, None], self.force, other.force),
        )


@dataclass(frozen=True)
class Report:
    """Of one transition, by chain."""

    acceptance: np.ndarray
    allowed: np.ndarray  # False if the model rules the proposal out, which no finer step would mend
    diverging: np.ndarray
    energy: np.ndarray
    steps: int


@dataclass(frozen=True)
class Chains:
    white: White
    positions: np.ndarray  # chains by draws by coordinates
    stats: dict[str, np.ndarray]


def _kick(white: White, state: State, angle: np.ndarray) -> np.ndarray:
    """Half a step's change in the momentum.

    A sigma's density falls to nothing at zero, where the force has no bound. A step that happened
    to land there would be thrown far out and count as divergent, however fine the steps. So that
    kick is limited; any kick that depends on the position alone leaves the chain exact."""
    kick, own = angle / 2 * state.force, white.coordinates.sigmas.coordinates
    kick[:, own] = np.clip(kick[:, own], -_HARDEST_KICK, _HARDEST_KICK)
    return kick


def transition(
    white: White, state: State, steps: int, rng: np.random.Generator
) -> tuple[State, Report]:
    steps *= _CAREFUL_FACTOR if rng.random() < _CAREFUL_SHARE else 1
    angle = rng.uniform(*_TURN, (len(state.logp), 1)) / steps
    cos, sin = np.cos(angle), np.sin(angle)
    momentum = rng.standard_normal(state.position.shape)
    energy = (momentum**2).sum(axis=1) / 2 - state.logp
    trial = state
    with np.errstate(all="ignore"):
        for _ in range(steps):
            momentum = momentum + _kick(white, trial, angle)
            position = cos * trial.position + sin * momentum
            momentum = cos * momentum - sin * trial.position
            trial = State.at(white, position)
            momentum += _kick(white, trial, angle)
        new_energy = (momentum**2).sum(axis=1) / 2 - trial.logp
        error = np.nan_to_num(new_energy - energy, nan=np.inf, posinf=np.inf)
    accepted = error < rng.exponential(size=len(error))
    allowed = np.isfinite(trial.logp)
    diverging = allowed & (error > _DIVERGENT)
    energy = np.where(accepted, new_energy, energy)
    return trial.where(accepted, state), Report(
        np.exp(-np.maximum(error, 0)), allowed, diverging, energy, steps
    )


def _steps_for(target: float, steps: int, reports: list[Report]) -> int:
    """At acceptance a the energy's error has s.d. -2 ndtri(a / 2), and falls with steps squared."""
    reports = [report for report in reports if report.steps == steps] or reports
    rates = np.concatenate([report.acceptance[report.allowed] for report in reports])
    acceptance = np.clip(rates.sum() / max(len(rates), 1), 0.01, 0.999)
    wanted = steps * np.sqrt(special.ndtri(acceptance / 2) / special.ndtri(target / 2))
    if any(report.diverging.any() for report in reports):
        wanted = max(wanted, 1.5 * steps)
    # A single step turns too coarsely for the rule to hold, so it is reached only from two.
    return int(np.clip(np.ceil(wanted), 1 if steps <= 2 else 2, _MOST_STEPS))


def _recentred(white: White, states: list[State]) -> tuple[White, State]:
    """For a normal with unit variance the force is its mean, whatever the position. And a normal's
    variance is the ratio of the s.d.s of position and gradient. Both err far less than the
    positions' own moments."""
    positions = np.vstack([state.position for state in states])
    gradients = np.vstack([state.force for state in states]) - positions
    with np.errstate(all="ignore"):
        variance = np.nan_to_num(positions.std(axis=0) / gradients.std(axis=0), nan=1, posinf=1)
    stretch = np.clip(np.sqrt(variance), *_STRETCH_RANGE)
    shift = positions.mean(axis=0) + stretch**2 * gradients.mean(axis=0)
    white = white.adjusted(shift, stretch)
    return white, State.at(white, (states[-1].position - shift) / stretch)


class Sampler:
    def __init__(self, white: White, settings: Settings, rng: np.random.Generator) -> None:
        self.white, self.settings, self.rng, self.steps = white, settings, rng, _FIRST_STEPS
        self.target = max(0.3, 1 - _REJECTIONS_OVER_NUTS * (1 - settings.target_accept))
        spread = rng.standard_normal((settings.chains, len(white.start)))
        state, at_mode = State.at(white, spread), State.at(white, 0 * spread)
        self.state = state.where(np.isfinite(state.logp), at_mode)

    def warm_up(self, bar: tqdm) -> None:
        share = min(1.0, self.settings.tune / sum(_WINDOWS))
        windows = [int(np.ceil(share * length)) for length in _WINDOWS]
        bar.set_description("Warming up")
        bar.reset(sum(windows))
        for place, length in enumerate(windows):
            states, reports = [], []
            for _ in range(length):
                self.state, report = transition(self.white, self.state, self.steps, self.rng)
                states.append(self.state)
                reports.append(report)
                bar.update()
            moved = np.mean([report.acceptance for report in reports]) * length * len(report.energy)
            if 0 < place < len(windows) - 1 and moved > 20:
                self.white, self.state = _recentred(self.white, states)
            steps = _steps_for(self.target, self.steps, reports)
            # Fewer steps than were tried last might do worse than the rule says.
            self.steps = max(steps, self.steps) if place == len(windows) - 1 else steps

    def sample(self, bar: tqdm) -> Chains:
        draws, chains = self.settings.draws, self.settings.chains
        bar.set_description("Sampling")
        bar.reset(draws)
        positions, logp, reports = np.empty((chains, draws, len(self.white.start))), [], []
        for draw in range(draws):
            self.state, report = transition(self.white, self.state, self.steps, self.rng)
            positions[:, draw] = self.state.position
            logp.append(self.state.logp)
            reports.append(report)
            bar.update()
        stats = {
            "lp": logp,
            "acceptance_rate": [report.acceptance for report in reports],
            "diverging": [report.diverging for report in reports],
            "energy": [report.energy for report in reports],
            "n_steps": [np.full(chains, report.steps) for report in reports],
        }
        return Chains(self.white, positions, {name: np.transpose(v) for name, v in stats.items()})

    def take_more_care(self) -> bool:
        """For another run. False if the steps are already as fine as they may be."""
        before, self.steps = self.steps, min(2 * self.steps + 1, _MOST_STEPS)
        return self.steps > before
