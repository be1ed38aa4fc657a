"""The part of each claim above a cap: a generalised Pareto tail, charged as a load."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayescred.data import checks, labels
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct, netted
from bayescred.data.rows import Table
from bayescred.errors import ApproximationWarning, DataError, DataWarning, warn
from bayescred.results.display import Displayed, Sections, number
from bayescred.results.money.excess import Tail

FEWEST_LARGE = 5  # claims above the threshold; with fewer, even the scale is mostly unknown
_DOUBTFUL = 0.05  # this much probability of a shape of 1 or more puts the mean in doubt
_UNLIKE = 100  # a book and a listing this far apart are probably in different units
_CLEAR, _MATERIAL = 3.5, 0.05  # a gap counts if it passes both that many s.d. and that share
_FAR = 2  # a cost that the user gives need only be within this factor of the listing's
_TIED = 3  # this many claims at the largest amount were stopped there
_ROUNDING = 1e-9  # sums of payments miss a round amount by less than this share
_POLICY = re.compile(r"(?i)(id[ _]?)?pol(icy)?[ _]?(id|no|nr|num|number|ref)?")


def claim_amounts(
    claims: Table, amount: str, claim_id: str | Sequence[str] | None = None
) -> np.ndarray:
    frame = checks.as_frame(claims, "claims")
    checks.require(frame, amount, "amount")
    values, claim = checks.numbers(frame, amount), np.arange(len(frame))
    remedy = "Net each recovery against its own claim, with claim_id=, or remove these rows."
    if claim_id:
        claim = _claim_codes(frame, claim_id)
        values, remedy = netted(claim, values), "Correct these claims, or remove them."
    checks.refuse(frame, values[claim] < 0, amount, "negative amounts", remedy)
    return values


def _claim_codes(frame: pd.DataFrame, claim_id: str | Sequence[str]) -> np.ndarray:
    names = [claim_id] if isinstance(claim_id, str) else list(claim_id)
    claim, first = distinct([labels.risk_codes(frame, name)[0] for name in names], len(frame))
    # join_claims numbers claims within each policy, so its claim_id may not be enough here.
    for name in (c for c in frame.columns if _POLICY.fullmatch(str(c)) and c not in names):
        policy = pd.factorize(frame[name])[0]
        shared = (policy != policy[first][claim]) & (policy >= 0) & (policy[first][claim] >= 0)
        if shared.any():
            warn(
                f"Column {names[-1]!r} gives one number to the claims of several policies "
                f"{checks.where(frame, shared)}, and they are added up as one claim. If each "
                f"policy numbers its own, pass claim_id={[name, *names]!r}.",
                DataWarning,
            )
            break
    return claim


def _doubts(tail: Tail) -> Iterator[str]:
    """Reasons to distrust the load."""
    if tail.chance_of_no_mean > _DOUBTFUL:
        yield (
            f"These claims leave a {tail.chance_of_no_mean:.0%} chance of a tail so heavy that "
            "its mean is infinite. The load assumes a shape below 1, and rests on that. Give "
            "limit=, the most that one claim can cost."
        )
        return
    if tail.at_largest >= _TIED and tail.largest < tail.limit:
        yield (
            f"{tail.at_largest:,} claims cost exactly {number(tail.largest)}, and none more. If "
            "they were stopped there, the tail is too light: give that amount as limit=."
        )
    observed, expected, sd = tail.misfit
    if abs(observed - expected) > max(_CLEAR * sd, _MATERIAL * observed):
        side = "low" if observed > expected else "high"
        yield (
            f"The claims' excess adds up to {number(observed)}, but the fitted tail expects "
            f"{number(expected)} of them, so the load is too {side}. Above "
            f"{number(tail.threshold)} they follow no generalised Pareto law with a shape in the "
            "allowed range. Look for repeated amounts, or try another threshold=."
        )
    if tail.load.mean > np.quantile(tail.sample.load, 0.95):
        yield (
            "The load lies above its own 90% interval: the claims hardly reach the cap, and it "
            "comes from a small chance of a heavier tail. Use a lower cap."
        )


class LargeLosses(Displayed):
    """What claims cost above a cap. Pass it as `excess=` to `money_premiums`, `loaded_premiums`
    or `total_claims`.

    Attributes
    ----------
    cap, threshold, limit
        As given to `large_losses`. Without a limit, `limit` is infinite.
    notes
        What the fit warned of, and any moment that is infinite.

    Examples
    --------
    >>> import bayescred as bc
    >>> policies, claims = bc.datasets.motor_listings(2000)
    >>> tail = bc.large_losses(claims, "paid", cap=25_000, limit=1_000_000)
    >>> round(tail.load, 1)
    0.4
    >>> table = tail.summary(prob=0.8)
    """

    def __init__(self, tail: Tail) -> None:
        self._tail = tail
        self.cap, self.threshold, self.limit = tail.cap, tail.threshold, tail.limit
        self.notes: list[str] = list(_doubts(tail))
        for note in self.notes:
            warn(note, ApproximationWarning)
        if np.isinf(tail.load.process_variance):
            self.notes.append(
                "The shape may be 0.5 or more, so without limit= the excess has an infinite "
                "variance. Load and judge totals by quantiles, not by variances."
            )

    @property
    def load(self) -> float:
        """The expected excess, as a share of the capped losses."""
        return self._tail.load.mean

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """The tail's parameters and the load, each with an equal-tailed interval of `prob`.

        Parameters
        ----------
        prob
            The probability inside each interval.
        """
        checks.probability("prob", prob)
        sample = self._tail.sample
        rows = {
            "shape": (sample.shape, "of the tail; the higher, the heavier"),
            "scale": (sample.scale, "of the tail above the threshold"),
            "share_above_cap": (sample.share_above_cap, "of the number of claims"),
            "load": (sample.load, "excess over capped losses"),
        }
        table = pd.DataFrame(
            [
                [draws.mean(), *np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2]), meaning]
                for draws, meaning in rows.values()
            ],
            pd.Index(list(rows), name="parameter"),
            ["estimate", "lower", "upper", "meaning"],
        )
        table.loc["load", "estimate"] = self.load
        return table

    def _sections(self) -> Sections:
        observed = self._tail.total / self._tail.capped_total - 1
        claims, large = self._tail.claims, self._tail.large
        facts = {
            "Claims": f"{claims:,}, with {large:,} above {number(self.threshold)}",
            "Limit": "none" if self.limit == np.inf else number(self.limit),
            "Observed excess": f"{observed:.1%} of the capped losses",
        }
        if self.notes:
            facts["Warnings"] = " ".join(self.notes)
        title = f"Large losses: a generalised Pareto tail above a cap of {number(self.cap)}"
        return Sections(title, facts, {"Parameters, with 90% intervals": self.summary()})


def tail_of(losses: LargeLosses) -> Tail:
    """The package's one way into the result. Its public names are a contract, and these are not."""
    return losses._tail  # noqa: SLF001


