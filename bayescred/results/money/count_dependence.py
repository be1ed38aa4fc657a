"""A claim's mean cost that depends on its row's claim count (Garrido, Genest and Schulz, 2016).

With C the true mean cost when there is one claim, and g(n) the factor for n of them, a row's claims
cost N g(N) C on average. Its moments are sums over the predictive law of N.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from bayescred.data.rows import Quote
from bayescred.errors import DataError
from bayescred.likelihoods.families.amounts.likelihood import GammaLikelihood
from bayescred.numerics.infinite import times
from bayescred.results.money.count_law import CountLaw

_UNSETTLED = 1e-3  # a sum that takes this share from its outermost counts has not converged
_LARGEST_LOG = 150.0  # of g, so that its square times a probability cannot overflow
_PROBED_ROWS = 2000
_FINENESS = 32  # nodes to a unit of the log true frequency, where the mean of g is tabulated
_COUNT_FINENESS = 128  # the same for the counts behind that table
_UNLIKELY = -25.0  # the log probability below which a count is left out of that table


@dataclass(frozen=True)
class CompoundMoments:
    """By row."""

    factor: np.ndarray  # the mean cost per claim, over the mean of C
    second: np.ndarray  # the total's second moment, over that of C
    separate: np.ndarray  # the part of it that pairs each claim with itself

    def take(self, index: np.ndarray) -> "CompoundMoments":
        return CompoundMoments(self.factor[index], self.second[index], self.separate[index])

    def thinned(self, share: np.ndarray) -> "CompoundMoments":
        """For a piece that has each of the row's claims with this chance."""
        second = times(share**2, self.second) + share * (1 - share) * self.separate
        return CompoundMoments(self.factor, second, share * self.separate)


