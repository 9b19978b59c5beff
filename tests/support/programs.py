"""Finding the programs that a few tests need."""

import os
import shutil
from pathlib import Path

INSTALLED = Path(os.environ.get("BIS_TEST_PROGRAMS") or Path(__file__).parents[2] / ".venv/programs/bin")
"""Where `make test-exhaustive` puts them. They are kept off the PATH, so that bis uses the system's PostgreSQL."""


def program(name):
    """The path of a program that was installed for the tests, or else of the system's, or None."""
    return shutil.which(name, path=INSTALLED) or shutil.which(name)
