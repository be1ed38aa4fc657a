"""A book's histories beside their patterns, cut into parts that threads or workers evaluate."""

from dataclasses import dataclass

import numpy as np

from bayescred.data.rows import Rows
from bayescred.likelihoods.families.family import Family
from bayescred.likelihoods.families.histories import PART_SIZE, Histories
from bayescred.likelihoods.parameters import Layout
from bayescred.likelihoods.terms.predictor import Patterns, Predictor
from bayescred.numerics.linear.exponential_sum import ExponentialSum
from bayescred.numerics.running.threads import slices, spread

_BATCH_CELLS = 400_000  # draws times patterns and histories at once: a few megabytes


@dataclass(frozen=True)
class Part[H: Histories]:
    histories: H
    patterns: Patterns

    @classmethod
    def of(
        cls, rows: Rows, predictor: Predictor, family: Family[H], priced: np.ndarray | bool = False
    ) -> tuple["Part[H]", np.ndarray]:
        """All the rows as one part, and the history of each risk."""
        patterns, pattern = predictor.encode(rows, priced)
        histories, of_risk = family.histories(rows, pattern)
        return cls(histories, patterns), of_risk

    def __len__(self) -> int:
        return len(self.histories)

    @property
    def copies(self) -> np.ndarray:
        return self.histories.copies

    def piece(self, first: int, stop: int) -> "Part[H]":
        histories, used = self.histories.part(first, stop)
        return Part(histories, self.patterns.take(used))

    def split(self, size: int = PART_SIZE) -> list["Part[H]"]:
        return [self.piece(first, stop) for first, stop in self.histories.bounds(size)]

    def rates(self, structures: np.ndarray) -> np.ndarray:
        return np.exp(self.patterns.log_rates(structures))


@dataclass(frozen=True)
class PartLikelihood:
    """The log-likelihood of one part. It holds no data, so it is cheap to send."""

    family: Family
    layout: Layout

    def _batches(self, part: Part, draws: int) -> list[slice]:
        width = len(part.patterns) + len(part) + self.family.overhead(part.histories)
        return slices(draws, _BATCH_CELLS // width)

    def __call__(self, part: Part, structures: np.ndarray, gradient: bool) -> np.ndarray:
        """A row per structure: the value, then the gradient if asked, ready to be summed."""
        with np.errstate(all="ignore"):
            batches = self._batches(part, len(structures))
            return np.vstack([self._batch(part, structures[own], gradient) for own in batches])

    def _batch(self, part: Part, structures: np.ndarray, gradient: bool) -> np.ndarray:
        log_rate = part.patterns.log_rates(structures)
        totals = self.family.total(part.histories, log_rate, self.layout.read(structures), gradient)
        value = np.where(np.isnan(totals.value), -np.inf, totals.value)
        if totals.by_log_rate is None:
            return value[:, None]
        slopes = part.patterns.matrix.pull_back(totals.by_log_rate, self.layout.size)
        for name, slope in totals.by_parameter.items():
            slopes[:, self.layout.columns[name].start] = slope
        return np.column_stack([value, slopes])

    def by_history(self, part: Part, structures: np.ndarray) -> np.ndarray:
        """Draws by histories."""
        # Unseen levels are spread over all the draws at once; otherwise a batch at a time will do.
        unseen = part.patterns.novelty.any()
        spread_out = part.patterns.spread_log_rates(structures) if unseen else None

        def batch(own: slice) -> np.ndarray:
            draws = self.layout.read(structures[own])
            if spread_out is None:
                log_rate = part.patterns.log_rates(draws.structures)
            else:
                log_rate = spread_out[own]
            return self.family.pointwise(part.histories, log_rate, draws)

        return np.vstack(spread(batch, self._batches(part, len(structures))))


@dataclass(frozen=True)
class FactorisedGlm:
    """`PartLikelihood` for the whole of a Poisson GLM with levels, several times faster. Claims
    enter only through their totals by coefficient and level, and expected claims are the rating
    factors' rate times the levels' effects."""

    constant: float
    claims: np.ndarray  # by column of a structure
    expected: ExponentialSum

    @classmethod
    def of(cls, whole: Part, size: int) -> "FactorisedGlm":
        histories, matrix = whole.histories, whole.patterns.matrix
        [claims] = matrix.pull_back(histories.pattern_claims[None], size)
        return cls(
            histories.constant, claims, ExponentialSum.of(matrix, histories.pattern_exposure)
        )

    @np.errstate(all="ignore")
    def __call__(self, structures: np.ndarray, gradient: bool) -> np.ndarray:
        width = len(self.expected.leads) + len(self.expected.tails)
        batches = [structures[own] for own in slices(len(structures), _BATCH_CELLS // width)]
        expected, slopes = map(np.concatenate, zip(*spread(self.expected, batches)))
        value = self.constant + structures @ self.claims - expected
        value = np.where(np.isnan(value), -np.inf, value)
        return np.column_stack([value, self.claims - slopes]) if gradient else value[:, None]
