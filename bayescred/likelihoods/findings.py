"""What a fit's parameters show that its user should know."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from bayescred.data.schema.storable import storable


@storable
@dataclass(frozen=True)
class Note:
    """What a fit warned of. A bound is harmless if a model without the parameter prices alike."""

    kind: Literal["convergence", "bound", "harmless bound", "caution"]
    text: str


class Finding(NamedTuple):
    fact: str
    remedy: str
    is_fault: bool = True  # False for a sound fit that only needs careful reading
    unusable: bool = False  # whether the premiums cannot be charged

    def __str__(self) -> str:
        return f"{self.fact} {self.remedy}"
