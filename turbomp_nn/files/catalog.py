"""Receivers by name."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from turbomp_nn.baselines import CovarianceML, FrequencyDomainAmp, Oracle, TimeDomainAmp, TimeDomainTurbo
from turbomp_nn.errors import TurboMPError, construct, require_choice
from turbomp_nn.files.checkpoint import KINDS, restore
from turbomp_nn.resources import shipped
from turbomp_nn.unfolding import Receiver, TurboMPEM

# These take `statistics`, the channel population that they are told about.
INFORMED: dict[str, Callable[..., Receiver]] = {
    "td_gturbo_mmv": TimeDomainTurbo,
    "td_gturbo_mmv_flat": partial(TimeDomainTurbo, flat=True),
    "td_vector_amp": TimeDomainAmp,
    "td_vector_amp_flat": partial(TimeDomainAmp, flat=True),
    "covariance_ml": CovarianceML,
}
_UNTRAINED: dict[str, Callable[..., Receiver]] = {
    "turbo_mp_em": TurboMPEM,
    "fd_gmmv_amp": FrequencyDomainAmp,
    **INFORMED,
    "oracle": Oracle,
}
NAMES = (*KINDS, *_UNTRAINED)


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
    if isinstance(source, str) and source in _UNTRAINED:
        receiver = construct(source, _UNTRAINED[source], options)
    elif isinstance(source, str) and source in KINDS:
        receiver = restore(shipped_checkpoint(source, options.get("Q", 4)), **options)
    else:
        path = Path(source).expanduser()
        if isinstance(source, str) and not path.exists() and not path.suffix and len(path.parts) <= 1:
            require_choice("receiver", source, NAMES)
        receiver = restore(path, **options)
    return receiver.eval().requires_grad_(False)
