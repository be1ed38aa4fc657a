"""Hamiltonian Monte Carlo for a posterior that is close to standard normal.

The standard normal part of the motion is a rotation, and is done exactly. Only what is left of the
log density gives a force (Shahbaba and others, 2014). A quarter turn takes a normal posterior to an
independent draw, so each draw costs a few gradients, however many levels there are. The accept step
makes the chain exact.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from scipy import special
from tqdm import tqdm

from bayescred.bayes.samplers.interface import Chains, LogDensity, Report, Settings
from bayescred.numerics.running.progress import progress

_ATTEMPTS = 3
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
class _Rescaled:
    """A density in which the position x stands for the point  shift + stretch x."""

    density: LogDensity
    shift: np.ndarray
    stretch: np.ndarray

    def points(self, position: np.ndarray) -> np.ndarray:
        return self.shift + self.stretch * position

    def logp_and_gradient(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logp, gradient = self.density.logp_and_gradient(self.points(position))
        with np.errstate(over="ignore"):
            return logp, gradient * self.stretch


@dataclass(frozen=True)
class State:
    """One row for each chain."""

    position: np.ndarray
    logp: np.ndarray
    force: np.ndarray  # the gradient, less the standard normal's

    @classmethod
    def at(cls, density: _Rescaled, position: np.ndarray) -> "State":
        logp, gradient = density.logp_and_gradient(position)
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
class Transition:
    """By chain."""

    acceptance: np.ndarray
    allowed: np.ndarray  # False if the model rules the proposal out, which no finer step would mend
    diverging: np.ndarray
    energy: np.ndarray
    steps: int


def _kick(steep: np.ndarray, state: State, angle: np.ndarray) -> np.ndarray:
    """Half a step's change in the momentum.

    A sigma's density falls to nothing at zero, where the force has no bound. A step that happened
    to land there would be thrown far out and count as divergent, however fine the steps. So that
    kick is limited; any kick that depends on the position alone leaves the chain exact."""
    kick = angle / 2 * state.force
    kick[:, steep] = np.clip(kick[:, steep], -_HARDEST_KICK, _HARDEST_KICK)
    return kick


def transition(
    density: _Rescaled, steep: np.ndarray, state: State, steps: int, rng: np.random.Generator
) -> tuple[State, Transition]:
    steps *= _CAREFUL_FACTOR if rng.random() < _CAREFUL_SHARE else 1
    angle = rng.uniform(*_TURN, (len(state.logp), 1)) / steps
    cos, sin = np.cos(angle), np.sin(angle)
    momentum = rng.standard_normal(state.position.shape)
    energy = (momentum**2).sum(axis=1) / 2 - state.logp
    trial = state
    with np.errstate(all="ignore"):
        for _ in range(steps):
            momentum = momentum + _kick(steep, trial, angle)
            position = cos * trial.position + sin * momentum
            momentum = cos * momentum - sin * trial.position
            trial = State.at(density, position)
            momentum += _kick(steep, trial, angle)
        new_energy = (momentum**2).sum(axis=1) / 2 - trial.logp
        error = np.nan_to_num(new_energy - energy, nan=np.inf, posinf=np.inf)
    accepted = error < rng.exponential(size=len(error))
    allowed = np.isfinite(trial.logp)
    diverging = allowed & (error > _DIVERGENT)
    energy = np.where(accepted, new_energy, energy)
    return trial.where(accepted, state), Transition(
        np.exp(-np.maximum(error, 0)), allowed, diverging, energy, steps
    )


def _steps_for(target: float, steps: int, moves: list[Transition]) -> int:
    """At acceptance a the energy's error has s.d. -2 ndtri(a / 2), and falls with steps squared."""
    moves = [move for move in moves if move.steps == steps] or moves
    rates = np.concatenate([move.acceptance[move.allowed] for move in moves])
    acceptance = np.clip(rates.sum() / max(len(rates), 1), 0.01, 0.999)
    wanted = steps * np.sqrt(special.ndtri(acceptance / 2) / special.ndtri(target / 2))
    if any(move.diverging.any() for move in moves):
        wanted = max(wanted, 1.5 * steps)
    # A single step turns too coarsely for the rule to hold, so it is reached only from two.
    return int(np.clip(np.ceil(wanted), 1 if steps <= 2 else 2, _MOST_STEPS))


