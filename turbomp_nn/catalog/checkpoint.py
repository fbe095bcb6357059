"""Checkpoints: tensors and plain containers only, so that they load with `weights_only=True`.

The entry "turbomp_nn" describes the receiver. A training run adds Lightning's entries beside it.
Version 2 added further kinds and options, users' own receivers, untied layers and learned pilots.
Version 3 added the kind turbo_mp_lite and learned dampings of AMP, and renamed some weights.
"""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from turbomp_nn._internal.atomic import replacing
from turbomp_nn.errors import TurboMPError

FORMAT_VERSION = 3
KEY = "turbomp_nn"

# The kinds and options that a reader of version 1 understands.
_KINDS_1 = ("turbo_mp_nn", "turbo_mp_subspace", "turbo_mp_mixture")
_OPTIONS_1 = {"Q", "N", "subcarrier_spacing", "h_updates", "rank", "components", "screen", "damped_layers"}
_OPTIONS_1 |= {"threshold", "order", "variance_per", "damping", "residual_rule", "abstain", "max_layers"}
_OPTIONS_1 |= {"tolerance", "theta_every", "gain_per_group", "noise_update"}
# The kinds that a reader of version 2 understands, and weights that it does not.
_KINDS_2 = (*_KINDS_1, "turbo_mp_adaptive", "turbo_mp_spatial", "custom")
_WEIGHTS_3 = ("damping_amp_logit", "log_pseudo_count")


def least_version(entry: dict[str, Any]) -> int:
    """The oldest version whose readers rebuild this receiver correctly."""
    if entry["kind"] not in _KINDS_2 or any(name.endswith(_WEIGHTS_3) for name in entry["weights"]):
        return 3
    known = entry["kind"] in _KINDS_1 and entry["options"].keys() <= _OPTIONS_1
    return 1 if known and "pilots" not in entry else 2


def plain(value: Any) -> Any:
    """`value` in Python's own types. NumPy's would make the file unreadable under `weights_only`."""
    if isinstance(value, np.generic | np.ndarray | torch.Tensor):
        return value.tolist()
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or type(value) in (bool, int, float, complex, str):
        return value
    raise TurboMPError(f"A checkpoint cannot hold a {type(value).__name__}. Use numbers, strings and lists.")


def write(contents: dict[str, Any], path: Path) -> None:
    """Save atomically."""
    # torch.save would hide a full disk behind an error of its zip writer.
    buffer = io.BytesIO()
    torch.save(contents, buffer)
    # Such an object, from the state of a user's callback or scheduler, would make the file unreadable.
    buffer.seek(0)
    if objects := torch.serialization.get_unsafe_globals_in_checkpoint(buffer):
        raise TurboMPError(
            f"A checkpoint cannot hold a {objects[0]}. The state_dict of a callback, a scheduler or an "
            "optimiser must have only tensors, numbers, strings, lists and dicts."
        )
    with replacing(Path(path).expanduser()) as stream:
        stream.write(buffer.getbuffer())


def read(path: Path) -> dict[str, Any]:
    """The checked contents of a checkpoint."""
    path = Path(path).expanduser()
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
        raise TurboMPError(f"{path} is a PyTorch file but not ours. Use a checkpoint from turbomp-train.")
    if entry["format_version"] > FORMAT_VERSION:
        raise TurboMPError(
            f"{path} has checkpoint format {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade turbomp_nn."
        )
    return contents
