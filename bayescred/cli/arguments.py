"""The command line's options."""

import argparse
import sys
from collections.abc import Iterator
from importlib import import_module

from bayescred._version import __version__

MODELS = ["poisson-shared", "nb-shared", "nb-saturated", "tomberlin", "hachemeister"]
MODELS += ["gamma-shared", "tweedie-shared"]


class _Laws:
    """The choices of --effect. The registry imports SciPy, so it is loaded only to check a choice,
    and not for --help, which also goes through them."""

    _REGISTRY = "bayescred.likelihoods.families.effects"

    def __contains__(self, name: object) -> bool:
        import_module(self._REGISTRY)
        return name in list(self)

    def __iter__(self) -> Iterator[str]:
        laws = getattr(sys.modules.get(self._REGISTRY), "LAWS", ())
        return iter([*(name.replace("_", "-") for name in laws), "none"])


def _period_options(command: argparse.ArgumentParser) -> None:
    periods = command.add_argument_group("periods", "Needed only where the book leaves a doubt.")
    periods.add_argument(
        "--period-length",
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="LENGTH",
        help='such as year or "2 months"; or the step between whole numbers',
    )
    periods.add_argument("--period-start", metavar="DAY", help="such as 04-01, or anniversary")
    periods.add_argument("--period-dates", choices=["start", "end"], help="which day dates a row")
    periods.add_argument("--period-format", metavar="CODE", help="such as yyyymm, or number")
    periods.add_argument(
        "--cover-end", metavar="COLUMN", help="dates that show which of a risk's rows is the latest"
    )
    periods.add_argument(
        "--exposure-unit", choices=["years", "months", "days"], help="for the report's tables"
    )
    periods.add_argument(
        "--repeated-rows",
        choices=["separate"],
        help="identical rows with claims are separate covers",
    )


def _claims_options(command: argparse.ArgumentParser) -> None:
    join = command.add_argument_group(
        "a claims listing",
        "FILE then lists the policies, and gains the columns claims, loss, excess, severity and, "
        "from --start and --end, exposure.",
    )
    join.add_argument("--claims", metavar="FILE", help="the listing, with a row for each claim")
    join.add_argument("--claims-sheet", metavar="SHEET", help="its worksheet")
    join.add_argument(
        "--on",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="what identifies a policy; default: --risk. policy=No if the listing calls it No",
    )
    for name, text in {
        "amount": "each claim's cost",
        "claim-date": "each claim's accident date",
        "claim-id": "each claim's number, if the rows are payments",
        "start": "the first day of cover",
        "end": "the end of cover",
    }.items():
        join.add_argument(f"--{name}", metavar="COLUMN", help=text)
    join.add_argument("--cap", type=float, metavar="AMOUNT", help="the most a claim adds to loss")
    join.add_argument(
        "--prorate",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="amounts to share by days when cover is cut",
    )
    join.add_argument("--since", metavar="DATE", help="the first day that the listing covers")
    join.add_argument("--valuation", metavar="DATE", help="the last day of experience")
    join.add_argument(
        "--end-inclusive",
        action=argparse.BooleanOptionalAction,
        help="whether the end date is a day of cover",
    )
    join.add_argument("--orphans", choices=["drop"], help="for claims that match no policy")
    join.add_argument("--after-valuation", choices=["drop"], help="for claims after that day")
    join.add_argument("--overlaps", choices=["latest", "keep"], help="for covers that share days")
    join.add_argument("--nil", choices=["keep", "drop"], help="for claims that cost nothing")
    join.add_argument(
        "--negative", choices=["keep", "zero", "net", "drop"], help="for negative amounts"
    )


def _book_options(command: argparse.ArgumentParser) -> None:
    book = command.add_argument_group("the book", "Each option but --formula names a column.")
    book.add_argument("--formula", help='such as "claims ~ age_band + area"')
    for name, text in {
        "risk": "what is rated on its own experience, such as the policy; always read as text",
        "period": "whole numbers, dates, quarters or fiscal years",
        "exposure": "time on risk, for claim counts",
        "weight": "the volume behind an average",
        "manual-rate": "your own expected claims per unit of exposure, or expected average",
        "multiplicity": "how many identical risks a history stands for",
    }.items():
        book.add_argument(f"--{name}", metavar="COLUMN", help=text)
    _period_options(command)
    _claims_options(command)
    _reading_options(command)


def _reading_options(command: argparse.ArgumentParser) -> None:
    files = command.add_argument_group("reading files", "Needed only when a message asks for one.")
    files.add_argument("--decimal", metavar="MARK", help="the decimal mark")
    files.add_argument("--thousands", metavar="MARK", help="the thousands separator")
    files.add_argument(
        "--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February"
    )
    files.add_argument(
        "--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is 2 January"
    )
    files.add_argument("--encoding", help="such as cp1250")
    files.add_argument("--separator", metavar="MARK", help="what separates the columns")
    files.add_argument("--header-row", type=int, metavar="N", help="the header's line, from 1")
    files.add_argument(
        "--sheet", help="the worksheet's name, or its place from 1; or a file in a zip file"
    )
    files.add_argument(
        "--levels", choices=["merge", "keep"], help="for levels that differ only in case or spaces"
    )
    files.add_argument(
        "--totals", choices=["drop", "keep"], help="for a row that looks like a total"
    )
    files.add_argument(
        "--na",
        nargs="+",
        action="extend",
        default=[],
        metavar="MARK",
        help="more marks of a missing value",
    )
    files.add_argument("--dash", choices=["zero", "missing"], help="what a dash among numbers is")
    files.add_argument("--notes", choices=["drop", "keep"], help="for text under the table")
    files.add_argument(
        "--units-row",
        action=argparse.BooleanOptionalAction,
        help="whether the row under the header holds units",
    )
    files.add_argument(
        "--row-names",
        action=argparse.BooleanOptionalAction,
        help="whether rows start with a name that has no header, as R writes them",
    )
    files.add_argument(
        "--size-limit",
        type=float,
        metavar="BYTES",
        help="the most a file may expand to; default 1 GiB",
    )
    files.add_argument(
        "--text",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="columns to keep as text",
    )


