"""Runs tests in a new environment that has the oldest release of each dependency that we declare.

    python scripts/check_lower_bounds.py [--keep-torch] [--extras fast,slurm,joblib] [pytest's arguments]

Run it with the oldest supported Python, for which those releases have wheels.
"""

import argparse
import re
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import venv
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def oldest(extras: list[str]) -> dict[str, str]:
    """By package, the release that its `>=` names."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = project["dependencies"] + [r for extra in extras for r in project["optional-dependencies"][extra]]
    bounds = {line: re.match(r"([\w.-]+)>=([\w.]+)", line) for line in lines}
    if unbounded := [line for line, bound in bounds.items() if bound is None]:
        sys.exit(f"These have no lower bound: {', '.join(unbounded)}")
    return {bound[1]: bound[2] for bound in bounds.values() if bound}


def lend_torch(environment: Path) -> None:
    """Link this Python's PyTorch, with its CUDA libraries, into the environment."""
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(environment)}))
    for package in metadata.distributions():
        if re.fullmatch(r"torch|triton|(nvidia|cuda)[-_].*", package.name):
            for top in {file.parts[0] for file in package.files or ()} - {"..", "__pycache__"}:
                if not (site / top).exists():
                    (site / top).symlink_to(str(package.locate_file(top)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--keep-torch", action="store_true", help="use the installed PyTorch, which is several GB"
    )
    parser.add_argument(
        "--extras", default="", help="comma-separated extras to install, also at their oldest releases"
    )
    options, for_pytest = parser.parse_known_args()
    pins = oldest(options.extras.replace(",", " ").split())
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(sysconfig.get_path("scripts", "venv", {"base": folder}), "python")
        if options.keep_torch:
            pins["torch"] = metadata.version("torch")
            lend_torch(Path(folder))
        wanted = [f"{name}=={version}" for name, version in pins.items()]
        print("Testing with", *wanted, flush=True)
        install = ["pip", "install", "--quiet", "--no-compile", *wanted, "pytest", "hypothesis", "-e", "."]
        for arguments in (install, ["pytest", "-q", "-m", "not slow", *for_pytest]):
            if status := subprocess.run([python, "-m", *arguments], cwd=ROOT).returncode:
                sys.exit(status)


if __name__ == "__main__":
    main()
