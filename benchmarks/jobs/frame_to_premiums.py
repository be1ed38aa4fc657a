"""One timed fit, as a line of JSON. It uses only what every release has, so that `large_books`
can run it against an earlier one."""

import json
import sys
import time
import warnings

import bayescred as bc
from benchmarks.books import MOTOR, ROLES, table_of


def peak_gib() -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20


def timed(name: str, risks: int, factory: str, cold: bool = False) -> dict[str, float]:
    build = getattr(bc, factory)
    if cold:  # only the imports are left out, so the warm-up is a model that compiles nothing
        states = bc.Portfolio(
            bc.datasets.hachemeister(), "severity ~ 1", risk="state", weight="claims"
        )
        warm_up = bc.hachemeister(states)
    else:
        warm_up = build(bc.Portfolio(bc.datasets.motor(300), MOTOR, **ROLES))
    bc.fit(warm_up, seed=0, progressbar=False).premiums()
    data, formula, roles = table_of(name, risks)
    new = data if name == "Belgian" else None
    began = time.perf_counter()
    model = build(bc.Portfolio(data, formula, **roles))
    fit = bc.fit(model, seed=1, progressbar=False)
    fitted = time.perf_counter()
    premiums = fit.premiums(new)
    priced = time.perf_counter()
    found = {"seconds": priced - began, "pricing": priced - fitted, "gib": peak_gib()}
    if name == "Belgian":
        plug_in = bc.classical.empirical_bayes(model)
        began = time.perf_counter()
        plug_in.premiums(new)
        found["plug_in_pricing"] = time.perf_counter() - began
    return found | {"r_hat": fit.diagnostics["r_hat"], "total": premiums.premium.sum()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.BayescredWarning)
    print(json.dumps(timed(*json.loads(sys.argv[1]))))
