"""Did the estimator converge, and is a parameter at a bound?"""

from bayescred.likelihoods.findings import Finding
from bayescred.results.audit.check import Check
from bayescred.results.fitted import Fitted

_AT_A_BOUND = (
    "The book cannot place this parameter inside its range. bayescred.fit averages over the "
    "values that it allows; or use more periods, or a simpler model."
)


def convergence(fitted: Fitted) -> Check:
    findings = []
    for note in fitted.facts.notes:
        if note.kind == "convergence":
            findings.append(Finding(note.text, "Fit again as the finding advises."))
        elif note.kind == "caution":
            findings.append(Finding(note.text, "", is_fault=False))
    findings += [Finding(note, "", is_fault=False) for note in fitted.rater.cautions]
    faults = sum(own.is_fault for own in findings)
    return Check(faults, "The estimator reported no fault.", findings)


def bounds(fitted: Fitted) -> Check:
    findings = fitted.rater.findings(fitted.structures)
    told = {str(own) for own in findings}
    for note in fitted.facts.notes:
        if note.kind in ("bound", "harmless bound") and note.text not in told:
            harmless = note.kind == "harmless bound"
            remedy = "A model without it gives the same premiums." if harmless else _AT_A_BOUND
            findings.append(Finding(note.text, remedy, is_fault=not harmless))
    return Check(len(findings), "No parameter is at an end of its range.", findings)
