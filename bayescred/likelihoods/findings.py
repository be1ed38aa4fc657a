"""What a fit's parameters show that its user should know."""

from typing import NamedTuple


class Finding(NamedTuple):
    fact: str
    remedy: str
    is_fault: bool = True  # False for a sound fit that only needs careful reading
    unusable: bool = False  # whether the premiums cannot be charged

    def __str__(self) -> str:
        return f"{self.fact} {self.remedy}"
