"""The features that a fit can combine, and a small simulated book for each combination.

A new feature is one more entry in FEATURES. Every pair of values then meets in some crossing,
apart from the shapes, which are too slow for that.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayescred as bc
from support.books import eb, fit


class Family(NamedTuple):
    factory: str
    options: dict
    kind: str = "counts"  # or "costs", "losses" or "normal"


FAMILIES = {
    "poisson": Family("poisson_shared", {}),
    "glm": Family("nb_shared", {"effect": None}),
    "nb": Family("nb_shared", {}),
    "saturated": Family("nb_saturated", {}),
    "heavy": Family("poisson_shared", {"effect": "inverse_gamma"}),
    "drift": Family("poisson_shared", {"drift": True}),
    "tomberlin": Family("tomberlin", {"cell": "cell"}),
    "gamma": Family("gamma_shared", {}, "costs"),
    "tweedie": Family("tweedie_shared", {}, "losses"),
    "hachemeister": Family("hachemeister", {"random": "Intercept"}, "normal"),
}
GROUPS = {"ungrouped": "", "zones": " + (1 | zone)", "crossed": " + (1 | zone) + (1 | broker)"}
SHAPES = {
    "curve": " + s(age)",
    "monotone": " + s(age, monotone='increasing')",
    "interaction": " + s(age) + ti(age, use)",
}
FEATURES = {
    "family": list(FAMILIES),
    "method": ["eb", "bayes", "buhlmann"],
    "groups": list(GROUPS),
    "calendar": [None, "independent", "random_walk"],
    "manual_rate": [None, "tariff"],
    "multiplicity": [None, "copies"],
    "shape": [None, *SHAPES],
}


class Crossing(NamedTuple):
    family: str
    method: str
    groups: str
    calendar: str | None
    manual_rate: str | None
    multiplicity: str | None
    shape: str | None = None

    def __str__(self):
        return "-".join(filter(None, self))

    @property
    def kind(self):
        return FAMILIES[self.family].kind

    @property
    def refusal(self):
        """The words by which this combination is refused, if it is."""
        grouped = self.groups != "ungrouped"
        if self.family == "hachemeister":
            if self.calendar:
                return "calendar"
            if grouped or self.manual_rate or self.shape:
                return r"group|manual_rate|s\(age\)"
        if self.method == "buhlmann" and self.family in ("tomberlin", "hachemeister"):
            return "buhlmann"
        if self.method == "buhlmann" and (grouped or self.calendar or self.shape):
            return "group|calendar"
        return None

    @property
    def cost(self):
        """Roughly, in seconds for each fit."""
        has_levels = self.groups != "ungrouped" or self.calendar
        slow_family = self.family in ("saturated", "tomberlin") and has_levels
        return (3 if self.method == "bayes" else 1) * (5 if slow_family else 1)

    @property
    def formula(self):
        return "y ~ x + use" + GROUPS[self.groups] + SHAPES.get(self.shape, "")

    @property
    def roles(self):
        volume = "exposure" if self.kind == "counts" else "weight"
        optional = {"manual_rate": self.manual_rate, "multiplicity": self.multiplicity}
        given = {role: column for role, column in optional.items() if column}
        return {"risk": "policy", "period": "year", volume: "size", **given}

    @property
    def options(self):
        calendar = {"calendar": self.calendar} if self.calendar else {}
        return FAMILIES[self.family].options | calendar

    def fitted(self, data, draws=250):
        book = bc.Portfolio(data, self.formula, **self.roles)
        model = getattr(bc, FAMILIES[self.family].factory)(book, **self.options)
        if self.method == "bayes":
            return fit(model, draws=draws)
        return eb(model) if self.method == "eb" else bc.classical.buhlmann(model)

    def simulated(self, seed, risks=90, periods=4):
        """A book that this crossing's model could have made, but for the law of its effect."""
        rng = np.random.default_rng(seed)
        policies = pd.DataFrame(
            {
                "policy": np.arange(risks),
                "use": rng.choice(["farm", "home", "work"], risks),
                "zone": rng.integers(0, 15, risks),
                "broker": rng.integers(0, 6, risks),
                "cell": rng.integers(0, 8, risks),
                "copies": rng.choice([1, 1, 1, 2, 3], risks) if self.multiplicity else 1,
                "theta": rng.gamma(4, 1 / 4, risks),
            }
        )
        data = policies.merge(pd.DataFrame({"year": 2020 + np.arange(periods)}), how="cross")
        rows = len(data)
        data["x"] = rng.integers(-8, 9, rows) / 8
        data["size"] = rng.integers(2, 9, rows) / (4 if self.kind == "counts" else 1)
        data["tariff"] = rng.integers(2, 7, rows) / 4
        log_mean = 0.3 * data.x + 0.2 * (data.use == "work")
        if self.shape:
            data["age"] = rng.integers(20, 32, risks)[data.policy] + data.year - 2020
            log_mean += 0.4 * np.tanh((data.age - 27) / 3) * np.where(data.use == "home", 2, 1)
        for column, sigma in self._sigmas().items():
            codes, levels = pd.factorize(data[column])
            log_mean += rng.normal(0, sigma, len(levels))[codes]
        mean = np.exp(log_mean) * data.pop("theta") * (data.tariff if self.manual_rate else 1)
        return data.assign(y=self._responses(mean.to_numpy(), data["size"].to_numpy(), rng))

    def _sigmas(self):
        sigmas = {column: 0.35 for column in ("zone", "broker") if column in self.formula}
        sigmas |= {"cell": 0.35} if self.family == "tomberlin" else {}
        return sigmas | ({"year": 0.1} if self.calendar else {})

    def _responses(self, mean, size, rng):
        if self.kind == "costs":
            return rng.gamma(size, 1000 * mean / size)
        if self.kind == "losses":
            return rng.gamma(2 * rng.poisson(0.4 * size * np.sqrt(mean)), np.sqrt(mean) / size) * 99
        if self.kind == "normal":
            return rng.normal(1000 + 100 * mean, 100 / np.sqrt(size))
        if self.family in ("glm", "nb", "saturated", "drift"):
            mean = mean * rng.gamma(4, 1 / 4, len(mean))
        return rng.poisson(mean * size)


