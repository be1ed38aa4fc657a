"""Choosing a sampler, and turning to another when it does badly."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np
from tqdm import tqdm

from bayescred.bayes.density.stand_in import DESIGN_SPREAD, LARGEST_ERROR, StandIn, less_skewed
from bayescred.bayes.density.target import Target, levels_of
from bayescred.bayes.result import BayesFit, posterior_of
from bayescred.bayes.samplers import hamiltonian, metropolis, nuts
from bayescred.bayes.samplers.modes import Modes
from bayescred.bayes.samplers.run import Run, Settings
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.models.model import CredibilityModel
from bayescred.numerics.running.cluster import Client
from bayescred.numerics.running.progress import progress
from bayescred.numerics.running.threads import single_blas

type Finish = Callable[[Run], BayesFit]

NAMES = ["auto", "metropolis", "nuts", "hamiltonian"]
_MOST_METROPOLIS_LEVELS = 40  # past this, a fixed proposal accepts too few
_WIDE_TARIFF = 20  # coefficients; with fewer, Metropolis fails only on shapes that need NUTS
_ATTEMPTS = 3  # even the third costs less than NUTS
_STAND_IN_WORTHY = 8_000  # rows; with fewer, the exact likelihood takes only a second or two
_STAND_IN_WORK = 2_000  # rows that take about as long as one evaluation of it
_MENDABLE_ERROR = 0.2  # a second stand-in seldom gains more than tenfold
MOST_R_HAT, ESS_PER_CHAIN = 1.01, 100  # the limits of Vehtari and others (2021)
_ENOUGH_DRAWS = 4 * ESS_PER_CHAIN
_HEAVIEST_SHARE = 0.01  # of the weight; a heavier proposal would hold a chain for many steps


class _Inexact(metropolis.PoorProposal):
    def __init__(self, error: float, structures: np.ndarray) -> None:
        super().__init__(f"its error, the s.d. of its log ratio to the exact one, was {error:.2g}")
        self.error, self.structures = error, structures


def sample(
    model: CredibilityModel, sampler: str, settings: Settings, client: Client | None, finish: Finish
) -> tuple[BayesFit, str]:
    """The fit, and a description of any mode that it missed."""
    order = [sampler] if sampler != "auto" else _preferences(model)
    if client is not None and order[0] == "nuts":
        raise ValueError("client= speeds up batches of Metropolis proposals; this fit needs NUTS.")
    if sampler == "hamiltonian" and not _suits_hamiltonian(model):
        raise ValueError(
            "sampler='hamiltonian' is for log-link models whose risk effects are integrated out, "
            "and which have (1 | group) terms, cells, a calendar effect or at least "
            f"{_WIDE_TARIFF} coefficients. Use sampler='auto'."
        )
    with model.likelihood.on_cluster(client) as likelihood, single_blas():
        target = Target(model, likelihood, settings)
        found = _first_that_suits(target, order, sampler != "auto", finish)
        return found, target.missed_mode(posterior_of(found), found.sampler)


def _first_that_suits(target: Target, order: list[str], insist: bool, finish: Finish) -> BayesFit:
    model, settings = target.model, target.settings
    notes: list[str] = []

    def noted(run: Run) -> BayesFit:
        return finish(replace(run, note=" ".join([*notes, run.note]).strip()))

    for name in (name for name in order if name != "nuts"):
        try:
            if name == "hamiltonian":
                # With many levels NUTS would take hours, so a poor run is kept and warned of.
                return _hamiltonian(target, noted, insist or levels_of(model) > 0)
            if name == "stand-in":
                return _stand_in(target, noted)
            return _metropolis(target, noted, insist)
        except metropolis.PoorProposal as error:
            title = "A polynomial stand-in" if name == "stand-in" else name.capitalize()
            if insist:
                raise ValueError(f"{title} cannot start: {error}. Use sampler='nuts'.") from None
            notes.append(f"{title} was set aside: {error}.")
    return noted(nuts.sample(model, settings, np.random.default_rng([settings.seed, 1])))


def _preferences(model: CredibilityModel) -> list[str]:
    if model.needs_nuts:
        return ["nuts"]
    levels, order = levels_of(model), []
    if levels <= _MOST_METROPOLIS_LEVELS:
        large = model.likelihood.work > _STAND_IN_WORTHY and model.integrated is not None
        order = ["stand-in", "metropolis"] if large else ["metropolis"]
    return [*order, "hamiltonian", "nuts"] if _suits_hamiltonian(model) else [*order, "nuts"]


def _suits_hamiltonian(model: CredibilityModel) -> bool:
    likelihood = model.likelihood
    if model.latent or not isinstance(likelihood, LogLinkLikelihood):
        return False
    return levels_of(model) > 0 or likelihood.predictor.terms >= _WIDE_TARIFF


def _metropolis(
    target: Target, finish: Finish, insist: bool, stand_in: StandIn | None = None
) -> BayesFit:
    settings, rng = target.settings, np.random.default_rng([target.settings.seed, 0])
    density, modes, work = target.density(target.likelihood), target.modes, target.likelihood.work
    if stand_in:
        density, work = target.density(stand_in), _STAND_IN_WORK
        peak = density.logp(modes.main.point[None])[0]
        modes = Modes(replace(modes.main, value=peak), [], [])
    attempts = metropolis.sample(density, modes, work, settings, rng, insist)
    with closing(attempts):
        for chains in islice(attempts, _ATTEMPTS):
            variables, structures = target.variables(chains.points, target.white)
            stats = {"lp": chains.logp}
            run = Run(
                "metropolis", variables, structures, stats, chains.acceptance, chains.thinning
            )
            if stand_in:
                error = stand_in.log_ratio_sd(target.likelihood, structures)
                if not error <= LARGEST_ERROR:
                    raise _Inexact(error, structures)
                run = replace(run, stand_in_error=error)
            found = finish(run)
            if not (fault := _fault(found, settings.total, chains.heaviest)):
                return found
    if insist:
        return found
    raise metropolis.PoorProposal(fault)


def _stand_in(target: Target, finish: Finish) -> BayesFit:
    def fitted(draws: np.ndarray, effort: int) -> StandIn:
        with progress(target.settings.progressbar, "Fitting a stand-in for the likelihood"):
            try:
                stand_in = StandIn.of(target.likelihood, draws, effort)
            except np.linalg.LinAlgError:
                stand_in = None
        if stand_in is None:
            raise metropolis.PoorProposal("no polynomial suits this likelihood")
        return stand_in

    if not target.modes.is_single:
        raise metropolis.PoorProposal("part of the posterior lies far from its mode")
    first = fitted(less_skewed(target.likelihood, target.normal_draws(DESIGN_SPREAD)), 1)
    try:
        return _metropolis(target, finish, insist=False, stand_in=first)
    except _Inexact as inexact:
        if inexact.error > _MENDABLE_ERROR:
            raise
        # Its own posterior shows better than the normal approximation where it must be right.
        second = fitted(first.widened(inexact.structures), 2)
    return _metropolis(target, finish, insist=False, stand_in=second)


def _hamiltonian(target: Target, finish: Finish, insist: bool) -> BayesFit:
    settings, white = target.settings, target.whiten(many_gradients=True)
    sampler = hamiltonian.Sampler(white, settings, np.random.default_rng([settings.seed, 2]))

    def attempt(bar: tqdm) -> BayesFit:
        chains = sampler.sample(bar)
        variables, structures = target.variables(chains.positions, chains.white)
        stats, acceptance = chains.stats, float(chains.stats["acceptance_rate"].mean())
        del chains
        return finish(Run("hamiltonian", variables, structures, stats, acceptance))

    with progress(settings.progressbar, "Warming up", "draws") as bar:
        sampler.warm_up(bar)
        for left in reversed(range(_ATTEMPTS)):
            found = attempt(bar)
            diverged = found.diagnostics["divergences"]
            fault = f"{diverged} steps diverged" if diverged else _fault(found, settings.total)
            if fault and left and sampler.take_more_care():
                del found
            elif insist or not fault:
                return found
            else:
                break
    raise metropolis.PoorProposal(fault)


def _fault(found: BayesFit, total: int, heaviest: float = 0.0) -> str:
    """With few draws these statistics are noisy whichever sampler runs, so the limits ease."""
    state = found.diagnostics
    if total < _ENOUGH_DRAWS:
        return ""
    easing = max(1.0, 4000 / total)
    if heaviest > max(_HEAVIEST_SHARE, _HEAVIEST_SHARE * easing / 2):
        return f"one proposal held {heaviest:.1%} of the weight"
    mixed = state["r_hat"] <= 1 + (MOST_R_HAT - 1) * easing
    if not mixed or state["ess"] < _ENOUGH_DRAWS / easing:
        return f"R-hat was {state['r_hat']:.3f} and ESS {state['ess']:.0f}"
    return ""
