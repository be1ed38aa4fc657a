"""One line of the audit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayescred.likelihoods.findings import Finding

type Verdict = Literal["passed", "noted", "failed", "not tested"]


@dataclass(frozen=True)
class Check:
    figure: float
    reading: str  # what the figure says, when nothing was found
    findings: Sequence[Finding] = ()
    tested: bool = True

    @classmethod
    def not_tested(cls, reason: str) -> "Check":
        return cls(np.nan, reason, tested=False)

    @property
    def verdict(self) -> Verdict:
        if self.findings:
            return "failed" if any(own.is_fault for own in self.findings) else "noted"
        return "passed" if self.tested else "not tested"

    @property
    def row(self) -> dict[str, float | str]:
        return {
            "figure": float(self.figure),
            "verdict": self.verdict,
            "finding": " ".join(own.fact for own in self.findings) or self.reading,
            "remedy": " ".join(dict.fromkeys(own.remedy for own in self.findings)),
        }
