"""What a fit's parameters show that its user should know."""

from typing import NamedTuple

import numpy as np

_ENDLESS_SPREAD = 100  # a shape within 0.01 of 1


class Finding(NamedTuple):
    fact: str
    remedy: str
    is_fault: bool = True  # False for a sound fit that only needs careful reading
    unusable: bool = False  # whether the premiums cannot be charged

    def __str__(self) -> str:
        return f"{self.fact} {self.remedy}"


def of_inverse_gamma(spread: np.ndarray, thin_risks: str) -> list[Finding]:
    """`spread` is 1 / (shape - 1) in each draw, and `thin_risks` says whose variance is inf."""
    if np.median(spread) > _ENDLESS_SPREAD:
        fact = (
            "shared_shape is at its bound of 1: the risks differ so widely that their mean is "
            "endless. The manual premium, which a new risk pays, cannot be used, nor can the "
            "relativities or the premium of a risk with little history."
        )
        remedy = (
            "Add the rating factors that set the risks apart, or give them a log-normal effect: "
            "leave risk= out, write its column as a (1 | group) term, and pass effect=None."
        )
        return [Finding(fact, remedy, unusable=True)]
    if not (share := (spread >= 1).mean()):
        return []
    where = f" in {100 * share:.3g}% of the draws" if share < 1 else ""
    fact = (
        f"shared_shape is 2 or less{where}, so the effect's variance is infinite. premium_sd is "
        f"then inf for {thin_risks}."
    )
    remedy = (
        "Premiums and intervals are unaffected; load and judge totals by quantiles, not by "
        "variances."
    )
    return [Finding(fact, remedy, is_fault=False)]
