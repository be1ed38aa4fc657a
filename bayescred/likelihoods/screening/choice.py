"""Several terms from one screening, each tested with those before it allowed for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayescred.likelihoods.screening.candidates import OWN_EFFECT, Candidate
from bayescred.likelihoods.screening.scores import Scored, Screen
from bayescred.numerics.running.threads import spread
from bayescred.numerics.variance_test import p_value

_SHORT_LIST = 16
_RARE = 0.01  # a p-value; a gain of g usually has one below exp(-g) / 5


@dataclass(frozen=True)
class Chosen:
    candidate: Candidate
    gain: float
    p_value: float


def _gain(scored: Scored) -> float:
    return sum(own.gain for own in scored.components())


def _given(screen: Screen, added: Scored, others: Sequence[Scored]) -> list[Scored]:
    """The others, once `added` is in the tariff at its best variances."""
    variances = [own.variance / added.dispersion for own in added.components()]
    sigma = np.sqrt(np.repeat(variances, added.sizes))
    root = np.linalg.cholesky(np.eye(len(sigma)) + sigma[:, None] * added.information * sigma)
    whitening = np.linalg.solve(root, np.diag(sigma))

    def given(other: Scored) -> Scored:
        explained = screen.shared_information(other, added) @ whitening.T
        return replace(
            other,
            score=other.score - explained @ (whitening @ added.score),
            information=other.information - explained @ explained.T,
            explained=np.hstack([other.explained, explained]),
        )

    return spread(given, others)


def best_together(screen: Screen, candidates: list[Candidate], least_gain: float) -> list[Chosen]:
    """A term with very many levels is taken on its own."""

    def if_promising(candidate: Candidate) -> tuple[float, Scored | None]:
        scored = screen.scored(*candidate.made())
        gain = _gain(scored)
        return gain, scored if gain > least_gain else None

    found = spread(if_promising, candidates)
    best = sorted(range(len(found)), key=lambda place: -found[place][0])[:_SHORT_LIST]
    left = {place: scored for place in best if (scored := found[place][1])}
    gains, chosen = {place: found[place][0] for place in left}, []
    while left:
        # Values' own effects could take all of a curve's, so the curve goes first.
        place = max(left, key=lambda own: (candidates[own].kind != OWN_EFFECT, gains[own]))
        candidate, added = candidates[place], left.pop(place)
        # One huge claim in a small level has a large gain, but so it often has by chance.
        if (chance := p_value(added.components())) > max(_RARE, np.exp(-least_gain) / 5):
            continue
        chosen.append(Chosen(candidate, gains[place], chance))
        if added.information.ndim == 1:
            break
        others = [
            own
            for own in left
            if left[own].information.ndim == 2 and not candidates[own].rivals(candidate)
        ]
        left = dict(zip(others, _given(screen, added, [left[own] for own in others])))
        gains = {own: _gain(scored) for own, scored in left.items()}
        left = {own: scored for own, scored in left.items() if gains[own] > least_gain}
    return chosen
