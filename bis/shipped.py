"""What comes with the package: folders that sit beside it in a checkout and inside it in a wheel, and its extras."""

import shlex
import sys
from pathlib import Path


def shipped(folder: str) -> Path:
    """The path of `sql`, `migrations` or `jobs`."""
    package = Path(__file__).parent
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder


def install_command(extra: str) -> str:
    """The command that adds an extra to this installation, from any folder. pip keeps the bis that it finds there."""
    return shlex.join([sys.executable, "-m", "pip", "install", f"soil-bis[{extra}]"])
