"""`bayescred explain`: one policy's worksheet, from a saved fit."""

from argparse import Namespace
from pathlib import Path

import bayescred as bc
from bayescred.cli import inputs
from bayescred.errors import warn
from bayescred.reporting.page import web_page
from bayescred.results.files import destination
from bayescred.results.result import Result

_PAGES, _TEXT = (".html", ".htm"), ".txt"


def _check_out(args: Namespace) -> None:
    read = filter(None, (args.fit, args.renewals, args.history))
    if destination.writable(args.out) in {Path(path).expanduser().resolve() for path in read}:
        raise ValueError(f"--out: {args.out} is already an input. Choose another name.")
    if Path(args.out).suffix.lower() not in (*_PAGES, _TEXT):
        raise ValueError("--out: the name must end in .html or .txt.")


def explain(args: Namespace) -> None:
    if args.out:
        _check_out(args)
    result = bc.load(args.fit)
    if not isinstance(result, Result):
        raise ValueError(f"{args.fit} holds a test, not a fit.")
    for note in result.notes:
        warn(f"When it was fitted: {note}", bc.BayescredWarning)
    new, history = inputs.new_and_past(args, result)
    sheet = result.explain(args.policy, new, history=history)
    if not args.out:
        print(sheet)
        return
    text = f"{sheet}\n"
    if Path(args.out).suffix.lower() in _PAGES:
        text = web_page("Premium worksheet", sheet.to_html())
    with destination.atomic(args.out) as temporary:
        temporary.write_text(text, encoding="utf-8")
