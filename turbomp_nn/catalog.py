"""Load receivers by name or from a checkpoint, and save them."""

import os
from pathlib import Path
from typing import Any

from turbomp_nn.errors import TurboMPError, construct, require_choice
from turbomp_nn.files.checkpoint import FORMAT_VERSION, KEY, read, write
from turbomp_nn.interface import Receiver
from turbomp_nn.receivers.trained import TrainedReceiver
from turbomp_nn.registry import KINDS, NAMES, UNTRAINED
from turbomp_nn.resources import shipped


def shipped_checkpoint(name: str, Q: int = 4) -> Path:
    """The file of a trained receiver. `turbo_mp_nn` has one for each of several Q."""
    folder = shipped("checkpoints")
    if name != "turbo_mp_nn" or Q == 4:
        return folder / f"{name}.ckpt"
    if not (path := folder / f"{name}_q{Q}.ckpt").is_file():
        others = sorted(
            [4, *(int(other.stem.rpartition("q")[2]) for other in folder.glob(f"{name}_q*.ckpt"))]
        )
        raise TurboMPError(
            f"turbo_mp_nn is shipped for Q in {others}, not Q={Q}. Train it with turbomp-train Q={Q}, and "
            "pass that checkpoint."
        )
    return path


def load(source: str | os.PathLike[str], **options: Any) -> Receiver:
    """A receiver on the CPU, ready to infer: in evaluation mode, with its parameters frozen.

    Args:
        source: One of `NAMES`, or the path of a checkpoint.
        options: Constructor arguments to replace, such as `threshold`, `damping`, `max_layers` or `Q`.
    """
    receiver: Receiver
    if not isinstance(source, str | os.PathLike):
        raise TurboMPError(
            f"Name a receiver or a checkpoint path, not {source!r}. Names: {', '.join(NAMES)}."
        )
    if isinstance(source, str) and source in UNTRAINED:
        receiver = construct(source, UNTRAINED[source], options)
    elif isinstance(source, str) and source in KINDS:
        receiver = restore(shipped_checkpoint(source, options.get("Q", 4)), **options)
    else:
        path = Path(source).expanduser()
        if isinstance(source, str) and not path.exists() and not path.suffix and len(path.parts) <= 1:
            require_choice("receiver", source, NAMES)
        receiver = restore(path, **options)
    return receiver.eval().requires_grad_(False)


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


def save(
    receiver: TrainedReceiver, path: str | os.PathLike[str], training: dict[str, Any] | None = None
) -> None:
    """Write a checkpoint that `turbomp_nn.load` opens."""
    write({KEY: describe(receiver, training)}, Path(path))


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
