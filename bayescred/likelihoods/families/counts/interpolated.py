"""Poisson histories by interpolation. A history's integral depends only on its total claims and
its expected claims, so a table of a few hundred integrals serves many thousands of histories."""

import numpy as np

from bayescred.likelihoods.families.counts.histories import CountHistories
from bayescred.likelihoods.families.counts.integrals import CountIntegrals, Integrals, Variances
from bayescred.numerics.compiling import kernel
from bayescred.numerics.quadrature import TABLE_START, TABLE_STEP, look_up

_FEWEST_HISTORIES = 8000
_WORTHY = 4  # histories for each entry of the table; with fewer, integrating them is as quick
_MARGIN = 5  # entries past each end, for the six that an interpolation reads


@kernel
def _interpolate(
    table: np.ndarray, row: np.ndarray, at: np.ndarray, value: np.ndarray, slope: np.ndarray
) -> None:
    for history in range(len(row)):
        value[history], slope[history], _ = look_up(table, row[history], at[history])


class InterpolatedPoisson(CountIntegrals):
    def integrate(
        self, part: CountHistories, log_rate: np.ndarray, variances: Variances, gradient: bool
    ) -> Integrals:
        if len(part) < _FEWEST_HISTORIES:
            return super().integrate(part, log_rate, variances, gradient)
        rate, (totals, row) = np.exp(log_rate), part.total_levels
        expected = np.array([part.offsets @ own for own in rate])
        with np.errstate(divide="ignore", invalid="ignore"):
            log_expected = np.log(expected)
            span = (log_expected.max() - log_expected.min()) / TABLE_STEP + 2 * _MARGIN
        if not span * len(totals) * _WORTHY < len(part):
            return super().integrate(part, log_rate, variances, gradient)
        # On multiples of the step, so that a value does not depend on the batch that it is in.
        first = np.floor(log_expected.min() / TABLE_STEP) - _MARGIN
        grid = (first + np.arange(int(span) + 2)) * TABLE_STEP
        single = CountHistories.of_single_rows(
            np.tile(np.exp(grid), len(totals)), np.repeat(totals, len(grid))
        )
        tables = super().integrate(single, np.zeros((len(rate), 1)), variances, True)
        at = log_expected + (TABLE_START - grid[0])

        def looked_up(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, slope = np.empty((2, *at.shape))
            for draw, own in enumerate(entries):
                _interpolate(own.reshape(len(totals), -1), row, at[draw], value[draw], slope[draw])
            return value, slope

        value, slope = looked_up(tables.value)
        nothing = np.zeros((len(rate), len(part) * gradient))
        if not gradient:
            return Integrals(value, nothing, Variances(nothing, nothing, nothing))
        by_shared, _ = looked_up(tables.by_log_variance.shared)
        by_rate = rate * [own @ part.offsets for own in slope * part.copies / expected]
        return Integrals(value, by_rate, Variances(by_shared, nothing, nothing))
