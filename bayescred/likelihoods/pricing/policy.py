"""How many draws a fit's premiums average over.

The policy is decided once, from the book alone. So a risk's premium does not depend on what is
priced with it, and a file that stores these plain fields prices alike without the book's rows.
"""

from dataclasses import dataclass

from bayescred.data.schema.storable import storable


@storable
@dataclass(frozen=True)
class PricingPolicy:
    most_draws: int  # premiums average over every draw if there are no more than this
    subset: int  # the draws that stand in for more than that, and from which intervals are found
    # The subset is used as it is: it is not matched to every draw, no few points replace it, and no
    # row goes back to every draw. The oldest saved fits were priced so.
    plain_subset: bool = False

    @classmethod
    def within(cls, budget: float, work: float, subset: int) -> "PricingPolicy":
        """`work` is the cost of one draw over the book, and `budget` what all of them may cost."""
        return cls(max(subset, int(budget / work)), subset)

    def affords(self, draws: int) -> bool:
        return draws <= self.most_draws
