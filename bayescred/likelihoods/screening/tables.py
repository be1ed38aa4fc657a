"""The tables that judge a log-link model's tariff."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescred.likelihoods.base import Tables
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.screening.candidates import Candidate, Candidates
from bayescred.likelihoods.screening.columns import usable_columns
from bayescred.likelihoods.screening.scores import Screen
from bayescred.likelihoods.screening.worth import worth_of_terms
from bayescred.numerics.running.threads import spread
from bayescred.numerics.variance_test import p_value


class TariffTables(Tables[LogLinkBase]):
    def term_table(self) -> pd.DataFrame:
        """Each term of the tariff: how large it is, how far it is believed, and what it is worth.

        `scale` is the term's sigma, and `spread` the standard deviation of its fitted log effect
        over the book's exposure. `edf` is its effective number of parameters: each counts by its
        credibility. `lost` is the log evidence that would be lost without it, once the other terms
        had made up what they could. It is on the scale of `screen`'s `gain`, so a term that
        loses less than 1 can go. A plain rating factor has no scale, and its `lost` is the fall
        in the log-likelihood.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(2000)
        >>> book = bc.Portfolio(data, "claims ~ area + s(mileage)", exposure="exposure")
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book, effect=None))
        >>> result.term_table().kind.to_dict()
        {'area': 'factor', 's(mileage)': 'curve'}
        """
        return worth_of_terms(self.rater, self.structures)

    def screen(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Terms that the tariff lacks, best first, indexed by their text in a formula.

        It tests a curve or levels for each unused column, each value's own effect, and each pair's
        interaction. The tests allow for the fitted terms, the risk effect and overdispersion.
        `gain` is the log evidence that the term would add; 3 or more is worth having. `p_value` is
        the chance of such a gain if the term had no effect, with no allowance for the number of
        tests. Terms are tested one at a time, so add the best and screen again.

        Parameters
        ----------
        columns
            The columns to try, alone, with each other and with those in the formula. By default,
            every column of the table that has no role. The response, columns derived from it and
            identifiers are never offered; `.attrs["left_out"]` says why each was left out.

        Examples
        --------
        >>> import bayescred as bc
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(bc.datasets.motor(2000), "claims ~ 1", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> list(result.screen(["area", "mileage"]).columns)
        ['kind', 'gain', 'p_value']
        """
        usable, left_out = usable_columns(self.rater.experience, columns)
        screen = Screen(self.rater, self.structures.mean(axis=0))
        offers = Candidates(self.rater.experience, self.rater.setting)
        candidates = [*offers.singles(usable), *offers.pairs(usable)]

        def tested(candidate: Candidate) -> tuple[float, float]:
            parts = screen.scored(*candidate.made()).components()
            return sum(own.gain for own in parts), p_value(parts)

        gain, chance = np.reshape(spread(tested, candidates, "Screening"), (-1, 2)).T
        index = pd.Index([own.text for own in candidates], name="term", dtype="str")
        kinds = [own.kind for own in candidates]
        table = pd.DataFrame({"kind": kinds, "gain": gain, "p_value": chance}, index)
        table = table.sort_values("gain", ascending=False, kind="stable")
        table.attrs["left_out"] = left_out
        return table