class CountDependence:
    def __init__(self, model: GammaLikelihood, columns: list[str], widening: float) -> None:
        """`columns` are those of the formula that hold the claim count."""
        self._model, self._columns, self._widening = model, columns, widening
        experience, rows = model.experience, model.experience.rows
        first = np.unique(rows.pattern, return_index=True)[1]
        picked = first[:: -(-len(first) // _PROBED_ROWS)]
        self._examples = experience.book.frame.iloc[rows.source[picked]]
        seen = experience.book.frame[columns[0]].iloc[rows.source].to_numpy(float)
        low, high = (self._design(np.full(len(picked), n), True) for n in (seen.min(), seen.max()))
        mixed = np.ptp(high - low, axis=0).max(initial=0) > 1e-9 * np.abs(high).max(initial=0)
        for call in experience.book.formula.calls:
            if counted := [name for name in columns if name in call.written.columns]:
                raise DataError(
                    f"The severity's term {call.text} reads the claim count, which is not known "
                    f"for the coming period. Write the count as a plain term, such as {counted[0]} "
                    f"or log({counted[0]}), so that every count can be allowed for."
                )
        if mixed or set(columns) & set(experience.pooling_columns):
            raise DataError(
                f"The severity's formula mixes the claim count {columns[0]!r} with another term. "
                f"Give it terms of its own, such as {columns[0]} or log({columns[0]})."
            )

    def _design(self, counts: np.ndarray, each_example: bool = False) -> np.ndarray:
        rows = self._examples if each_example else self._examples.iloc[np.zeros(len(counts), int)]
        rows = rows.assign(**dict.fromkeys(self._columns, counts.astype(np.int64)))
        try:
            design, pattern = self._model.experience.design.encode(rows)
        except DataError:
            name = self._columns[0]
            raise DataError(
                f"The severity's formula gives no cost for some claim counts up to "
                f"{counts.max():,.0f}, which next period may bring. Use a term that suits any "
                f"count, such as {name}, log({name}) or I({name} > 1)."
            ) from None
        return design[pattern]

    def _shifts(self, counts: np.ndarray) -> np.ndarray:
        """Counts by terms: the change in the design from a count of one."""
        design = self._design(np.append(1, counts))
        return design[1:] - design[0]

    def _factors(self, structures: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """g: counts by draws."""
        log_factors = self._shifts(counts) @ self._model.read(structures).beta.T
        return np.exp(np.minimum(log_factors, _LARGEST_LOG))

    def moments(self, structures: np.ndarray, quote: Quote, law: CountLaw) -> CompoundMoments:
        """`quote` holds the severity's rows, each at a count of one."""
        model, few = self._model, self._model.few(structures)
        counts, place = np.unique(law.count, return_inverse=True)
        factors = self._factors(few, counts)
        dispersion = model.read(few).dispersion * self._widening
        # The coefficients of C and of g are correlated, so each draw is weighted by its own C.
        mean_cost, square_cost = (model.true_mean_powers(few, quote, order) for order in (1, 2))
        square_cost[np.isinf(square_cost).any(axis=1)] = 1  # the caller knows it to be infinite

        def sums(kept: np.ndarray | float) -> tuple[np.ndarray, ...]:
            entries = law.probability * law.count * kept, (law.row, place)
            claims = sparse.csr_array(entries, (len(quote.new), len(counts)))
            first = np.average(claims @ factors, axis=1, weights=mean_cost)
            squares = (claims @ (factors**2 * (n + dispersion)) for n in (counts[:, None], 1))
            second, separate = (np.average(own, axis=1, weights=square_cost) for own in squares)
            return claims.sum(axis=1), first, second, separate

        claims, first, second, separate = sums(1.0)
        outer_claims, outer_first, outer_second, _ = sums(law.outermost)
        some = claims > 0
        factor = np.divide(first, claims, out=np.ones(len(claims)), where=some)
        # A heavy tail of counts leaves both sums short alike; only g can make the mean endless.
        endless = outer_first > _UNSETTLED * first + 2 * outer_claims * factor
        factor[endless], second[endless | (outer_second > _UNSETTLED * second)] = np.inf, np.inf
        return CompoundMoments(factor, second, separate)

    def at_counts(self, structures: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """g at drawn counts, which are draws by rows."""
        draw, row = np.nonzero(counts > 1)
        values, place = np.unique(counts[draw, row], return_inverse=True)
        out = np.ones(counts.shape)
        out[draw, row] = self._factors(structures, values)[place, draw]
        return out

    def at_means(
        self, structure: np.ndarray, means: np.ndarray, usual: np.ndarray, overdispersion: float
    ) -> np.ndarray:
        """The mean of g over the claims of negative binomial counts with these true means, as a
        ratio to g at each row's `usual` count."""
        log_means = np.log(np.maximum(means, 1e-6))  # below it, a second claim never comes
        # The nodes are fixed, so that a row's answer does not depend on the others.
        low, high = np.floor(_FINENESS * log_means.min()), np.ceil(_FINENESS * log_means.max())
        nodes = np.arange(low, high + 1) / _FINENESS
        alpha, top = max(overdispersion, 1e-8), np.exp(nodes[-1])
        largest = 30 + top + 10 * np.sqrt(top) + 40 * alpha * top
        counts = np.unique(np.round(np.exp(np.arange(0, np.log(largest), 1 / _COUNT_FINENESS))))
        # Each count is as likely as its share of the claims.
        odds = alpha * np.exp(nodes)[:, None]
        log_share = special.gammaln(counts + 1 / alpha) - special.gammaln(counts)
        log_share = log_share + counts * np.log(odds / (1 + odds)) + np.log(np.gradient(counts))
        log_share = special.log_softmax(log_share, axis=1)
        share = np.where(log_share > _UNLIKELY, np.exp(log_share), 0)
        table = np.log(share @ self._factors(structure[None], counts)[:, 0] + np.finfo(float).tiny)
        at_usual = self._shifts(usual) @ self._model.read(structure).beta
        return np.exp(np.interp(log_means, nodes, table) - at_usual[:, None])
