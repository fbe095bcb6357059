"""Checkpoints: tensors and plain containers only, so that they load with `weights_only=True`.

The entry "turbomp_nn" describes the receiver. A training run adds Lightning's entries beside it.
"""

import io
import warnings
from pathlib import Path
from typing import Any

import torch

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.atomic import replacing

FORMAT_VERSION = 1
KEY = "turbomp_nn"


def write(contents: dict[str, Any], path: Path) -> None:
    """Save atomically."""
    # torch.save would hide a full disk behind an error of its zip writer.
    buffer = io.BytesIO()
    torch.save(contents, buffer)
    with replacing(path) as stream:
        stream.write(buffer.getbuffer())


def read(path: Path) -> dict[str, Any]:
    """The checked contents of a checkpoint."""
    if not path.is_file():
        cure = "Name a file in it, such as checkpoints/best.ckpt." if path.is_dir() else "Check the path."
        raise TurboMPError(f"There is no checkpoint file at {path}. {cure}")
    try:
        with warnings.catch_warnings(action="ignore"):
            contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler fails in many ways on arbitrary bytes
        raise TurboMPError(
            f"Cannot read the checkpoint {path}: it is truncated, damaged or not a turbomp_nn checkpoint "
            f"({type(error).__name__}). Copy it again, or retrain."
        ) from error
    entry = contents.get(KEY) if isinstance(contents, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format_version"), int):
        raise TurboMPError(
            f"{path} is a PyTorch file but not a turbomp_nn checkpoint. Use one from turbomp-train."
        )
    if entry["format_version"] > FORMAT_VERSION:
        raise TurboMPError(
            f"{path} has checkpoint format {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade turbomp_nn."
        )
    return contents
