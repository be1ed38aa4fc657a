"""Runs the benchmarks, printing Markdown tables and keeping them in benchmarks/output."""

import argparse
import importlib
import os
from pathlib import Path

PARTS = {
    "releases": "speed.releases",
    "speed": "speed.peers",
    "large_books": "speed.large_books",
    "amounts_speed": "speed.amounts_speed",
    "groups": "speed.groups",
    "curves_speed": "speed.curves_speed",
    "joining": "speed.joining",
    "short_cuts": "accuracy.short_cuts",
    "calibration": "accuracy.calibration",
    "amounts_calibration": "accuracy.amounts_calibration",
    "audit": "accuracy.audit",
    "level_studies": "accuracy.level_studies",
    "curves": "accuracy.curves",
    "screening": "accuracy.screening",
    "real_books": "accuracy.real_books",
    "lee_kim_ahn": "papers.lee_kim_ahn",
    "lo_fung_zhu": "papers.lo_fung_zhu",
    "buhlmann_buhlmann": "papers.buhlmann_buhlmann",
    "tomberlin": "papers.tomberlin",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default all"
    )
    parser.add_argument("--effort", type=float, default=1, help="multiplies every study's runs")
    parser.add_argument(
        "--only", nargs="+", default=[], metavar="WORD", help="tables whose name has a word"
    )
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts: {unknown}")
    # One BLAS thread for every contender; each may use the cores in its own way.
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    from benchmarks.common import markdown

    output = Path(__file__).with_name("output")
    output.mkdir(exist_ok=True)
    for part in args.parts or PARTS:
        for table in importlib.import_module(f"benchmarks.{PARTS[part]}").TABLES:
            if not args.only or any(word in table.__name__ for word in args.only):
                text = markdown(table(args.effort))
                print(f"\n## {part}: {table.__name__}\n\n{text}", flush=True)
                (output / f"{part}.{table.__name__}.md").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
