"""The routes from a model to its draws. Each sets out a log density, and hands it to a sampler."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from bayescred.bayes import nuts
from bayescred.bayes.density.stand_in import DESIGN_SPREAD, LARGEST_ERROR, StandIn, less_skewed
from bayescred.bayes.density.target import Target
from bayescred.bayes.run import Run
from bayescred.bayes.samplers.hamiltonian import Hamiltonian
from bayescred.bayes.samplers.interface import Chains, LogDensity, Sampler, SamplerError
from bayescred.bayes.samplers.metropolis import Metropolis
from bayescred.bayes.samplers.modes import Modes
from bayescred.numerics.running.progress import progress

type Runs = Generator[Run, None, None]

_MOST_METROPOLIS_LEVELS = 40  # past this, a fixed proposal accepts too few
_WIDE_TARIFF = 20  # coefficients; with fewer, Metropolis fails only on shapes that need NUTS
_STAND_IN_WORTHY = 8_000  # rows; with fewer, the exact likelihood takes only a second or two
_STAND_IN_WORK = 2_000  # rows that take about as long as one evaluation of it
_MENDABLE_ERROR = 0.2  # a second stand-in seldom gains more than tenfold
_STREAMS = {"metropolis": 0, "nuts": 1, "hamiltonian": 2}  # of random numbers, from one seed


@dataclass(frozen=True)
class Route:
    title: str
    runs: Callable[[Target], Runs]  # as `Sampler.runs`, but in the model's terms
    suits: Callable[[Target], bool]  # whether sampler="auto" tries it
    # Whether a poor run is kept and warned of, since no later route could do better.
    is_final: Callable[[Target], bool] = lambda target: False
    refusal: str = ""  # if it cannot even run on a model that it does not suit
    takes_client: bool = True
    warms_up: bool = True  # whether it reads `tune` and `target_accept`
    weighs_modes: bool = False  # whether its chains move between distant modes
    remedy: str = "tighten the priors"  # for chains that mixed badly


def _rng(target: Target, name: str) -> np.random.Generator:
    return np.random.default_rng([target.settings.seed, _STREAMS[name]])


def _sampled(name: str, sampler: Sampler, density: LogDensity, target: Target) -> Runs:
    def run_of(chains: Chains) -> Run:
        return Run(name, *target.variables(chains.points, density), chains.report)

    with closing(sampler.runs(density, target.settings, _rng(target, name))) as runs:
        yield from map(run_of, runs)  # a loop would hold the points while the caller works


def _suits_metropolis(target: Target) -> bool:
    """Not with a curve, which a few thin values and a vague sigma leave far from normal. So the
    stand-in never meets one either."""
    if target.log_link and any(alike.has_basis for alike in target.log_link.predictor.kinds):
        return False
    return target.levels <= _MOST_METROPOLIS_LEVELS


def _metropolis(target: Target) -> Runs:
    density = target.density(target.likelihood)
    return _sampled("metropolis", Metropolis(target.modes, target.likelihood.work), density, target)


def _suits_stand_in(target: Target) -> bool:
    is_large = target.likelihood.work > _STAND_IN_WORTHY
    return _suits_metropolis(target) and is_large and target.model.integrated is not None


def _fitted_stand_in(target: Target, draws: np.ndarray, effort: int) -> StandIn:
    with progress(target.settings.progressbar, "Fitting a stand-in for the likelihood"):
        try:
            stand_in = StandIn.of(target.likelihood, draws, effort)
        except np.linalg.LinAlgError:
            stand_in = None
    if stand_in is None:
        raise SamplerError("no polynomial suits this likelihood")
    return stand_in


def _stand_in(target: Target) -> Runs:
    if not target.modes.is_single:
        raise SamplerError("part of the posterior lies far from its mode")
    design = less_skewed(target.likelihood, target.normal_draws(DESIGN_SPREAD))
    for effort in (1, 2):
        stand_in = _fitted_stand_in(target, design, effort)
        density, mode = target.density(stand_in), target.modes.main
        modes = Modes(replace(mode, value=density.logp(mode.point[None])[0]), [], [])
        sampler = Metropolis(modes, _STAND_IN_WORK)
        with closing(_sampled("metropolis", sampler, density, target)) as runs:
            for run in runs:
                error = stand_in.log_ratio_sd(target.likelihood, run.structures)
                if not error <= LARGEST_ERROR:
                    break
                yield replace(run, stand_in_error=error)
        if error > _MENDABLE_ERROR:
            break
        # Its own posterior shows better than the normal approximation where it must be right.
        design = stand_in.widened(run.structures)
    raise SamplerError(f"its error, the s.d. of its log ratio to the exact one, was {error:.2g}")


def _suits_hamiltonian(target: Target) -> bool:
    if target.model.latent or target.log_link is None:
        return False
    return target.levels > 0 or target.log_link.predictor.coefficients >= _WIDE_TARIFF


def _hamiltonian(target: Target) -> Runs:
    density = target.whiten(many_gradients=True)
    sampler = Hamiltonian(steep=density.coordinates.sigmas.coordinates)
    return _sampled("hamiltonian", sampler, density, target)


def _nuts(target: Target) -> Runs:
    yield nuts.sample(target.model, target.settings, _rng(target, "nuts"))


METROPOLIS = Route(
    "Metropolis",
    _metropolis,
    _suits_metropolis,
    warms_up=False,
    weighs_modes=True,
    remedy="try sampler='nuts'",
)
STAND_IN = replace(METROPOLIS, title="A polynomial stand-in", runs=_stand_in, suits=_suits_stand_in)
HAMILTONIAN = Route(
    "Hamiltonian",
    _hamiltonian,
    _suits_hamiltonian,
    is_final=lambda target: target.levels > 0,  # with many levels NUTS would take hours
    refusal=(
        "sampler='hamiltonian' is for log-link models whose risk effects are integrated out, "
        "and which have (1 | group) terms, curves, cells, a calendar effect or at least "
        f"{_WIDE_TARIFF} coefficients. Use sampler='auto'."
    ),
)
NUTS = Route("NUTS", _nuts, lambda target: True, is_final=lambda target: True, takes_client=False)

BY_NAME = {"metropolis": METROPOLIS, "nuts": NUTS, "hamiltonian": HAMILTONIAN}
CHEAPEST_FIRST = (STAND_IN, METROPOLIS, HAMILTONIAN, NUTS)
