"""The examples in the README and the manual run, each page in order and in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest
from support import ignoring

import bayescred as bc
from bayescred.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text(encoding="utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            with ignoring(bc.ApproximationWarning):
                exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", "").splitlines():
            if language == "sh" and line.startswith("bayescred "):
                assert main(shlex.split(line)[1:]) == 0


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = set(bc.__all__) - set(vars(bc.errors)) - {"__version__"}
    assert {name for name in names if f"::: bayescred.{name}\n" not in reference} == set()
