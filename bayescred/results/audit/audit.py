"""Every check of one fit. Each runs when it is first asked for, so that it costs a fit nothing."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayescred.data.renewals import own_quote
from bayescred.likelihoods.base import FEW_DRAWS, Prices
from bayescred.likelihoods.pricing.premiums import NO_INTERVAL
from bayescred.results.audit import balance, curves, dispersion, estimates, periods, premiums
from bayescred.results.audit.check import Check
from bayescred.results.explaining.ledger import Ledger
from bayescred.results.fitted import Fitted

_PRICED_CELLS = 400_000  # draws times rows
_FEWEST_FOR_LEVELS = 4  # a large book fixes its coefficients, but not its thin levels


class Audit:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self._fitted, self._fitted.rater.few(self._fitted.structures))

    @cached_property
    def manual_balance(self) -> Check:
        return balance.of_manual(self._ledger)

    @cached_property
    def _own_rows(self) -> Prices:
        """Each row of the fit, priced with all its risk's experience."""
        rater, experience = self._fitted.rater, self._fitted.experience
        quote = own_quote(experience)
        quote = replace(quote, frame=experience.with_known_cells(quote.frame))
        fewest = _FEWEST_FOR_LEVELS if experience.pooling_columns else 1
        count = int(np.clip(_PRICED_CELLS // len(quote.new), fewest, FEW_DRAWS))
        return rater.price(rater.few(self._fitted.structures, count), quote, NO_INTERVAL)

    @cached_property
    def _dispersion(self) -> Check:
        with np.errstate(all="ignore"):
            return dispersion.dispersion(self._fitted, lambda: self._own_rows)

    @cached_property
    def _of_premiums(self) -> dict[str, Check]:
        fitted = self._fitted
        with np.errstate(all="ignore"):  # a fit that has overflowed is audited too
            own_rows = self._own_rows
            checks = {
                "convergence": estimates.convergence(fitted),
                "bounds": estimates.bounds(fitted),
                "premiums": premiums.premiums(self._ledger, own_rows),
                "tail": dispersion.tail(fitted, own_rows),
                "manual balance": self.manual_balance,
                "premium balance": balance.of_premiums(self._ledger, own_rows),
                "dispersion": self._dispersion,
            }
            of_curves = curves.curves(self._ledger)
        return checks | {"curves": of_curves} if of_curves else checks

    @cached_property
    def checks(self) -> dict[str, Check]:
        """The periods bear only on totals, so `total_claims` warns of them and no note does."""
        with np.errstate(all="ignore"):
            return self._of_premiums | {"periods": periods.periods(self._fitted)}

    @property
    def notes(self) -> list[str]:
        """What the fit warned of, in its own words, and then what else the checks find."""
        told = [note.text for note in self._fitted.facts.notes]
        if shared := self._fitted.shared:
            return [*told, *shared.notes]
        by_remedy: dict[str, list[str]] = {}
        for check in self._of_premiums.values():
            for own in check.findings:
                if own.fact not in told and str(own) not in told:
                    by_remedy.setdefault(own.remedy, []).append(own.fact)
        return [*told, *(" ".join([*facts, remedy]).strip() for remedy, facts in by_remedy.items())]

    @property
    def notes_without_names(self) -> list[str]:
        """What else the checks find. Findings may name risks, so only the checks are named."""
        told, notes = [note.text for note in self._fitted.facts.notes], []
        for name, check in self._of_premiums.items():
            if any(own.fact not in told and str(own) not in told for own in check.findings):
                notes.append(
                    f"The audit's check of {name!r} has the verdict {check.verdict!r}. For its "
                    "finding, see checks() on the fit with its data."
                )
        return notes

    @cached_property
    def notes_on_totals(self) -> tuple[str, ...]:
        """A dispersion that the total does not wholly allow for."""
        if shared := self._fitted.shared:
            return shared.notes_on_totals
        if "overdispersion" in self._fitted.rater.layout.shown:  # it is measured from the book
            return ()
        return tuple(str(own) for own in self._dispersion.findings if own.is_fault)

    def table(self) -> pd.DataFrame:
        rows = [check.row for check in self.checks.values()]
        return pd.DataFrame(rows, pd.Index(self.checks, name="check"))
