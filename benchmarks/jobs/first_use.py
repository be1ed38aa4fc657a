"""The waits of a new process, as a line of JSON."""

import json
import sys
import time

marks = {"start": time.perf_counter()}

import bayescred as bc  # noqa: E402

marks["import bayescred"] = time.perf_counter()
averages = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ 1", risk="state", weight="claims")
bc.classical.buhlmann_straub(averages).premiums()
assert "pymc" not in sys.modules
marks["Bühlmann-Straub premiums, with their imports and without PyMC"] = time.perf_counter()
bc.fit(bc.hachemeister(averages), seed=1, progressbar=False).premiums()
marks["Full Bayes `hachemeister` premiums, with PyMC's import"] = time.perf_counter()
book = bc.Portfolio(
    bc.datasets.motor(500), "claims ~ area", risk="policy", period="year", exposure="exposure"
)
bc.classical.nb_score_test(book)
marks["`nb_score_test`, 500 risks"] = time.perf_counter()
for factory, label in [
    (bc.poisson_shared, "First `poisson_shared`"),
    (bc.nb_shared, "First `nb_shared`"),
    (bc.nb_shared, "Second `nb_shared`"),
]:
    bc.fit(factory(book), seed=1, progressbar=False).premiums()
    marks[f"{label} fit and premiums, 500 risks"] = time.perf_counter()
names, times = list(marks), list(marks.values())
print(json.dumps({name: end - start for name, start, end in zip(names[1:], times, times[1:])}))
