"""The part of a wide tariff's log-likelihood that is a curve in a single pattern's log rate.

A full cubic in a hundred coefficients has too many terms to fit. But nearly all of them come from
each pattern's own log rate, and one pass over the book gives a slope for every pattern at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayescred.likelihoods.base import Evaluation
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.numerics.compiling import kernel
from bayescred.numerics.running.threads import slices, spread

_MOST_PATTERNS = 60_000  # a book with more is large enough for the rest of the polynomial alone
_FEW_PATTERNS = 5_000  # with fewer, high powers cost little
_LOW_DEGREE, _HIGH_DEGREE = 4, 7
_MIXED_DEGREE = 3  # up to this power, coefficients follow the family's parameters
_NODES = np.linspace(-3.6, 3.6, 9)  # in standard deviations of the draws, as are the next two
_MIXED_NODES = np.array([-1.5, 0, 1.5])
_REACH = 5.0  # further out the curves are held level, so that the quadratic rules
_SPREAD_DRAWS = 100
_BATCH_CELLS, _BATCH_DRAWS = 200_000, 128


def _coefficients(nodes: np.ndarray, slopes: np.ndarray, degree: int) -> np.ndarray:
    """Of the powers 2 to `degree`, in the polynomials with those slopes: powers by patterns."""
    powers = np.arange(1, degree + 1)
    return (np.linalg.pinv(powers * nodes[:, None] ** (powers - 1)) @ slopes)[1:]


@kernel
def _sum_of_curves(
    start: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    coefficients: np.ndarray,
    change: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """`PatternCurves._by_column`, with draws on the last axis so that every loop vectorises. The
    first three arguments are a CSR matrix that turns `change` into z."""
    z, power = scratch[0], scratch[1]
    for pattern in range(len(coefficients)):
        for draw in range(len(z)):
            z[draw] = 0.0
        for entry in range(start[pattern], start[pattern + 1]):
            own, share = change[column[entry]], weight[entry]
            for draw in range(len(z)):
                z[draw] += share * own[draw]
        for draw in range(len(z)):
            held = -_REACH if z[draw] < -_REACH else z[draw]
            z[draw] = power[draw] = _REACH if held > _REACH else held
        for degree in range(coefficients.shape[1]):
            for draw in range(len(z)):
                power[draw] *= z[draw]
            for place in range(coefficients.shape[2]):
                total, share = out[place], coefficients[pattern, degree, place]
                for draw in range(len(z) if share else 0):
                    total[draw] += share * power[draw]


@dataclass(frozen=True)
class PatternCurves:
    """A sum over patterns of polynomials in z, the standardised change in the pattern's log rate.
    The lower powers' coefficients are quadratics in t, the changes in the family's parameters."""

    to_z: sparse.csr_array  # patterns by the columns of a structure
    centre: np.ndarray
    own_columns: list[int]
    coefficients: np.ndarray  # patterns, by z^2, z^3 and so on, by (1, each t, each t^2)

    @classmethod
    def of(cls, likelihood: LogLinkLikelihood, draws: np.ndarray) -> "PatternCurves | None":
        if len(likelihood.experience.rows.design) > _MOST_PATTERNS:
            return None
        whole, _ = likelihood.whole
        if len(whole.patterns) > _MOST_PATTERNS:
            return None
        centre = np.median(draws, axis=0)
        log_rate = whole.patterns.log_rates(centre[None])
        rate_sd = whole.patterns.log_rates(draws[:_SPREAD_DRAWS]).std(axis=0) + 1e-9

        def curves(structure: np.ndarray, nodes: np.ndarray, degree: int) -> np.ndarray:
            def slopes(node: float) -> np.ndarray:
                at, moved = likelihood.read(structure[None]), log_rate + node * rate_sd
                with np.errstate(all="ignore"):
                    found = likelihood.family.total(whole.histories, moved, at, True).by_log_rate
                assert found is not None
                return found * rate_sd

            return _coefficients(nodes, np.vstack(spread(slopes, list(nodes))), degree)

        degree = _HIGH_DEGREE if len(whole.patterns) < _FEW_PATTERNS else _LOW_DEGREE
        plain = curves(centre, _NODES, degree)
        middle = curves(centre, _MIXED_NODES, _MIXED_DEGREE)
        free = [likelihood.layout.columns[own.name].start for own in likelihood.free_parameters]
        columns = [column for column in free if np.ptp(draws[:, column]) > 0]
        mixed = np.empty((2, len(columns), *middle.shape))
        for place, column in enumerate(columns):
            steps = np.quantile(draws[:, column], [0.07, 0.93]) - centre[column]
            moved = centre + np.outer(steps, np.arange(len(centre)) == column)
            changes = [curves(own, _MIXED_NODES, _MIXED_DEGREE) - middle for own in moved]
            solver = np.linalg.inv(np.column_stack([steps, steps**2]))
            mixed[:, place] = np.tensordot(solver, changes, 1)
        coefficients = np.zeros((len(rate_sd), len(plain), 1 + 2 * len(columns)))
        coefficients[:, :, 0] = plain.T
        coefficients[:, : len(middle), 1:] = mixed.reshape(-1, *middle.shape).T
        to_z = sparse.csr_array(whole.patterns.matrix.to_sparse(len(centre)) / rate_sd[:, None])
        return cls(to_z, centre, columns, coefficients)

    def _multipliers(self, structures: np.ndarray) -> np.ndarray:
        """Of the coefficients' columns."""
        t = (structures - self.centre)[:, self.own_columns]
        return np.column_stack([np.ones(len(t)), t, t * t])

    def _by_column(self, structures: np.ndarray) -> np.ndarray:
        """For each column of the coefficients, the sum over patterns and powers of z."""

        def batch(own: slice) -> np.ndarray:
            change, matrix = np.ascontiguousarray((structures[own] - self.centre).T), self.to_z
            scratch, out = (np.zeros((n, change.shape[1])) for n in (2, self.coefficients.shape[2]))
            _sum_of_curves(
                matrix.indptr, matrix.indices, matrix.data, self.coefficients, change, scratch, out
            )
            return out.T

        return np.vstack(spread(batch, slices(len(structures), _BATCH_DRAWS)))

    def loglik(self, structures: np.ndarray) -> np.ndarray:
        return (self._by_column(structures) * self._multipliers(structures)).sum(axis=1)

    def loglik_and_gradient(self, structures: np.ndarray) -> Evaluation:
        multipliers, by_column = self._multipliers(structures), self._by_column(structures)

        def through_z(own: slice) -> np.ndarray:
            z = self.to_z @ (structures[own] - self.centre).T
            slopes, power = np.zeros_like(z), 1.0 * (np.abs(z) < _REACH)
            for place in range(self.coefficients.shape[1]):
                power *= z
                slopes += (place + 2) * power * (self.coefficients[:, place] @ multipliers[own].T)
            return (self.to_z.T @ slopes).T

        batches = slices(len(structures), _BATCH_CELLS // len(self.coefficients))
        gradient = np.vstack(spread(through_z, batches))
        linear, square = np.hsplit(by_column[:, 1:], 2)
        t, _ = np.hsplit(multipliers[:, 1:], 2)
        gradient[:, self.own_columns] = linear + 2 * t * square
        return Evaluation((by_column * multipliers).sum(axis=1), gradient)
