"""Choosing a sampler, and turning to another when it does badly."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from bayescred.bayes.density.target import Target
from bayescred.bayes.result import BayesFit, posterior_of
from bayescred.bayes.routes import BY_NAME, CHEAPEST_FIRST, NUTS, Route
from bayescred.bayes.run import Run
from bayescred.bayes.samplers.interface import SamplerError, Settings
from bayescred.models.model import CredibilityModel
from bayescred.numerics.running.cluster import Client
from bayescred.numerics.running.threads import single_blas

type Finish = Callable[[Run], BayesFit]

NAMES = ["auto", *BY_NAME]
MOST_R_HAT, ESS_PER_CHAIN = 1.01, 100  # the limits of Vehtari and others (2021)
_ENOUGH_DRAWS = 4 * ESS_PER_CHAIN
_HEAVIEST_SHARE = 0.01  # of the weight; a heavier proposal would hold a chain for many steps


class Outcome(NamedTuple):
    found: BayesFit
    route: Route
    missed: str  # in words, any mode that the draws passed over


def sample(
    model: CredibilityModel, sampler: str, settings: Settings, client: Client | None, finish: Finish
) -> Outcome:
    target = Target(model, model.likelihood, settings)
    routes = _routes(target, BY_NAME.get(sampler))
    if client is not None and not routes[0].takes_client:
        raise ValueError("This fit is sampled by NUTS, which cannot use client=. Leave it out.")
    with model.likelihood.on_cluster(client) as likelihood, single_blas():
        target = replace(target, likelihood=likelihood)
        found, route = _first_that_works(target, routes, finish)
        return Outcome(found, route, target.missed_mode(posterior_of(found), route.weighs_modes))


def _routes(target: Target, named: Route | None) -> list[Route]:
    if named is not None:
        if named.refusal and not named.suits(target):
            raise ValueError(named.refusal)
        return [named]
    if target.model.needs_nuts:
        return [NUTS]
    return [route for route in CHEAPEST_FIRST if route.suits(target)]


def _first_that_works(
    target: Target, routes: list[Route], finish: Finish
) -> tuple[BayesFit, Route]:
    notes: list[str] = []

    def noted(run: Run) -> BayesFit:
        return finish(replace(run, note=" ".join(notes)))

    for route in routes:
        try:
            return _best_run(target, route, noted), route
        except SamplerError as error:
            failure = f"{route.title} cannot start: {error}. Use sampler='nuts'."
            notes.append(f"{route.title} was set aside: {error}.")
    raise ValueError(failure)  # only for a sampler that the user named, since NUTS ends "auto"


def _best_run(target: Target, route: Route, finish: Finish) -> BayesFit:
    """The first whose diagnostics pass, or else the last, if a poor one is to be kept."""
    keeps_poor = target.settings.insist or route.is_final(target)
    with closing(route.runs(target)) as runs:
        for run in runs:
            found, report = finish(run), run.report
            fault = _fault(found, target.settings.total, report.heaviest)
            if not fault or (report.is_last and keeps_poor):
                return found
            if report.is_last:
                break
            del found, run  # to make room for the next
    raise SamplerError(fault)


def _fault(found: BayesFit, total: int, heaviest: float) -> str:
    """With few draws these statistics are noisy whichever sampler runs, so the limits ease."""
    state = found.diagnostics
    if state["divergences"]:
        return f"{state['divergences']} steps diverged"
    if total < _ENOUGH_DRAWS:
        return ""
    easing = max(1.0, 4000 / total)
    if heaviest > max(_HEAVIEST_SHARE, _HEAVIEST_SHARE * easing / 2):
        return f"one proposal held {heaviest:.1%} of the weight"
    mixed = state["r_hat"] <= 1 + (MOST_R_HAT - 1) * easing
    if not mixed or state["ess"] < _ENOUGH_DRAWS / easing:
        return f"R-hat was {state['r_hat']:.3f} and ESS {state['ess']:.0f}"
    return ""
