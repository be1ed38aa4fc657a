"""How often `screen` rejects a term that has no effect, on simulated books."""

import numpy as np
import pandas as pd

import bayescred as bc
from bayescred.likelihoods.screening.candidates import Candidates
from bayescred.likelihoods.screening.scores import Screen
from bayescred.numerics.variance_test import p_value
from benchmarks.common import study

RISKS, YEARS = 1500, 3
BOOKS = [
    "Poisson, one period",
    "Poisson, risk effect",
    "Negative binomial, risk effect",
    "Overdispersed with a risk effect, fitted as plain Poisson",
    "Gamma, risk effect",
    "Tweedie, risk effect",
]
TERMS = {
    "s(km)": "Curve, varying within risks",
    "s(value)": "Curve, constant within risks and skewed",
    "(1 | zone)": "12 levels, constant within risks",
    "(1 | broker)": "250 thin levels, constant within risks",
    "(1 | age)": "Own effects around a fitted curve",
    "ti(age, km)": "Interaction of numbers",
    "ti(age, zone)": "Interaction, constant within risks",
}


def _rows(rng: np.random.Generator, years: int) -> pd.DataFrame:
    risks = RISKS * YEARS // years
    age = rng.integers(18, 70, risks)
    policies = {
        "policy": np.arange(risks),
        "age": age,
        "value": rng.lognormal(0.02 * age, 0.7),  # it goes with a fitted column
        "zone": rng.choice(list("abcdefghijkl"), risks),
        "broker": rng.integers(250, size=risks).astype(str),
        "theta": rng.gamma(2, 0.5, risks) if years > 1 else 1,
    }
    rows = pd.DataFrame(policies).merge(pd.DataFrame({"year": range(years)}), how="cross")
    return rows.assign(km=rng.uniform(size=len(rows)), size=rng.uniform(0.5, 1.5, len(rows)))


def _p_values(seed: int, book: str) -> list[dict[str, object]]:
    rng = np.random.default_rng(seed)
    rows = _rows(rng, 1 if "one period" in book else YEARS)
    mean = 0.25 * rows.pop("theta") * np.exp(((rows.age - 50) / 35) ** 2)
    size, roles = rows["size"], {"risk": "policy", "period": "year"}
    if book.startswith(("Gamma", "Tweedie")):
        shape = size if book.startswith("Gamma") else rng.poisson(size * np.sqrt(mean))
        y = rng.gamma(shape, (mean if book.startswith("Gamma") else np.sqrt(mean)) / size)
        amounts = bc.Portfolio(rows.assign(y=y), "y ~ s(age)", weight="size", **roles)
        model = (
            bc.gamma_shared(amounts)
            if book.startswith("Gamma")
            else bc.tweedie_shared(amounts, 1.5)
        )
    else:
        noise = 1 if book.startswith("Poisson") else rng.gamma(2, 0.5, len(rows))
        y = rng.poisson(mean * size * noise)
        counts = bc.Portfolio(rows.assign(y=y), "y ~ s(age)", exposure="size", **roles)
        effect = "gamma" if book == "Poisson, risk effect" else None
        model = (
            bc.nb_shared(counts) if book.startswith("Neg") else bc.poisson_shared(counts, effect)
        )
    # As `screen` does, without the pairs that are not counted here.
    rater, columns = model.likelihood, ["km", "value", "zone", "broker", "age"]
    screen = Screen(rater, rater.estimate().structures.mean(axis=0))
    offers = Candidates(rater.experience, rater.setting)
    return [
        {
            "Book": book,
            "Term": TERMS[own.text],
            "p": p_value(screen.scored(*own.made()).components()),
        }
        for own in (*offers.singles(columns), *offers.pairs(columns))
        if own.text in TERMS
    ]


def false_rejections(effort: float) -> pd.DataFrame:
    """The percentage of books in which the p-value is below 5%."""
    found = study(_p_values, [(book,) for book in BOOKS], 400 * effort)
    rates = (100 * (found.p < 0.05)).groupby([found.Term, found.Book], sort=False).mean().unstack()
    rates["All books"] = rates.mean(axis=1)
    rates.loc["All terms"] = rates.mean()
    return rates.round(1).reset_index()


TABLES = [false_rejections]
