"""The claims above a cap: their generalised Pareto tail, and what they add to some rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.data import checks
from bayescred.numerics import pareto

_NEGLIGIBLE = 1 / 4000  # as for a fit's draws: a less likely shape makes no moment infinite
_CLAIMS_AT_ONCE = 4_000_000
_SAMPLE_DRAWS = 20_000

# Without a limit, the mean excess exists only for a shape below 1.
_UNLIMITED = pareto.ShapePrior(low=-0.5, high=1.0, a=4, b=3)
_LIMITED = pareto.ShapePrior(low=-0.5, high=2.5, a=4, b=8)


@dataclass(frozen=True)
class Tails:
    """Draws of the tail above the cap."""

    rate: np.ndarray  # claims above the cap, for each unit of capped losses
    scale: np.ndarray
    shape: np.ndarray


def tail_above(
    amounts: np.ndarray, threshold: float, limit: float = np.inf
) -> pareto.TailPosterior:
    """Under the prior that allows any shape."""
    return pareto.posterior(amounts[amounts > threshold] - threshold, limit - threshold, _LIMITED)


class Load(NamedTuple):
    """The excess for each unit of capped losses."""

    mean: float
    variance: float  # of that mean
    process_variance: float


class Misfit(NamedTuple):
    """The listing's own excess, and what the fitted tail expects of that many large claims."""

    observed: float
    expected: float
    sd: float


class Sample(NamedTuple):
    """Draws from the tail's posterior."""

    shape: np.ndarray
    scale: np.ndarray  # above the threshold
    share_above_cap: np.ndarray
    load: np.ndarray


class Tail:
    def __init__(self, amounts: np.ndarray, cap: float, threshold: float, limit: float) -> None:
        self.cap, self.threshold, self.limit = cap, threshold, limit
        self.claims, self.large = int((amounts > 0).sum()), int((amounts > threshold).sum())
        self.total = float(np.minimum(amounts, limit).sum())
        self.capped_total = float(np.minimum(amounts, cap).sum())
        self.mean_capped = self.capped_total / self.claims
        self.largest = float(min(amounts.max(), limit))
        self.at_largest = int((amounts == self.largest).sum())
        self.capped_spread = float(np.minimum(amounts[amounts > 0], cap).std() / self.mean_capped)
        self.grid = tail_above(amounts, threshold, limit)
        self.chance_of_no_mean = 0.0
        if limit == np.inf:
            self.chance_of_no_mean = float(self.grid.weight @ (self.grid.shape >= 1))
            above = amounts[amounts > threshold] - threshold
            self.grid = pareto.posterior(above, limit, _UNLIMITED)

    @property
    def _share(self) -> tuple[float, float]:
        """The beta law of the share of claims above the threshold, under Jeffreys's prior."""
        return self.large + 0.5, self.claims - self.large + 0.5

    @cached_property
    def _above_cap(self) -> Tails:
        """At each point of the grid, if every claim passed the threshold."""
        grid, gap = self.grid, self.cap - self.threshold
        reach = np.exp(pareto.log_survival(gap, grid.scale, grid.shape))
        scale = np.where(reach > 0, grid.scale + grid.shape * gap, grid.scale)
        return Tails(reach / self.mean_capped, scale, grid.shape)

    def layer(self, tails: Tails, order: int) -> np.ndarray:
        return pareto.limited_moment(tails.scale, tails.shape, self.limit - self.cap, order)

    @cached_property
    def load(self) -> Load:
        tails, weight, (a, b) = self._above_cap, self.grid.weight, self._share
        share, share_squared = a / (a + b), a * (a + 1) / ((a + b) * (a + b + 1))
        loads, squares = tails.rate * self.layer(tails, 1), self.layer(tails, 2)
        load, finite = share * weight @ loads, np.isfinite(squares)
        process = share * weight[finite] @ (tails.rate * np.where(finite, squares, 0))[finite]
        if weight[~finite].sum() > _NEGLIGIBLE:
            process = np.inf
        return Load(float(load), float(share_squared * weight @ loads**2 - load**2), float(process))

    @cached_property
    def misfit(self) -> Misfit:
        """Both excesses stop at the largest claim, so that both have a variance."""
        tails, weight, width = self._above_cap, self.grid.weight, max(self.largest - self.cap, 0)
        reach = tails.rate * self.mean_capped
        first, second = (
            weight @ (reach * pareto.limited_moment(tails.scale, tails.shape, width, order))
            for order in (1, 2)
        )
        sd = np.sqrt(self.large * max(second - first**2, 0))
        return Misfit(self.total - self.capped_total, float(self.large * first), float(sd))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Tails]:
        point = rng.choice(len(self.grid.weight), count, p=self.grid.weight)
        tails, share = self._above_cap, rng.beta(*self._share, count)
        return point, Tails(tails.rate[point] * share, tails.scale[point], tails.shape[point])

    @cached_property
    def sample(self) -> Sample:
        """The same draws in every call."""
        point, tails = self.draw(_SAMPLE_DRAWS, np.random.default_rng(0))
        share, load = tails.rate * self.mean_capped, tails.rate * self.layer(tails, 1)
        return Sample(tails.shape, self.grid.scale[point], share, load)


class Excess:
    """Large losses on rows with these capped manual premiums. All rows share each draw's tail."""

    def __init__(self, tail: Tail, manual: np.ndarray) -> None:
        self._tail, self.manual = tail, manual
        self.mean, self.variance = tail.load.mean * manual, tail.load.variance * manual**2
        self._tails: Tails | None = None

    def process_variance(self, volume: np.ndarray) -> np.ndarray:
        """`volume` turns a row's premium into an amount."""
        return np.where(self.manual > 0, self._tail.load.process_variance, 0) * self.manual / volume

    def _drawn(self, draws: int, rng: np.random.Generator) -> Tails:
        self._tails = self._tails or self._tail.draw(draws, rng)[1]
        return self._tails

    def load_at(self, scores: np.ndarray) -> np.ndarray:
        """The load's quantiles at these normal scores."""
        return np.quantile(self._tail.sample.load, special.ndtr(scores))

    def draw(
        self, rows: np.ndarray, volume: np.ndarray, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """A Poisson number of large claims in each row, and their excess: draws by rows."""
        tails, width = self._drawn(draws, rng), self._tail.limit - self._tail.cap
        counts = rng.poisson(np.outer(tails.rate, self.manual[rows] * volume))
        out, total = np.zeros(counts.shape), int(counts.sum())
        checks.room(total // draws, 4, "Drawing the large claims", "Use a higher cap.")
        for own in np.array_split(np.arange(draws), min(draws, total // _CLAIMS_AT_ONCE + 1)):
            cell = np.repeat(np.arange(counts[own].size), counts[own].ravel())
            draw = own[cell // len(rows)]
            log_rarity = rng.standard_exponential(len(cell))
            sizes = tails.scale[draw] * log_rarity * special.exprel(tails.shape[draw] * log_rarity)
            out[own] = np.bincount(cell, np.minimum(sizes, width), out[own].size).reshape(
                -1, len(rows)
            )
        return out / volume
