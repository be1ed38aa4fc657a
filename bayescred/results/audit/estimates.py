"""Did the estimator converge, and is a parameter at a bound?

What a fit warned of is kept, in files too, as sentences. So it is sorted by its wording.
"""

import re

from bayescred.likelihoods.findings import Finding
from bayescred.results.audit.check import Check
from bayescred.results.fitted import Fitted

_OF_A_BOUND = re.compile(r"\b(zero|bound|boundary|limit|infinite|negative)\b")
# Rows that are no more variable than Poisson counts are sound, and so are their premiums.
_HARMLESS = re.compile(r"(overdispersion|saturated_var) is estimated at zero")
_AT_A_BOUND = (
    "The book cannot place this parameter inside its range. bayescred.fit averages over the "
    "values that it allows; or use more periods, or a simpler model."
)


def _is_of_a_bound(fitted: Fitted, note: str) -> bool:
    return not fitted.facts.sampler and bool(_OF_A_BOUND.search(note))


def convergence(fitted: Fitted) -> Check:
    facts = fitted.facts
    is_fault = bool(facts.sampler) or not facts.converged
    remedy = "Fit again as the finding advises." if is_fault else ""
    notes = [note for note in facts.notes if not _is_of_a_bound(fitted, note)]
    findings = [Finding(note, remedy, is_fault) for note in notes]
    findings += [Finding(note, "", is_fault=False) for note in fitted.rater.cautions]
    faults = sum(own.is_fault for own in findings)
    return Check(faults, "The estimator reported no fault.", findings)


def bounds(fitted: Fitted) -> Check:
    findings = fitted.rater.findings(fitted.structures)
    told = {str(own) for own in findings}
    for note in fitted.facts.notes:
        if _is_of_a_bound(fitted, note) and note not in told:
            harmless = bool(_HARMLESS.match(note))
            remedy = "A model without it gives the same premiums." if harmless else _AT_A_BOUND
            findings.append(Finding(note, remedy, is_fault=not harmless))
    return Check(len(findings), "No parameter is at an end of its range.", findings)
