"""The models of amounts against their latent forms and glmmTMB, on a simulated motor book.

An effort of 1 is 10,000 policies followed for five years; a lower one takes fewer policies.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd

import bayescred as bc
from benchmarks.books import amounts_book
from benchmarks.common import cores

RISKS = 10_000
LIMIT = 170  # seconds for a peer
TUNE, DRAWS = 150, 200  # of each latent chain; nutpie's defaults would take far longer
GLMMTMB = """
args <- commandArgs(TRUE)
if (!suppressMessages(suppressWarnings(require(glmmTMB)))) quit(status = 3)
data <- read.csv(args[1])
control <- glmmTMBControl(parallel = as.integer(args[2]))
seconds <- system.time(fit <- glmmTMB(y ~ age_band + area + (1 | policy), data, family = tweedie,
                                      dispformula = ~ offset(-log(w)), control = control))
cat(seconds[["elapsed"]], family_params(fit), sqrt(VarCorr(fit)$cond$policy[1]), "\\n")
"""


def _book(family: str, effort: float) -> bc.Portfolio:
    return amounts_book(family, int(RISKS * effort))


def _efficiency(family: str, effort: float) -> pd.DataFrame:
    """The smallest bulk ESS of any parameter. Compiling is not timed, and warm-up is."""
    import arviz as az
    import nutpie

    factory, book = getattr(bc, family), _book(family, effort)
    bc.fit(factory(_book(family, 0.02)), draws=250, seed=0, progressbar=False)
    model = factory(book)
    began = time.perf_counter()
    summary = bc.fit(model, seed=1, progressbar=False).summary()
    ours = summary.ess_bulk.min() / (time.perf_counter() - began)

    names = list(model.likelihood.layout.shown)
    compiled = nutpie.compile_pymc_model(factory(book, latent=True), var_names=names)
    began = time.perf_counter()
    options = {"chains": cores(), "cores": cores(), "progress_bar": False, "save_warmup": False}
    sampler = nutpie.sample(compiled, tune=TUNE, draws=DRAWS, seed=1, blocking=False, **options)
    row = {"Model": family, "Risks": len(book.risks), "Our ESS/s": ours}
    try:
        draws = sampler.wait(timeout=LIMIT).posterior.to_dataset()[names]
    except TimeoutError:  # as if all its draws had come at the limit, and were independent
        sampler.cancel()
        return pd.DataFrame([row | {"Ratio": f"over {ours * LIMIT / (DRAWS * cores()):.0f}"}])
    seconds = time.perf_counter() - began
    theirs = az.summary(draws, round_to="none").ess_bulk.min() / seconds
    return pd.DataFrame([row | {"Latent ESS/s": theirs, "Ratio": ours / theirs}])


def gamma_sampling(effort: float) -> pd.DataFrame:
    return _efficiency("gamma_shared", effort)


def tweedie_sampling(effort: float) -> pd.DataFrame:
    return _efficiency("tweedie_shared", effort)


def against_glmmtmb(effort: float) -> pd.DataFrame:
    """glmmTMB uses Laplace's approximation, which is rough for risks with few claims."""
    book = _book("tweedie_shared", effort)
    bc.classical.empirical_bayes(bc.tweedie_shared(_book("tweedie_shared", 0.02)))
    began = time.perf_counter()
    found = bc.classical.empirical_bayes(bc.tweedie_shared(book)).params
    ours = time.perf_counter() - began
    row = {"Risks": len(book.risks), "Our seconds": ours}
    row |= {"Our power (true 1.5)": found["power"], "Our sigma (true 0.7)": found["shared_sigma"]}
    if not shutil.which("Rscript"):
        return pd.DataFrame([row | {"Ratio": "R is not installed"}])
    with tempfile.TemporaryDirectory() as folder:
        book.data.to_csv(data := Path(folder) / "data.csv", index=False)
        (script := Path(folder) / "fit.R").write_text(GLMMTMB, encoding="utf-8")
        command = ["Rscript", str(script), str(data), str(cores())]
        try:
            run = subprocess.run(command, capture_output=True, text=True, timeout=LIMIT)
        except subprocess.TimeoutExpired:
            return pd.DataFrame([row | {"Ratio": f"over {LIMIT / ours:.0f}"}])
    if run.returncode == 3:
        return pd.DataFrame([row | {"Ratio": "glmmTMB is not installed"}])
    run.check_returncode()
    seconds, power, sigma = map(float, run.stdout.split()[-3:])
    theirs = {"Their seconds": seconds, "Their power": power, "Their sigma": sigma}
    return pd.DataFrame([row | theirs | {"Ratio": seconds / ours}])


TABLES = [gamma_sampling, tweedie_sampling, against_glmmtmb]