def _sheet_options(command: "argparse._ActionsContainer") -> None:
    for name in ("renewals", "history"):
        command.add_argument(f"--{name}-sheet", metavar="SHEET", help=f"the worksheet of --{name}")


def _price_options(price: argparse.ArgumentParser) -> None:
    price.add_argument(
        "file", nargs="?", metavar="FILE", help="the book; with --load, the rows to price"
    )
    _book_options(price)
    model = price.add_argument_group("the model")
    model.add_argument(
        "--model", choices=MODELS, help="default: nb-shared, or hachemeister with --weight"
    )
    model.add_argument(
        "--effect",
        choices=_Laws(),
        metavar="LAW",
        help="the shared effect's law, such as gamma, lognormal or inverse-gamma; or none",
    )
    model.add_argument(
        "--drift", action="store_const", const=True, help="poisson-shared: let old claims fade"
    )
    model.add_argument(
        "--calendar",
        choices=["independent", "random-walk"],
        help="an effect that all risks share in a period",
    )
    model.add_argument(
        "--power", type=float, metavar="P", help="tweedie-shared: between 1 and 2; default: fitted"
    )
    model.add_argument(
        "--cell",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="tomberlin: the columns that form cells",
    )
    model.add_argument(
        "--individual",
        action=argparse.BooleanOptionalAction,
        help="tomberlin: Model III (default) or II",
    )
    model.add_argument(
        "--random",
        nargs="+",
        action="extend",
        metavar="TERM",
        help="hachemeister: the terms that vary by risk",
    )
    model.add_argument("--covariance", choices=["full", "diagonal"], help="hachemeister")
    model.add_argument("--errors", choices=["independent", "ma1"], help="hachemeister")
    model.add_argument(
        "--latent", action="store_const", const=True, help="sample the effects; far slower"
    )
    method = price.add_argument_group("the method")
    method.add_argument(
        "--method",
        choices=["bayes", "eb", "buhlmann"],
        help="full Bayes (default), empirical Bayes or linear",
    )
    method.add_argument(
        "--seed", type=int, metavar="N", help="the same seed gives the same premiums"
    )
    method.add_argument("--draws", type=int, metavar="N", help="per chain; default 1000")
    method.add_argument("--chains", type=int, metavar="N", help="default 4")
    method.add_argument("--sampler", choices=["auto", "metropolis", "hamiltonian", "nuts"])
    out = price.add_argument_group("pricing and output")
    out.add_argument(
        "--renewals", metavar="FILE", help="the rows to price; default: each risk's next period"
    )
    out.add_argument("--history", metavar="FILE", help="past rows that the fit did not see")
    _sheet_options(out)
    out.add_argument("--prob", type=float, default=0.9, help="of the interval; default 0.9")
    out.add_argument(
        "--out", metavar="FILE", help=".csv, .tsv, .xlsx or .parquet; default: standard output"
    )
    out.add_argument(
        "--save", metavar="FILE", help="save the fit as netCDF; it holds the policy data"
    )
    out.add_argument(
        "--no-data", action="store_true", help="leave the policy data out of the saved fit"
    )
    out.add_argument("--load", metavar="FILE", help="price from a saved fit instead of fitting")
    out.add_argument("--report", metavar="FILE", help="write a report, as .html or .xlsx")


def _explain_options(explain: argparse.ArgumentParser) -> None:
    explain.usage = "bayescred explain FIT POLICY [options]"
    explain.add_argument("fit", metavar="FIT", help="a fit saved by price --save")
    explain.add_argument("policy", metavar="POLICY", help="the risk's label")
    explain.add_argument(
        "--renewals", metavar="FILE", help="the rows to price; default: the risk's next period"
    )
    explain.add_argument("--history", metavar="FILE", help="past rows that the fit did not see")
    _sheet_options(explain)
    explain.add_argument("--out", metavar="FILE", help=".html or .txt; default: standard output")
    _reading_options(explain)


def parser() -> argparse.ArgumentParser:
    # Abbreviations would break whenever an option is added.
    top = argparse.ArgumentParser(
        prog="bayescred", description="Bayesian credibility premiums.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"bayescred {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=text,
            description=f"{text.capitalize()}.",
            usage=f"bayescred {name} {'' if name == 'demo' else 'FILE '}[options]",
            allow_abbrev=False,
        )
        added.add_argument("--quiet", action="store_true", help="show no progress")
        return added

    _price_options(command("price", "fit a model to a file and write premiums"))
    test = command("test", "test whether experience rating is justified")
    test.add_argument("file", metavar="FILE")
    _book_options(test)
    test.add_argument(
        "--bootstrap", type=int, default=0, metavar="N", help="p-values from N simulated books"
    )
    test.add_argument("--seed", type=int, metavar="N", help="for the bootstrap")
    _explain_options(command("explain", "show how a saved fit prices one policy"))
    command("demo", "price a bundled portfolio").add_argument(
        "--report", metavar="FILE", help="also write the HTML report"
    )
    return top
