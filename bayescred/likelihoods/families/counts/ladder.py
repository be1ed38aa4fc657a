"""A bonus-malus ladder: its shares, and Norberg's (1976) optimal relativities.

Given a risk's true frequency, its level is a Markov chain. The chain is solved on a grid of
frequencies, and then mixed over the book's manual rates and the law of the risk's effect, theta.
A level's relativity is the mean of theta over the risks on it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate, special

from bayescred.data import checks
from bayescred.errors import LimitError
from bayescred.likelihoods.base import Rater, Tables
from bayescred.likelihoods.families.counts.family import CountFamily
from bayescred.likelihoods.families.counts.tables import (
    exposure_per_year,
    periods_per_year,
    warn_unless_years,
)
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import LAWS, SMALLEST_VARIANCE, law_of, rising
from bayescred.likelihoods.terms.predictor import Predictor

_MOST_LEVELS = 100  # the work grows with the cube; real ladders have up to about fifty
_DRAWS = 32  # stand in for the posterior
_LOG_FREQUENCIES = np.arange(-18, 12, 0.04)  # beyond these, a risk sits at one end of the ladder
_RATE_NODES, _EFFECT_NODES, _NOISE_NODES = 150, 501, 121
_LOG_REACH = 300  # of log(theta): the heaviest tails are spent by then, and exp() still holds
_LEAST_CHANCE = 1e-30  # of a claim-free year, so that every level leads back to the lowest


class RatesClaims(Rater):
    """What a ladder reads of a rater."""

    family: CountFamily
    predictor: Predictor


@dataclass(frozen=True)
class _Ladder:
    levels: int
    up: int
    down: int
    start: int | None
    years: int | None

    def __post_init__(self) -> None:
        for name, least in {"levels": 2, "up": 1, "down": 1}.items():
            checks.at_least(name, getattr(self, name), least)
        if self.levels > _MOST_LEVELS:
            raise LimitError(f"A ladder has at most {_MOST_LEVELS} levels; got {self.levels:,}.")
        if self.start is not None:
            checks.at_least("start", self.start, 0)
            if self.start >= self.levels:
                raise ValueError(
                    f"Levels run from 0, the best, to {self.levels - 1}; got start={self.start}."
                )
        if self.years is not None:
            checks.at_least("years", self.years, 1)
            if self.start is None:
                raise ValueError("years= needs start=, the level on which a new policy enters.")

    @property
    def claims_to_top(self) -> int:
        return -(-(self.levels - 1) // self.up)

    def shares(self, chances: np.ndarray) -> np.ndarray:
        """Frequencies by levels, from the chances of 0, 1, ... claims, short of `claims_to_top`."""
        level = np.arange(self.levels)
        moves = np.zeros((len(chances), self.levels, self.levels))
        moves[:, level, np.maximum(level - self.down, 0)] = chances[:, [0]].clip(_LEAST_CHANCE)
        for claims in range(1, self.claims_to_top):
            reached = np.minimum(level + claims * self.up, self.levels - 1)
            moves[:, level, reached] += chances[:, [claims]]
        moves[:, :, -1] += np.maximum(1 - chances.sum(axis=1, keepdims=True), 0)
        if self.years is None:
            return _stationary(moves)
        return np.linalg.matrix_power(moves, self.years)[:, self.start]


def _stationary(moves: np.ndarray) -> np.ndarray:
    """By Grassmann, Taksar and Heyman's (1985) elimination, which never subtracts, and so keeps
    the digits of a tiny share."""
    count = moves.shape[1]
    for top in range(count - 1, 0, -1):
        moves[:, :top, top] /= moves[:, top, :top].sum(axis=1, keepdims=True)
        moves[:, :top, :top] += moves[:, :top, top, None] * moves[:, None, top, :top]
    shares = np.zeros(moves.shape[:2])
    shares[:, 0] = 1
    for level in range(1, count):
        shares[:, level] = (shares[:, :level] * moves[:, :level, level]).sum(axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
    return shares


def _nodes(law: str | None, spread: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Values of log(theta) and their probabilities: close together at the centre, and reaching
    far into the tails."""
    if law is None or spread < SMALLEST_VARIANCE:
        return np.zeros(1), np.ones(1)
    scale = min(np.sqrt(spread), 1.0)
    reach = np.arcsinh(_LOG_REACH)
    even = np.linspace(-reach, reach, count)
    x = scale * np.sinh(even)
    log_density = LAWS[law].log_density(np.array(spread)).log_kernel(x)
    return x, special.softmax(log_density + np.log(np.cosh(even)))


def _chances(count: int, variances: np.ndarray, periods: int) -> np.ndarray:
    """Of 0 to `count` - 1 claims in a year of that many periods: frequencies by claims."""
    smaller, larger = np.sort(variances)
    larger = max(larger, SMALLEST_VARIANCE)
    claims = np.arange(count)
    constant = rising(claims, np.array(larger))[0] - special.gammaln(claims + 1)
    one = np.zeros((len(_LOG_FREQUENCIES), count))
    for log_effect, weight in zip(*_nodes(law_of(ClosedForm.POISSON_GAMMA), smaller, _NOISE_NODES)):
        log_mean = (_LOG_FREQUENCIES + log_effect - np.log(periods))[:, None]
        decay = (claims + 1 / larger) * np.log1p(larger * np.exp(log_mean))
        one += weight * np.exp(constant + claims * log_mean - decay)
    year = one
    for _ in range(periods - 1):
        sums = [(year[:, : k + 1] * one[:, k::-1]).sum(axis=1) for k in range(count)]
        year = np.column_stack(sums)
    return year


