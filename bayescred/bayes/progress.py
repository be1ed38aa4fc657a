"""One progress bar for notebooks and terminals."""

import sys
from typing import Any

from tqdm import tqdm


def progress(shown: bool, description: str) -> Any:
    # Notebooks paint standard error red, and tqdm's widget needs a package they may lack.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    return tqdm(desc=description, disable=not shown, file=stream, leave=False, unit=" proposals")
