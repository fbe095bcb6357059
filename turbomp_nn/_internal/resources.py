"""Where the shipped configs and checkpoints lie."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """`configs` or `checkpoints`: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