def refuse_unlike_losses(tail: Tail, rated: Experience, per_claim: bool) -> None:
    """The experience must be of the same claims, capped, or the excess is charged twice."""
    rows, book = rated.rows, rated.book
    remedy = f"Fit the losses that join_claims gives with cap={tail.cap:g}."
    if per_claim:
        above = np.zeros(len(book.frame), bool)
        above[rows.source] = rows.response > tail.cap * (1 + 1e-9)
        fault = f"average costs above the cap of {number(tail.cap)}, which excess= charges again,"
        checks.refuse(book.frame, above, book.response, fault, remedy)
    total = (rows.response * rows.volume) @ rows.copies
    capped = tail.capped_total
    if np.isclose(total, tail.total, rtol=1e-3) and not np.isclose(total, capped, rtol=1e-3):
        raise DataError(
            f"Column {book.response!r} adds up to the claims before any cap, so excess= would "
            f"charge the large ones twice. {remedy}"
        )
    if per_claim:
        count = rows.volume @ rows.copies
        # One set of claims may hold the other, as when the listing covers more years.
        chance = tail.capped_spread * np.sqrt(abs(1 / count - 1 / tail.claims))
        if abs(total / count / tail.mean_capped - 1) > max(_CLEAR * chance, _MATERIAL):
            _warn_of_other_claims(
                tail, f"the book has {count:,.0f} averaging {number(total / count)}"
            )
    elif not 1 / _UNLIKE < total / capped < _UNLIKE:
        warn(
            f"Column {book.response!r} times its weight adds up to {number(total)}, but the capped "
            f"claims behind excess= to {number(capped)}. If their units differ, the number of "
            "large claims is wrong, and with it totals and loadings. Use one unit of money.",
            DataWarning,
        )
    elif abs(total / capped - 1) > _MATERIAL:
        theirs = f"add up to {number(capped)}, while the book's losses add up to {number(total)}"
        _warn_of_other_claims(tail, f"they {theirs}")


