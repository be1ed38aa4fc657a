"""Runs the benchmarks, printing Markdown tables and keeping them in benchmarks/output."""

import argparse
import importlib
import os
from pathlib import Path

PARTS = [
    "speed",
    "large_books",
    "short_cuts",
    "calibration",
    "audit",
    "lee_kim_ahn",
    "lo_fung_zhu",
    "buhlmann_buhlmann",
    "tomberlin",
    "real_books",
    "joining",
    "amounts_speed",
    "amounts_calibration",
    "groups",
    "level_studies",
]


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
        for table in importlib.import_module(f"benchmarks.{part}").TABLES:
            if not args.only or any(word in table.__name__ for word in args.only):
                text = markdown(table(args.effort))
                print(f"\n## {part}: {table.__name__}\n\n{text}", flush=True)
                (output / f"{part}.{table.__name__}.md").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
