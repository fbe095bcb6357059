"""Checkpoints: tensors and plain containers only, so that they load with `weights_only=True`.

The entry "turbomp_nn" describes the receiver. A training run adds Lightning's entries beside it.
"""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from turbomp_nn.errors import TurboMPError, construct
from turbomp_nn.files.atomic import replacing
from turbomp_nn.unfolding import MixtureReceiver, SubspaceReceiver, TurboMPNN
from turbomp_nn.unfolding.trained import TrainedReceiver

FORMAT_VERSION = 1
KEY = "turbomp_nn"
KINDS: dict[str, type[TrainedReceiver]] = {
    cls.kind: cls for cls in (TurboMPNN, SubspaceReceiver, MixtureReceiver)
}


def describe(receiver: TrainedReceiver, training: dict[str, Any] | None = None) -> dict[str, Any]:
    """The checkpoint's own entry; `training` records the settings that it was trained with."""
    if not isinstance(receiver, TrainedReceiver):
        raise TurboMPError(f"Only {', '.join(KINDS)} have checkpoints. Load other receivers by name.")
    return {
        "format_version": FORMAT_VERSION,
        "kind": receiver.kind,
        "options": receiver.options | {"threshold": receiver.threshold},
        "weights": {name: value.cpu() for name, value in receiver.state_dict().items()},
        "training": training or {},
    }


def write(contents: dict[str, Any], path: Path) -> None:
    """Save atomically."""
    # torch.save would hide a full disk behind an error of its zip writer.
    buffer = io.BytesIO()
    torch.save(contents, buffer)
    with replacing(path) as stream:
        stream.write(buffer.getbuffer())


def save(
    receiver: TrainedReceiver, path: str | os.PathLike[str], training: dict[str, Any] | None = None
) -> None:
    """Write a checkpoint that `turbomp_nn.load` opens."""
    write({KEY: describe(receiver, training)}, Path(path))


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


def restore(path: Path, **options: Any) -> TrainedReceiver:
    """The receiver in a checkpoint, with some of its options replaced."""
    entry = read(path)[KEY]
    damaged = f"The checkpoint {path} is damaged ({{}}). Copy it again, or retrain."
    try:
        kind, own, weights = KINDS[entry["kind"]], dict(entry["options"]), dict(entry["weights"])
    except (KeyError, TypeError, ValueError) as error:
        raise TurboMPError(damaged.format(f"no usable {error}")) from error
    for name in ("Q", "N", "subcarrier_spacing", "rank", "components", "damped_layers"):
        if name in own and options.get(name, own[name]) != own[name]:
            raise TurboMPError(
                f"{path} was trained for {name}={own[name]}, not {options[name]}. Set {name}={own[name]}, or "
                f"train another: turbomp-train receiver={kind.kind} {name}={options[name]}"
            )
    receiver = construct(kind.kind, kind, own | options)
    try:
        receiver.load_state_dict(weights)
    except RuntimeError as error:
        raise TurboMPError(damaged.format("its weights do not fit its receiver")) from error
    if not all(value.isfinite().all() for value in weights.values()):
        raise TurboMPError(damaged.format("its weights hold NaN or Inf"))
    return receiver
