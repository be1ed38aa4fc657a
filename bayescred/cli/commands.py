"""What each command does."""

import inspect
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc
from bayescred.cli import inputs
from bayescred.cli.explain import explain as explain
from bayescred.data import checks, writing
from bayescred.data.book import ROLES
from bayescred.data.labels import match_labels
from bayescred.data.portfolio import book_of, experience_of
from bayescred.errors import warn
from bayescred.results.core import fitted_of
from bayescred.results.files import destination, record, storage
from bayescred.results.result import Result

_MODEL_OPTIONS = [
    "effect",
    "drift",
    "calendar",
    "power",
    "cell",
    "individual",
    "random",
    "covariance",
    "errors",
    "latent",
]
_SAMPLER_OPTIONS = ["draws", "chains", "sampler"]


def _given(args: Namespace, names: list[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _refuse(given: Any, reason: str) -> None:
    if given:
        raise ValueError(f"{', '.join('--' + name.replace('_', '-') for name in given)}: {reason}")


def _say(args: Namespace, text: object) -> None:
    if not args.quiet:
        print(text, file=sys.stderr)


def _check_paths(args: Namespace) -> None:
    """Before the fit, so that a slip costs no wait and no file."""
    read = filter(None, (args.file, args.renewals, args.history, args.load, args.claims))
    taken = {Path(path).expanduser().resolve() for path in read}
    for name, path in _given(args, ["out", "save", "report"]).items():
        target = destination.writable(path)
        _refuse(
            [name] * (target in taken),
            f"{path} is already an input or an output. Choose another name.",
        )
        taken.add(target)
    _refuse(["no_data"] * (args.no_data and not args.save), "only with --save FILE.")
    if args.save:
        storage.check_name(args.save)
    if args.report:
        destination.check_report_name(args.report)
    if args.out and Path(args.out).suffix.lower() not in writing.SUFFIXES:
        _refuse(["out"], f"the name must end in {', '.join(writing.SUFFIXES)}.")
    for path in filter(None, (args.renewals, args.history)):
        if not Path(path).expanduser().is_file():
            raise FileNotFoundError(f"There is no file {path}.")


def _fit(args: Namespace) -> Result:
    book, method = inputs.book(args), args.method or "bayes"
    name = args.model or ("hachemeister" if book.weight else "nb-shared")
    if args.save:
        record.refuse_unsafe_formula(book_of(book))
    _say(args, f"Read {book!r}")
    options, sampling = _given(args, _MODEL_OPTIONS), _given(args, _SAMPLER_OPTIONS)
    _refuse(sampling if method != "bayes" else (), "only for --method bayes.")
    if (name, method) == ("hachemeister", "buhlmann"):
        _refuse(options, "not for --method buhlmann. Use --method eb.")
        plain = book.terms == ["Intercept"]
        return (
            bc.classical.buhlmann_straub(book)
            if plain
            else bc.classical.regression_credibility(book)
        )
    factory = getattr(bc, name.replace("-", "_"))
    _refuse(
        [o for o in options if o not in inspect.signature(factory).parameters],
        f"not for --model {name}.",
    )
    if name == "tomberlin":
        _refuse(["cell"] * (not args.cell), "needed by --model tomberlin.")
        _refuse(["method"] * (method == "buhlmann"), "tomberlin takes bayes or eb.")
    if "effect" in options:
        options["effect"] = None if args.effect == "none" else args.effect.replace("-", "_")
    if "calendar" in options:
        options["calendar"] = args.calendar.replace("-", "_")
    model = factory(book, **options)
    _say(args, "Fitting. The first run on a machine may also compile the kernels, once.")
    if method == "bayes":
        return bc.fit(
            model, seed=args.seed, progressbar=not args.quiet and sys.stderr.isatty(), **sampling
        )
    return bc.classical.empirical_bayes(model) if method == "eb" else bc.classical.buhlmann(model)


def _load(args: Namespace) -> Result:
    fitting = ["formula", *ROLES, "model", "method", "seed", *_MODEL_OPTIONS, *_SAMPLER_OPTIONS]
    _refuse(
        _given(args, fitting + inputs.BOOK_OPTIONS),
        "the saved fit already settles this; leave it out with --load.",
    )
    _refuse(
        ["renewals"] * bool(args.file and args.renewals),
        "with --load, FILE is already the rows to price.",
    )
    result = bc.load(args.load)
    if not isinstance(result, Result):
        raise ValueError("--load: this file holds a test, not a fit.")
    for note in result.notes:
        warn(f"When it was fitted: {note}", bc.BayescredWarning)
    return result


def _premium_table(
    result: Result, new: pd.DataFrame | None, history: Any, prob: float
) -> pd.DataFrame:
    table, book = result.premiums(new, history=history, prob=prob), result.book
    if new is not None:
        labels = new[[c for c in (book.risk, book.period) if c in new]]
        labels = labels if book.risk in new else new.assign(row=new.index)[["row", *new.columns]]
    elif book.risk:
        labels = table.index.to_frame()
        text = table.index.astype(str)
        if text.str.fullmatch(r"[0-9]+").all():  # 2 before 10
            order = np.lexsort((text, text.str.len()))
            labels, table = labels.iloc[order], table.iloc[order]
    else:
        shown = dict.fromkeys(
            [*book_of(book).formula.variables, *fitted_of(result).experience.pooling_columns]
        )
        labels = result.next_period().assign(row=table.index.to_flat_index())[["row", *shown]]
    labels = labels.rename(columns={c: f"{c}_input" for c in table.columns})
    return pd.concat([labels.reset_index(drop=True), table.reset_index(drop=True)], axis=1)


def price(args: Namespace) -> None:
    checks.probability("--prob", args.prob)
    _check_paths(args)
    result = _load(args) if args.load else _fit(args)
    _say(args, result)
    new, history = inputs.new_and_past(args, result, args.file if args.load else None)
    table = _premium_table(result, new, history, args.prob)
    if new is not None and (risk := result.book.risk) and fitted_of(result).experience.has_book:
        unseen = (match_labels(pd.Index(new[risk]), result.book.risks) < 0).sum()
        _say(
            args, f"{unseen:,} of the {len(new):,} rows to price are risks that the fit never saw."
        )
    elif new is not None and risk and risk not in new:
        _say(args, f"The file has no column {risk!r}, so every row is priced as new business.")
    with ExitStack() as outputs:  # none takes its name until all are written
        if args.out:
            writing.write_table(table, outputs.enter_context(destination.atomic(args.out)))
        if args.save:
            result.save(outputs.enter_context(destination.atomic(args.save)), not args.no_data)
        if args.report:
            _say(args, "Writing the report.")
            bc.report(result, outputs.enter_context(destination.atomic(args.report)))
    if args.out:
        _say(args, f"Wrote {len(table):,} premiums to {args.out}.")
    else:
        sys.stdout.write(writing.to_text(table))


def test(args: Namespace) -> None:
    book = inputs.book(args)
    _say(args, f"Read {book!r}")
    options = {"bootstrap": args.bootstrap, "seed": args.seed}
    pinquet = bc.classical.pinquet_test(book, **options)
    print(pinquet, end="\n\n")
    if np.bincount(experience_of(book, True).rows.risk).max() < 2:
        print(
            "The NB score test needs several periods per risk, and this book has one: see --risk."
        )
    else:
        print(bc.classical.nb_score_test(book, **options))


def demo(args: Namespace) -> None:
    if args.report:
        destination.writable(args.report)
        destination.check_report_name(args.report)
    _say(args, "Fitting Hachemeister's (1975) bodily-injury claims: 5 states, 12 quarters.")
    roles = {"risk": "state", "period": "quarter", "weight": "claims"}
    book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **roles)
    fit = bc.fit(bc.hachemeister(book), seed=1, progressbar=not args.quiet and sys.stderr.isatty())
    print(fit, "\nAverage claim in quarter 13, with 90% intervals", sep="\n")
    print(fit.premiums().round(2).to_string())
    if args.report:
        bc.report(fit, args.report)
