"""The working of one risk's worksheet."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescred.data.labels import level_text
from bayescred.data.rows import Quote
from bayescred.data.terms.term import FunctionTerm, Term
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.results.display import number
from bayescred.results.explaining.ledger import credits_cells, period_labels
from bayescred.results.explaining.rates import Rates
from bayescred.results.explaining.weights import Past
from bayescred.results.explaining.worksheet import Worksheet
from bayescred.results.fitted import Fitted

_ROUNDING = 1e-11  # a step this close to 1 is left out
_DIGITS = 8  # of a numeric level
_WORSE = 0.1  # averages have no claim to add, so the latest period is made worse by this much
CLAIM_FREE, ONE_MORE = "Had it been claim-free", "After one more claim"


def unit_of(fitted: Fitted) -> str:
    book = fitted.experience.book
    if fitted.experience.counts:
        return f"expected number of claims ({book.response})"
    return f"expected {book.response}" + (f", per unit of {book.weight}" if book.weight else "")


class Working:
    """Several rows, such as a fleet's vehicles, are followed by their weighted mean rate."""

    def __init__(self, fitted: Fitted, rates: Rates | None, quote: Quote) -> None:
        self._fitted, self._rates, self._experience = fitted, rates, fitted.experience
        volume = quote.new.volume
        if not volume.any():  # a risk with no exposure costs nothing, but has a relativity
            quote = replace(quote, new=replace(quote.new, volume=np.ones(len(volume))))
        elif not volume.all():
            quote = quote.take(np.flatnonzero(volume))
        self._quote, self._prices = quote, fitted.price(quote)
        self._mean = quote.new.volume / quote.new.volume.sum()
        # Premiums times `_share` give the worksheet's, per unit of `_exposure`.
        self._exposure = float(volume.sum()) if self._experience.counts else 1.0
        self._share = self._mean / quote.new.volume if self._experience.counts else self._mean
        self._past = Past(fitted, quote, self._prices, self._share)
        self._lines: list[tuple[str, str, float]] = []

    def _level(self, columns: Sequence[str]) -> str:
        values = (self._quote.frame[name].tolist() for name in columns)
        levels = list(dict.fromkeys(zip(*values)))
        return level_text(levels[0], _DIGITS) if len(levels) == 1 else f"{len(levels):,} levels"

    def _remark(self, term: Term) -> str:
        if not isinstance(term, FunctionTerm):
            return ""
        remark = term.remark(self._experience.book.formula.with_inputs(self._quote.frame))
        return f" ({remark})" if remark else ""

    def _period(self) -> str:
        return ", ".join(map(str, period_labels(self._experience, np.unique(self._quote.new.step))))

    def _add_unless_same(self, name: str, level: str, amount: float) -> None:
        last_name, last_level, last = self._lines[-1]
        if abs(amount - last) > _ROUNDING * abs(last):
            self._lines.append((name, level, amount))
        else:
            self._lines[-1] = (last_name, last_level, amount)

    def _to_manual(self) -> None:
        rates, new, book = self._rates, self._quote.new, self._experience.book
        manual = float(self._share @ self._prices.manual)
        if rates is None:
            self._lines.append(("base rate", "", manual))
        else:
            rate = np.full(len(new), rates.base)
            self._lines.append(("base rate", "", rates.base))
            named = [(factor.name, self._level(factor.columns)) for factor in rates.factors.factors]
            for placed in rates.terms:
                term, codes = placed.term, placed.codes(new)
                unseen = " (new)" * bool(term.novelty(codes).all())
                level = term.level_in_words(codes) or self._level(term.columns) + unseen
                named.append((term.step, level + self._remark(term)))
            for (name, level), part in zip(named, rates.parts(new)):
                rate = rates.applied(rate, part)
                self._lines.append((name, level, float(self._mean @ rate)))
            if book.manual_rate:
                own = float(self._mean @ (rate * new.manual_rate))
                self._lines.append((book.manual_rate, self._level([book.manual_rate]), own))
            self._add_unless_same(*self._remainder(), manual)
        if self._experience.counts and book.exposure:
            self._lines.append(("exposure", f"{self._exposure:.6g}", manual * self._exposure))
        elif self._exposure != 1:
            self._lines.append(("rows", f"{self._exposure:.6g}", manual * self._exposure))

    def _remainder(self) -> tuple[str, str]:
        """What takes the rating factors' rate to the manual one."""
        columns = self._experience.pooling_columns
        if columns and not isinstance(self._fitted.rater, LogLinkBase):
            return f"{':'.join(columns)} effect", self._level(columns)
        return "parameter uncertainty", ""

    def _steps(self) -> pd.DataFrame:
        table = pd.DataFrame(self._lines, columns=["step", "level", "amount"]).set_index("step")
        amount = table["amount"]
        before = amount.shift(fill_value=1.0)
        table.insert(1, "factor", (amount / before).where(amount != before, 1.0))
        if self._rates and not self._rates.multiplicative:
            table.insert(2, "change", amount - amount.shift(fill_value=0.0))
        return table

    def _alternatives(self) -> dict[str, float]:
        past, rater = self._quote.past, self._fitted.rater
        if not len(past) or credits_cells(rater):
            return {}
        latest = past.step == past.step.max()
        if self._experience.counts:
            extra = np.arange(len(past)) == np.lexsort((past.volume, past.time))[-1]
            pasts = {CLAIM_FREE: 0 * past.response, ONE_MORE: past.response + extra}
        else:
            worse = past.response + _WORSE * np.abs(self._past.expected) * latest
            pasts = {f"Had its latest period been higher by {_WORSE:.0%} of expected": worse}
            power = rater.options.get("power", 2)
            if power is None or (isinstance(power, float | int) and 1 <= power < 2):  # nil happens
                pasts = {CLAIM_FREE: 0 * past.response} | pasts
        again, *premiums = self._past.premiums_after(np.array([past.response, *pasts.values()]))
        premium = self._share @ self._prices.premium
        if np.isclose(again, premium, rtol=1e-6, atol=0):
            scale = 1.0
        elif self._fitted.facts.latent:  # its own premium carries sampling error, so keep in step
            scale = premium / again
        else:  # a model selection would choose afresh
            return {}
        return {name: float(p * scale * self._exposure) for name, p in zip(pasts, premiums)}

    def _about(self) -> dict[str, str]:
        fitted, count = self._fitted, len(self._quote.new)
        about = {"Method": f"{fitted.facts.method}: {fitted.rater.title}", "Unit": unit_of(fitted)}
        if self._experience.calendar:
            about["Period"] = self._period()
        if count > 1:
            about["Rows"] = f"{count:,}, so each factor is a weighted average over them"
        if self._rates and (base := self._rates.factors.every_base):
            about["Base"] = ", ".join(f"{k} = {level_text([v], _DIGITS)}" for k, v in base.items())
        return about

    def _in_words(self, history: pd.DataFrame, linear: float) -> dict[str, str]:
        rater, z, weight = self._fitted.rater, self._past.credibility, history["weight"].sum()
        if credits_cells(rater):
            return {"Credibility Z": f"{number(z)}, earned by its cell and not by the risk itself"}
        if not rater.credits_risks:
            return {"Credibility Z": "0, since this model does not rate a risk's own experience"}
        if not len(history):
            return {"Credibility Z": "0, since the risk has no past"}
        own_line = ", the share of doubt about the risk that its past removes"
        if not weight or abs(weight - z) > 1e-6:
            return {
                "Credibility Z": number(z) + (own_line if weight else ""),
                "Linear relativity": f"1 + the sum of weight × (ratio - 1) = {number(linear)}",
            }
        own = 1 + history["effect"].sum() / weight
        own = own if abs(own) > _ROUNDING else 0.0
        return {
            "Credibility Z": f"{number(z)}, the sum of the weights",
            "Own experience": f"{number(own)}, the weighted mean of the ratios",
            "Linear relativity": f"Z × {number(own)} + (1 - Z) = {number(linear)}",
        }

    def worksheet(self, risk: Hashable) -> Worksheet:
        self._to_manual()
        manual_steps, history, rater = len(self._lines), self._past.table(), self._fitted.rater
        rate, premium_rate = self._share @ self._prices.manual, self._share @ self._prices.premium
        manual, premium = float(rate * self._exposure), float(premium_rate * self._exposure)
        linear = 1 + float(history["effect"].sum())
        if credits_cells(rater):
            columns = self._experience.cell_columns
            self._lines.append((f"experience of cell {self._level(columns)}", "", premium))
        else:
            if rater.credits_risks:
                self._lines.append(("linear credibility", "", manual * linear))
            exact = isinstance(rater, LogLinkBase) or len(self._fitted.structures) > 1
            self._add_unless_same("exact posterior" if exact else "beyond linear", "", premium)
        alternatives, about = self._alternatives(), self._about()
        if len(self._quote.new) == 1 and self._exposure:
            ends = (self._prices.lower[0], self._prices.upper[0])
            about["90% interval"] = f"{' to '.join(map(number, ends))}, for the risk's true mean"
        return Worksheet(
            risk=risk,
            steps=self._steps(),
            history=history,
            manual=manual,
            credibility=self._past.credibility,
            linear_relativity=linear,
            relativity=float(premium_rate / rate) if rate else np.nan,
            premium=premium,
            claim_free=alternatives.get(CLAIM_FREE),
            one_more_claim=alternatives.get(ONE_MORE),
            _title=f"{self._experience.book.risk or 'Row'} {risk}: premium {number(premium)}",
            _about=about,
            _working=self._in_words(history, linear),
            _alternatives=alternatives,
            _manual_steps=manual_steps,
        )
