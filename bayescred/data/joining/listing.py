"""The claims listing: what each line adds to counts and amounts, and what is left out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescred.data import checks, labels
from bayescred.data.grouping import distinct, netted
from bayescred.errors import DataError, DataWarning, warn


class ClaimListing:
    """Claims and their amounts, with an account of every line that is not joined."""

    def __init__(self, frame: pd.DataFrame, amount: str | None) -> None:
        self.frame, self.amount = frame, amount
        self.amounts = checks.numbers(frame, amount).copy() if amount else np.zeros(len(frame))
        self.kept = np.ones(len(frame), bool)
        self.counted = np.ones(len(frame), bool)
        self.by_claim = False  # whether each amount is known to be a whole claim's
        self.account: dict[str, dict[str, float]] = {}
        self._record("listed", len(frame), self.amounts.sum())

    def _record(self, name: str, claims: int | np.integer, amount: float) -> None:
        self.account[name] = {"claims": int(claims), "amount": float(amount)}

    def add_up_payments(
        self, claim_id: str, policy: Sequence[str], when: str | None, days: np.ndarray | None
    ) -> None:
        """Put each claim's total on its first line. `policy` are the columns that name its policy,
        and `when` that of its date, read as `days`, or else of its period."""
        frame = self.frame
        numbers = labels.risk_codes(frame, claim_id)[0]
        claim, first = distinct([numbers, *map(self._codes, policy)], len(frame))
        times = self._codes(when) if when and days is None else days
        if when and times is not None and (moved := times != times[first][claim]).any():
            if days is not None:
                remedy = "Name the date of the accident as date=, not that of the payment."
                checks.refuse(frame, moved, when, "different dates for one claim", remedy)
            # Where no two policies share a number, the numbers do not start again each period.
            if len(first) == numbers.max() + 1 > len(np.unique(claim[moved])):
                warn(
                    f"Column {when!r} has different periods for one {claim_id!r} "
                    f"{checks.where(frame, moved)}, so each part is counted and capped as a claim "
                    "of its own. Give the period of the accident, not that of the payment.",
                    DataWarning,
                )
            claim, first = distinct([claim, times], len(frame))
        totals = netted(claim, self.amounts, len(first))
        self.by_claim = True
        self.kept[:] = False
        self.kept[first] = True
        self.amounts[:] = 0
        self.amounts[first] = totals
        self._record("further payments", len(frame) - len(first), 0)

    def _codes(self, name: str) -> np.ndarray:
        """7 and "7" are one key."""
        codes, found = pd.factorize(self.frame[name], use_na_sentinel=False)
        return labels.unified(codes, pd.Index(found, tupleize_cols=False))[0]

    def describe(self, chosen: np.ndarray) -> str:
        """Such as "2 claims for 1,200.00, in rows 4, 9"."""
        count = f"{chosen.sum():,} claim{'s' * int(chosen.sum() != 1)}"
        total = f" for {self.amounts[chosen].sum():,.2f}" if self.amount else ""
        return f"{count}{total}, {checks.where(self.frame, chosen)}"

    def drop_or_refuse(
        self, chosen: np.ndarray, option: str, choice: str | None, fault: str, remedy: str
    ) -> None:
        chosen = chosen & self.kept
        if not chosen.any():
            return
        if choice is None:
            raise DataError(
                f"{fault}: {self.describe(chosen)}. {remedy}, or pass {option}='drop' "
                f"(--{option.replace('_', '-')} drop) to leave them out."
            )
        self._record(option.replace("_", " "), chosen.sum(), self.amounts[chosen].sum())
        self.kept &= ~chosen

    def settle_amounts(self, nil: str | None, negative: str | None) -> None:
        if not self.amount:
            return
        zero, below = self.kept & (self.amounts == 0), self.kept & (self.amounts < 0)
        faults = []
        if zero.any() and nil is None:
            faults.append(
                f"Column {self.amount!r} has nil amounts: {self.describe(zero)}. Pass nil='keep' "
                "(--nil keep) to count them as claims, or nil='drop' to leave them out."
            )
        if below.any() and negative is None:
            faults.append(
                f"Column {self.amount!r} has negative amounts: {self.describe(below)}. Pass "
                "negative='keep' (--negative keep) to count them as they are, 'zero' to count them "
                "at no cost, 'net' to take them off the loss without counting them, or 'drop'. If "
                "each line is a payment, name the claim's number as claim_id= (--claim-id)."
            )
        if faults:
            raise DataError(" ".join(faults))
        if zero.any() and nil == "drop":
            self._record("nil", zero.sum(), 0)
            self.kept &= ~zero
        if below.any() and negative != "keep":
            uncounted = 0 if negative == "zero" else below.sum()
            self._record(
                "negative", uncounted, 0 if negative == "net" else self.amounts[below].sum()
            )
            self.counted &= ~below | (negative == "zero")
            self.amounts[below & (negative != "net")] = 0

    def totals(
        self, target: np.ndarray, rows: int, cap: float | None, days: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """The new columns, given the row of the joined table that each claim belongs to."""
        claims = np.bincount(target[self.kept & self.counted], minlength=rows)
        self._record("joined", claims.sum(), self.amounts[self.kept].sum())
        if not self.amount:
            return {"claims": claims}
        amounts, target = self.amounts * self.kept, np.where(self.kept, target, 0)
        capped = amounts if cap is None else np.minimum(amounts, cap)
        if cap is not None and not self.by_claim and (amounts < 0).any():
            capped = capped + self._recovered_above_cap(amounts, amounts - capped, target, days)
        loss, excess = netted(target, capped, rows), netted(target, amounts - capped, rows)
        if (alone := (amounts < 0) & (claims[target] == 0)).any():
            warn(
                f"Recoveries fall in rows that have no claim: {self.describe(alone)}. Those rows "
                "have a negative loss and no severity, so a model of severity leaves the money "
                "out. Date each recovery as its claim, or name claim_id= (--claim-id).",
                DataWarning,
            )
        severity = np.divide(loss, claims, out=np.full(rows, np.nan), where=claims > 0)
        return {"claims": claims, "loss": loss, "excess": excess, "severity": severity}

    def _recovered_above_cap(
        self, amounts: np.ndarray, above: np.ndarray, target: np.ndarray, days: np.ndarray | None
    ) -> np.ndarray:
        """How much of each line's excess is recovered. A recovery comes off the top of a claim: of
        one with its own date if there is any, and otherwise of one in its row."""
        left, unplaced, unclear = above, amounts < 0, np.zeros(len(amounts), bool)
        for keys in [[target]] if days is None else [[target, days], [target]]:
            group = distinct(keys, len(amounts))[0]
            claims = np.bincount(group, amounts > 0)[group]
            placed = unplaced & (claims > 0)
            back, over = (np.bincount(group, v)[group] for v in (-amounts * placed, left))
            share = np.divide(left, over, out=np.zeros(len(left)), where=over > 0)
            left = left - np.minimum(back, over) * share
            unclear |= placed & (claims > 1) & (over > 0)
            unplaced &= ~placed
        if unclear.any():
            warn(
                f"Recoveries could belong to a claim above the cap or to another: "
                f"{self.describe(unclear)}. They are taken off the excess first. Name each "
                "claim's number as claim_id= (--claim-id) to settle it.",
                DataWarning,
            )
        return above - left