def _condensed(log_rates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most `_RATE_NODES` rates, each the mean of those in a narrow band."""
    log_rates = log_rates.clip(_LOG_FREQUENCIES[0])
    edges = np.linspace(log_rates.min(), log_rates.max(), _RATE_NODES)
    band = np.searchsorted(edges, log_rates)
    weight, total = np.bincount(band, weights), np.bincount(band, weights * log_rates)
    used = weight > 0
    return total[used] / weight[used], weight[used] / weight.sum()


def _straightened(share: np.ndarray, relativity: np.ndarray) -> np.ndarray:
    """Gilde and Sundt's (1989) scale: the line that is closest to theta in mean square."""
    centred = np.arange(len(share)) - share @ np.arange(len(share))
    slope = (share * centred) @ np.nan_to_num(relativity) / (share @ centred**2)
    return 1 + slope * centred


class LadderTables(Tables[RatesClaims]):
    def ladder(
        self,
        levels: int,
        up: int,
        down: int = 1,
        start: int | None = None,
        *,
        linear: bool = False,
        years: int | None = None,
        frequency: float | Mapping[float, float] | None = None,
    ) -> pd.DataFrame:
        """A bonus-malus ladder: the long-run `share` of risks on each level, and its `relativity`.

        Level 0 is the best. The relativities are Norberg's: each is the mean effect of the risks
        on its level, so it multiplies the manual premium, and they average 1. A level that no
        risk can reach has none.

        Parameters
        ----------
        levels
            How many levels there are.
        up, down
            The levels climbed for each claim, and dropped after a claim-free year.
        start
            The level on which a policy enters. The long run does not depend on it, but it adds a
            column, `over_start`, which is the relativity with that level as 1.
        linear
            Whether to make the steps between relativities equal.
        years
            Give the ladder this many years after `start`, instead of in the long run.
        frequency
            Manual claims per year: a number, or `{frequency: share}`. By default, those of the
            book's last period, weighted by exposure.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.motor(2000), "claims ~ area",
        ...                     risk="policy", period="year", exposure="exposure")
        >>> table = bc.classical.empirical_bayes(bc.poisson_shared(book)).ladder(6, up=2)
        >>> print(round(table["share"] @ table["relativity"], 6))
        1.0
        """
        rules, family = _Ladder(levels, up, down, start, years), self.rater.family
        structures = self.rater.few(self.structures, _DRAWS)
        log_rates, weights = self._manual_rates(structures, frequency)
        periods = periods_per_year(self.rater.experience)
        share, effect = np.zeros(levels), np.zeros(levels)
        chains: dict[bytes, interpolate.CubicSpline] = {}
        for structure, own_rates in zip(structures, log_rates):
            variances = family.variances(self.rater.read(structure))
            noise = np.array([variances.overdispersion, variances.saturated])
            if noise.tobytes() not in chains:
                solved = rules.shares(_chances(rules.claims_to_top, noise, periods))
                chains[noise.tobytes()] = interpolate.CubicSpline(_LOG_FREQUENCIES, solved)
            log_rate, weight = _condensed(own_rates, weights)
            x, chance = _nodes(family.effect, float(variances.shared), _EFFECT_NODES)
            log_frequency = (x[:, None] + log_rate).clip(*_LOG_FREQUENCIES[[0, -1]])
            by_effect = weight @ chains[noise.tobytes()](log_frequency).clip(0)
            share += chance @ by_effect
            effect += chance * np.exp(x) @ by_effect
        share, effect = share / share.sum(), effect / effect.sum()
        relativity = effect / np.where(share > 0, share, np.nan)
        if linear:
            relativity = _straightened(share, relativity)
        table = pd.DataFrame({"share": share, "relativity": relativity}).rename_axis("level")
        return table if start is None else table.assign(over_start=relativity / relativity[start])

    def _manual_rates(
        self, structures: np.ndarray, frequency: float | Mapping[float, float] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log claims per year, as draws by kinds of risk; and each kind's weight."""
        if frequency is not None:
            mix = frequency if isinstance(frequency, Mapping) else {frequency: 1.0}
            rates, weights = np.array(list(mix), float), np.array(list(mix.values()), float)
            if not (mix and np.isfinite(rates @ weights) and min(*rates, *weights) > 0):
                raise ValueError(
                    "frequency must be positive expected claims per year, or {frequency: share} "
                    f"with positive shares; got {frequency!r}."
                )
            return np.tile(np.log(rates), (len(structures), 1)), weights
        experience = self.rater.experience
        warn_unless_years(experience)
        rows = experience.rows.take(experience.rows.step == experience.next_step - 1)
        patterns, pattern = self.rater.predictor.encode(rows)
        per_year = np.log(rows.manual_rate * exposure_per_year(experience))
        return patterns.log_rates(structures)[:, pattern] + per_year, rows.volume * rows.copies
