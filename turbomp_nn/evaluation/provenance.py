"""What a receiver was trained on, in a few words for tables."""

from functools import cache
from pathlib import Path
from typing import Any

import torch

from turbomp_nn._internal.resources import shipped
from turbomp_nn.catalog.checkpoint import KEY, read
from turbomp_nn.catalog.loading import load
from turbomp_nn.link.ranges import as_list

_MODELS = {
    "ClusteredChannel": "clustered rays",
    "RayleighChannel": "Rayleigh fading",
    "CdlChannel": "CDL",
    "UmaChannel": "UMa",
    "UmiChannel": "UMi",
    "RmaChannel": "RMa",
    "read_channels": "recorded channels",
}
_IMPAIRMENTS = {"timing_offset_us": "timing", "frequency_offset_hz": "offsets", "doppler_hz": "Doppler"}


def trained_on(receiver: Any) -> str | None:
    """The channel in the shipped checkpoint whose weights `receiver` has, if there is one."""
    if not isinstance(receiver, torch.nn.Module) or not isinstance(kind := getattr(receiver, "kind", 0), str):
        return None
    own = {name: value.cpu() for name, value in receiver.state_dict().items()}
    for path in sorted(shipped("checkpoints").glob(f"{kind}*.ckpt")):
        if all(name in own and torch.equal(own[name], value) for name, value in _weights(path).items()):
            return training_channel(path)
    return None


def training_channel(checkpoint: Path) -> str | None:
    """The channel that a checkpoint was trained on, if it says so."""
    channel = read(checkpoint)[KEY].get("training", {}).get("channel")
    return describe_channel(channel) if isinstance(channel, dict) and "_target_" in channel else None


def describe_channel(settings: dict[str, Any]) -> str:
    """Such as "TDL-C at 300 ns", from the keys under `channel`."""
    parts = [settings, *settings.get("sources", ())]
    extras = [word for key, word in _IMPAIRMENTS.items() if any(any(as_list(p.get(key))) for p in parts)]
    models = " + ".join(dict.fromkeys(map(_model, parts[1:] or parts)))
    return f"{models} with {', '.join(extras)}" if extras else models


def _model(settings: dict[str, Any]) -> str:
    name = str(settings.get("_target_")).rpartition(".")[2]
    if name != "TdlChannel":
        return _MODELS.get(name, name)
    profiles = "/".join(dict.fromkeys(as_list(settings.get("profile", "C"))))
    spread = " to ".join(f"{end:g}" for end in as_list(settings.get("delay_spread_ns", 300)))
    return f"TDL-{profiles} at {spread} ns"


@cache
def _weights(path: Path) -> dict[str, Any]:
    """As a receiver holds them, since loading renames those of an earlier release."""
    return load(path).state_dict()
