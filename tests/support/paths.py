"""Where the repository and the tests' own files are."""

from pathlib import Path

TESTS = Path(__file__).parents[1]
ROOT = TESTS.parent
SAVED = TESTS / "saved"
