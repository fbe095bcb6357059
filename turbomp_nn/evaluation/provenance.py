"""What a receiver was trained on, in a few words for tables."""

from pathlib import Path
from typing import Any

from turbomp_nn.catalog.checkpoint import KEY, read
from turbomp_nn.link.ranges import as_list

_MODELS = {"Cdl": "CDL", "Uma": "UMa", "Umi": "UMi", "Rma": "RMa", "read_channels": "recorded channels"}
_IMPAIRMENTS = {"timing_offset_us": "timing", "frequency_offset_hz": "offsets", "doppler_hz": "Doppler"}


def trained_on(checkpoint: Path) -> str | None:
    """Such as "TDL-C at 300 ns", if the checkpoint names its channel."""
    settings = read(checkpoint)[KEY].get("training", {}).get("channel")
    if not isinstance(settings, dict) or "_target_" not in settings:
        return None
    parts = [settings, *settings.get("sources", ())]
    extras = [word for key, word in _IMPAIRMENTS.items() if any(any(as_list(p.get(key))) for p in parts)]
    models = " + ".join(dict.fromkeys(map(_model, parts[1:] or parts)))
    return f"{models} with {', '.join(extras)}" if extras else models


def _model(settings: dict[str, Any]) -> str:
    name = str(settings.get("_target_")).rpartition(".")[2].removesuffix("Channel")
    if name != "Tdl":
        return _MODELS.get(name, f"the {name} channel")
    profiles = "/".join(dict.fromkeys(as_list(settings.get("profile", "C"))))
    spread = " to ".join(f"{end:g}" for end in as_list(settings.get("delay_spread_ns", 300)))
    return f"TDL-{profiles} at {spread} ns"
