"""The report's standing text: equations, the meaning of its columns, and its limits."""

from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.results.fitted import Fitted

COLUMNS = {
    "manual": "The premium of a risk with the same rating factors and no past.",
    "credibility": "Z, from 0 to 1: how much of the estimate comes from its own experience.",
    "relativity": "For a risk, its premium over the manual one. For a level, its factor.",
    "difference": "In an additive model, what a level adds to the base rate.",
    "premium": "The expected value for the period, given the rating factors and the risk's past.",
    "premium_sd": "The uncertainty of that expected value, as a standard deviation.",
    "lower, upper": "A 90% interval for the true mean. One period's claims vary far more.",
    "periods": "How many periods the risk has been in the book.",
    "exposure": "The total exposure; for averages, the total weight.",
    "actual": "The claims that happened; for averages, the averages times their weights.",
    "expected": "The same total at the manual rate; for a group or period, without its effect.",
    "ratio": "Actual over expected.",
    "weight, effect": "A period's share of Z, and that weight times (ratio − 1).",
    "observed_change": "A level's actual total over its total at the present tariff, less 1.",
    "indicated_change": "The same for its manual premiums: the change that the model supports.",
    "std_error": "How far chance moves the figure beside it, as a standard deviation.",
    "deviance": "A forecast's error, on the scale that suits the model. Lower is better.",
    "log_score": "The mean log probability given to what happened. Higher is better.",
    "coverage": "The share of held-out rows inside their 90% predictive intervals.",
    "lift": "Actual over manual in the fifth rated worst, divided by that in the fifth rated best.",
    "gini": "How well relativities rank the held-out claims; 0 is no better than the manual.",
    "r_hat, ess": "Sampler checks: r_hat should be under 1.01, and the effective draws over 400.",
}
TERMS = (
    "Each term is believed as far as the book supports it. Its spread is the standard deviation of "
    "its log effect over the exposure, and its scale the one that the model expects of it. Its edf "
    "is its effective number of parameters, and lost is the log evidence that would go without it."
)


def equation(fitted: Fitted) -> list[str]:
    rater = fitted.rater
    if rater.equation:
        return rater.equation
    manual = "exp(rating factors × beta)" if rater.multiplicative else "rating factors × beta"
    if "beta" not in rater.layout.shown:
        manual = "the whole book's rate"
    lines = [f"manual = {'exposure × ' * rater.experience.counts}{manual}"]
    if not rater.credits_risks and not rater.experience.cell_columns:
        return [*lines, "premium = manual"]
    if rater.credits_risks and (rater.experience.groups or rater.experience.cell_columns):
        lines[0] += ", moved towards the experience of the risk's group or cell"
    return [*lines, "premium ≈ manual × (Z × actual / expected + 1 − Z)"]


def limits(fitted: Fitted) -> list[str]:
    rater, experience = fitted.rater, fitted.experience
    predictor = rater.predictor if isinstance(rater, LogLinkBase) else None
    out = [
        "Premiums are expected values. They hold no expenses, profit, reinsurance or risk loading.",
        "Claims are taken as complete. If recent periods are not fully reported, premiums are low.",
        "Risks that left are assumed to have left for reasons that the model has allowed for.",
    ]
    if experience.counts:
        out.append("Only the number of claims is rated: a small claim counts as much as a large.")
    else:
        out.append("A few large losses can drive an average. They count in full unless capped.")
    if predictor and predictor.periods:
        out.append("The calendar effect widens intervals, but cannot foresee a break in the level.")
    else:
        out.append(
            "Apart from any trend in the formula, the next period is assumed to be like the past. "
            "A shock to the whole book, from weather, inflation or law, is in no interval."
        )
    if rater.credits_risks and not (isinstance(rater, LogLinkBase) and rater.family.dated):
        out.append(
            "A risk's own character is assumed not to change, so old experience never fades."
        )
    if not fitted.facts.sampler:
        out.append(
            "Premium intervals treat the estimated variances as known, so on a small book they "
            "are too narrow."
        )
    if experience.design.variables:
        out.append("Rates beyond the book's range of a rating factor are extrapolations.")
    if experience.book.formula.calls:
        out.append(
            "Curves and interactions price a value beyond the book's range at its nearest end."
        )
    return out
