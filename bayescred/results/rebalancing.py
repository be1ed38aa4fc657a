"""Relativities held within limits, in premiums that still sum to a chosen total."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize

from bayescred.data import checks, renewals
from bayescred.data.rows import Quote, Table
from bayescred.errors import DataWarning, warn
from bayescred.results.audit.balance import TOLERANCE
from bayescred.results.display import number
from bayescred.results.explaining.balancing import Balancing

# How far a table of risks may be from the book in force before a sum over it misleads. Part-years
# alone put unit exposure a fifth above the real one.
_LAPSED_SHARE, _VOLUME_RATIO = 0.05, 4 / 3
_FAR = 0.1  # between the manual and technical totals: worth a word even if chance explains it


class Rebalancing(Balancing):
    def rebalance(
        self,
        new: Table | None = None,
        *,
        history: Table | None = None,
        total: float | str | None = None,
        floor: float | None = None,
        cap: float | None = None,
    ) -> pd.DataFrame:
        """Premiums that sum to `total`, by default the manual total, with every relativity
        between `floor` and `cap`.

        One factor scales all relativities before they are limited, so the cost of a cap is spread
        over the other risks. Totals count multiplicities and, for averages, weights. The factor is
        in `.attrs["factor"]`. Pass `in_force()` as `new` to balance next year's book.

        Parameters
        ----------
        new, history
            As in `premiums`.
        total
            A number; `"manual"`; `"technical"`, the total of `premiums`, which keeps income as it
            is; or `"actual"`, the manual total times the book's actual over manual claims.
        floor, cap
            The lowest and highest relativity.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> limited = result.rebalance(result.in_force(), total="technical", floor=0.8, cap=1.5)
        >>> limited["relativity"].agg(["min", "max"]).round(2).tolist()
        [0.8, 1.5]
        """
        if isinstance(total, str):
            checks.choice("total", total, ["manual", "technical", "actual"])
        quote = self._fitted.quote(new, history, weighted=True)
        table = self._fitted.table(quote, 0.9)
        manual, relativity = table["manual"].to_numpy(), table["relativity"].to_numpy()
        bad = (manual < 0) | ~(relativity >= 0) | np.isinf(relativity)
        checks.refuse(
            table, bad, "premium", "no positive relativity", "Price these rows separately."
        )
        base = manual * self._fitted.amounts(quote)
        technical = base @ relativity
        target = self._target(total, base.sum(), technical)
        low, high = floor or 0.0, np.inf if cap is None else cap
        if not 0 <= low <= high or not high > 0:
            raise ValueError(f"Need 0 <= floor <= cap; got floor={floor!r} and cap={cap!r}.")

        def limited(log_factor: float) -> np.ndarray:
            return np.clip(relativity * np.exp(log_factor), low, high)

        least, most = base @ limited(-50), base @ limited(50)
        if not least * (1 - 1e-12) <= target <= most * (1 + 1e-12) or not target > 0:
            raise ValueError(
                f"No premiums within this floor and cap sum to {number(target)}: the manual total "
                f"is {number(base.sum())}. Widen the limits, or change total=."
            )
        if new is None:
            self._warn_unless_in_force(quote, history)
        if total is None:
            self._warn_if_income_moves(target, technical)
        reachable = min(max(target, least), most)
        log_factor = optimize.brentq(lambda f: base @ limited(f) - reachable, -50, 50, xtol=1e-14)
        out = table[["manual", "credibility"]].assign(
            technical=table["premium"],
            relativity=limited(log_factor),
            premium=manual * limited(log_factor),
        )
        out.attrs["factor"] = float(np.exp(log_factor))
        return out

    def _target(self, total: float | str | None, manual: float, technical: float) -> float:
        if total == "actual":
            return manual * self._ledger.actual_over_manual
        if total == "technical":
            return technical
        return manual if total is None or total == "manual" else float(total)

    def _warn_if_income_moves(self, manual: float, technical: float) -> None:
        move = manual / technical - 1
        if abs(move) > _FAR or (abs(move) > TOLERANCE and self._audit.manual_balance.findings):
            warn(
                f"The premiums are balanced to the manual total, {number(manual)}, but their "
                f"technical total is {number(technical)}, so income moves by {move:+.0%}. To keep "
                "it, pass total='technical'; to match the book's claims, total='actual'.",
                DataWarning,
            )

    def _warn_unless_in_force(self, quote: Quote, history: Table | None) -> None:
        """The default table has one row for every risk that the book ever had."""
        experience = self._rater.experience
        book = experience.book
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            live = renewals.in_force(experience, history)
        volume = book.exposure or book.weight
        each = live[volume].to_numpy(float) if volume else np.ones(len(live))
        risks = live[book.risk].nunique() if book.risk else len(live)
        ratio = each.sum() / quote.new.volume.sum()
        faults = []
        if (lapsed := len(quote.new) - risks) > _LAPSED_SHARE * len(quote.new):
            faults.append(f"{lapsed:,} of its {len(quote.new):,} risks have left the book")
        if not 1 / _VOLUME_RATIO < ratio < _VOLUME_RATIO:
            faults.append(
                f"its {volume or 'rows'} total {number(quote.new.volume.sum())}, against "
                f"{number(each.sum())} in force"
            )
        if faults:
            warn(
                f"This sums a table with one row for each risk, but {' and '.join(faults)}. To sum "
                "over next year's book, pass result.in_force() as the rows.",
                DataWarning,
            )
