"""Readings of a table that are not the usual ones. A saved fit keeps those that it was made by."""

from dataclasses import dataclass

from bayescred.data.schema.storable import storable


@storable
@dataclass(frozen=True)
class Rules:
    # The formula means what Formulaic makes of it, and may be longer: exp10(x) is x**10, flags add
    # up as "or", age**2 is age, and a row outside a factor's bands has its base level.
    plain_formulaic: bool = False
    # NULL is a label like any other, and 7 is not "7".
    literal_labels: bool = False
    # An amount of 1e-14 is a claim, and not a rounding error.
    literal_amounts: bool = False
    # Whole numbers step by 1, dates fall in calendar years, quarters and so on whatever day a risk
    # renews on, and only rows with the same date are added together.
    fixed_periods: bool = False


USUAL_RULES = Rules()