def _pairs(crossing):
    return set(itertools.combinations(enumerate(crossing), 2))


def covering(crossings):
    """A few cheap ones, picked greedily, among which every pair of values occurs."""
    pairs = {crossing: _pairs(crossing) for crossing in crossings}
    left, chosen = set().union(*pairs.values()), []
    while left:
        chosen.append(max(pairs, key=lambda crossing: len(pairs[crossing] & left) / crossing.cost))
        left -= pairs[chosen[-1]]
    return chosen


EVERY = [Crossing(*values) for values in itertools.product(*FEATURES.values())]
WORKING = covering(crossing for crossing in EVERY if not (crossing.refusal or crossing.shape))
# Every shape with every family would double the time. These give each shape both methods, and meet
# every kind of response, calendar and role.
WORKING += [
    Crossing("poisson", "bayes", "ungrouped", None, "tariff", None, "curve"),
    Crossing("tweedie", "eb", "ungrouped", "independent", None, "copies", "curve"),
    Crossing("glm", "bayes", "ungrouped", None, None, None, "monotone"),
    Crossing("gamma", "eb", "zones", None, "tariff", None, "monotone"),
    Crossing("gamma", "bayes", "ungrouped", None, None, None, "interaction"),
    Crossing("nb", "eb", "zones", "random_walk", None, "copies", "interaction"),
]
REFUSED = [
    crossing
    for crossing in EVERY
    if crossing.refusal and crossing.method != "bayes" and not crossing.multiplicity
]