def warn_of_unlike_cost(tail: Tail, cost: float) -> None:
    """For a severity that is one number."""
    if not 1 / _FAR < cost / tail.mean_capped < _FAR:
        _warn_of_other_claims(tail, f"severity= is {number(cost)}")


def _warn_of_other_claims(tail: Tail, contrast: str) -> None:
    warn(
        f"The listing behind excess= has {tail.claims:,} claims averaging "
        f"{number(tail.mean_capped)} when capped, but {contrast}. The load is a share of the "
        "listing's losses, so it holds only if these are claims of one kind. Give large_losses "
        "all the book's claims, small ones too, with claim_id= if each line is a payment.",
        DataWarning,
    )


def large_losses(
    claims: Table,
    amount: str,
    cap: float,
    *,
    threshold: float | None = None,
    limit: float | None = None,
    claim_id: str | Sequence[str] | None = None,
) -> LargeLosses:
    """Fit a generalised Pareto tail to the largest claims, to charge for what a cap leaves out.

    Rate the capped losses by experience, and pass this result as `excess=`. Each row then pays
    `load` times its capped manual premium, whatever its own history.

    Parameters
    ----------
    claims, amount
        A listing with one row for each claim, small ones too, and its column of uncapped costs.
    cap
        The cap per claim that was given to `join_claims`.
    threshold
        The tail is fitted to the claims above it. By default it is the cap; lower it if few claims
        pass the cap.
    limit
        The most that one claim can cost you, such as a policy limit or a retention.
    claim_id
        If each line is a payment, the column that numbers the claims, across all policies; or
        several, such as the policy and its own number for the claim. A claim's payments and
        recoveries are added up.

    Examples
    --------
    >>> import bayescred as bc
    >>> _, claims = bc.datasets.motor_listings()
    >>> round(bc.large_losses(claims, "paid", cap=25_000, limit=1_000_000).load, 2)
    0.36
    """
    amounts = claim_amounts(claims, amount, claim_id)
    threshold = cap if threshold is None else threshold
    limit = np.inf if limit is None else limit
    if not 0 < threshold <= cap < limit:
        raise ValueError(
            f"Need 0 < threshold <= cap < limit; got {threshold!r}, {cap!r} and {limit!r}."
        )
    for edge in (threshold, limit):
        amounts = np.where(np.isclose(amounts, edge, _ROUNDING, 0), edge, amounts)
    large = amounts[(amounts > threshold) & (amounts < limit)]
    if (count := len(np.unique(large))) < FEWEST_LARGE:
        raise DataError(
            f"Column {amount!r} has {count} different amounts above {number(threshold)}"
            f"{' and below the limit' * (limit < np.inf)}, and a tail needs {FEWEST_LARGE} at the "
            "least. Give the claims before any cap, or a lower threshold=."
        )
    return LargeLosses(Tail(amounts, float(cap), float(threshold), float(limit)))