def _recentred(density: _Rescaled, states: list[State]) -> tuple[_Rescaled, State]:
    """For a normal with unit variance the force is its mean, whatever the position. And a normal's
    variance is the ratio of the s.d.s of position and gradient. Both err far less than the
    positions' own moments."""
    positions = np.vstack([state.position for state in states])
    gradients = np.vstack([state.force for state in states]) - positions
    with np.errstate(all="ignore"):
        variance = np.nan_to_num(positions.std(axis=0) / gradients.std(axis=0), nan=1, posinf=1)
    stretch = np.clip(np.sqrt(variance), *_STRETCH_RANGE)
    shift = positions.mean(axis=0) + stretch**2 * gradients.mean(axis=0)
    density = _Rescaled(density.density, density.points(shift), density.stretch * stretch)
    return density, State.at(density, (states[-1].position - shift) / stretch)


class _Walk:
    """All the chains, side by side, and what the warm-up has learnt."""

    def __init__(
        self, density: LogDensity, steep: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> None:
        size = len(density.start)
        self.density = _Rescaled(density, density.start, np.ones(size))
        self.steep, self.settings, self.rng, self.steps = steep, settings, rng, _FIRST_STEPS
        spread = rng.standard_normal((settings.chains, size))
        state, at_mode = State.at(self.density, spread), State.at(self.density, 0 * spread)
        self.state = state.where(np.isfinite(state.logp), at_mode)

    def _advance(self, bar: tqdm) -> Transition:
        self.state, move = transition(self.density, self.steep, self.state, self.steps, self.rng)
        bar.update()
        return move

    def warm_up(self, bar: tqdm) -> None:
        target = max(0.3, 1 - _REJECTIONS_OVER_NUTS * (1 - self.settings.target_accept))
        share = min(1.0, self.settings.tune / sum(_WINDOWS))
        windows = [int(np.ceil(share * length)) for length in _WINDOWS]
        bar.set_description("Warming up")
        bar.reset(sum(windows))
        for place, length in enumerate(windows):
            states, moves = [], []
            for _ in range(length):
                moves.append(self._advance(bar))
                states.append(self.state)
            accepted = np.sum([move.acceptance for move in moves])
            if 0 < place < len(windows) - 1 and accepted > 20:
                self.density, self.state = _recentred(self.density, states)
            steps = _steps_for(target, self.steps, moves)
            # Fewer steps than were tried last might do worse than the rule says.
            self.steps = max(steps, self.steps) if place == len(windows) - 1 else steps

    def sample(self, bar: tqdm, is_last: bool) -> Chains:
        draws, chains = self.settings.draws, self.settings.chains
        bar.set_description("Sampling")
        bar.reset(draws)
        points, logp, moves = np.empty((chains, draws, len(self.density.shift))), [], []
        for draw in range(draws):
            moves.append(self._advance(bar))
            points[:, draw] = self.density.points(self.state.position)
            logp.append(self.state.logp)
        by_draw = {
            "lp": logp,
            "acceptance_rate": [move.acceptance for move in moves],
            "diverging": [move.diverging for move in moves],
            "energy": [move.energy for move in moves],
            "n_steps": [np.full(chains, move.steps) for move in moves],
        }
        stats = {name: np.transpose(values) for name, values in by_draw.items()}
        return Chains(
            points, Report(stats, float(stats["acceptance_rate"].mean()), is_last=is_last)
        )


@dataclass(frozen=True)
class Hamiltonian:
    steep: np.ndarray  # the coordinates in which the force has no bound, such as a sigma's

    def runs(
        self, density: LogDensity, settings: Settings, rng: np.random.Generator
    ) -> Generator[Chains, None, None]:
        """Each run after the first takes finer steps."""
        walk = _Walk(density, self.steep, settings, rng)
        with progress(settings.progressbar, "Warming up", "draws") as bar:
            walk.warm_up(bar)
            for left in reversed(range(_ATTEMPTS)):
                yield walk.sample(bar, is_last=not left or walk.steps == _MOST_STEPS)
                walk.steps = min(2 * walk.steps + 1, _MOST_STEPS)
