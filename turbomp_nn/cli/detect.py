"""`turbomp-detect`."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from turbomp_nn.cli.app import Settings, choose_device, launch, plain
from turbomp_nn.cli.detection import DetectionResults, detect, estimated_snr_db
from turbomp_nn.cli.jobs import folder_name, hydra_directory, override_key
from turbomp_nn.cli.receiver_list import build_receiver
from turbomp_nn.cli.sweep import Sweep
from turbomp_nn.errors import TurboMPError, require_number
from turbomp_nn.files.recording import SIDE_INFORMATION, Recording, read_recording
from turbomp_nn.files.results import INDEX_BASE, check_output, write_result
from turbomp_nn.interface import Receiver
from turbomp_nn.link import Pilots, as_pilots
from turbomp_nn.plots.detection import plot_detection
from turbomp_nn.plots.figures import save_figure

DEFAULT_RECEIVER = "turbo_mp_adaptive"
# The default of release 0.1, whose options a command may still set without naming it.
_EARLIER_DEFAULT = "turbo_mp_mixture"
_READER = (
    "pilots_file",
    "truth_file",
    "names",
    "y_axes",
    "pilots_axes",
    "channel_axes",
    "N",
    "T",
    "max_input_gb",
)
_SHOWN_FRAMES, _SHOWN_DEVICES = 3, 30


def _choose_receiver(settings: Settings) -> tuple[str, Any]:
    """The receiver's name for the user, and the receiver."""
    named, checkpoint, threshold = settings["receiver"], settings["checkpoint"], settings["threshold"]
    options = settings["options"] or {}
    options |= {key: settings[key] for key in ("threshold", "Q", "array") if settings[key] is not None}
    if isinstance(named, dict):
        own = {key: value for key, value in options.items() if key != "threshold" or threshold is None}
        receiver = build_receiver(named, checkpoint, **own)
        if threshold is not None:  # a factory need not take it
            if not isinstance(receiver, Receiver):
                raise TurboMPError("threshold needs a receiver that subclasses turbomp_nn.Receiver.")
            receiver.threshold = require_number("threshold", threshold, 0, 1, "[]")
        return str(named.get("name", named["_target_"])), receiver
    if named or checkpoint:
        return str(checkpoint or named), build_receiver(named, checkpoint, **options)
    if "array" in options:
        raise TurboMPError("array describes the antennas to turbo_mp_spatial. Add receiver=turbo_mp_spatial.")
    try:
        return DEFAULT_RECEIVER, build_receiver(DEFAULT_RECEIVER, **options)
    except TurboMPError as refusal:
        try:
            receiver = build_receiver(_EARLIER_DEFAULT, **options)
        except TurboMPError as second:
            # A bad value of one of the earlier default's options is explained by that receiver.
            raise refusal if "has no option" in str(second) else second from None
    typed = ", ".join(f"{key}={value}" for key, value in options.items())
    print(f"{DEFAULT_RECEIVER}, the default, does not take {typed}, so {_EARLIER_DEFAULT} runs instead.")
    return _EARLIER_DEFAULT, receiver


def _destination(config: DictConfig, key: str) -> Path:
    """Where `output` or `figure` goes. No two jobs of a sweep are given the same place."""
    hydra, path = HydraConfig.get(), Path(str(config[key])).expanduser()
    in_sweep = hydra.mode == RunMode.MULTIRUN
    if not in_sweep or hydra.sweep.dir != "outputs/detect" or hydra.sweep.subdir != ".":
        path = hydra_directory() / path
    if not in_sweep or len(Sweep().jobs) == 1:
        return path
    # A name such as out_${threshold}.npz may tell the jobs apart by itself.
    template = str(OmegaConf.to_container(config)[key])  # type: ignore[call-overload, index]
    in_name = {key, *re.findall(r"\$\{([\w.]+)\}", template)}
    distinct = {tuple(o for o in job if override_key(o) in in_name) for job in Sweep().jobs}
    if len(distinct) == len(Sweep().jobs) > 0 or "${hydra:job.num}" in template:
        return path
    own = sorted(o.lstrip("+") for o in hydra.overrides.task if override_key(o) not in ("output", "figure"))
    return path.parent / folder_name(",".join(o for o in own if o != "progress=false")) / path.name


def _summarise(results: DetectionResults, recording: Recording, pilots: Pilots, base: int) -> None:
    arrays, active = results.arrays, results.arrays["active"]
    if math.isfinite(snr_db := estimated_snr_db(arrays, pilots)):
        print(f"Estimated SNR: {snr_db:.1f} dB")
    print(f"Found {active.sum()} active devices, {active.sum(1).mean():.1f} per frame. Counted from {base}:")
    for frame, row in enumerate(active[:_SHOWN_FRAMES]):
        devices = np.flatnonzero(row) + base
        more = f" and {len(devices) - _SHOWN_DEVICES} more" if len(devices) > _SHOWN_DEVICES else ""
        print(f"  frame {frame + base}: {' '.join(map(str, devices[:_SHOWN_DEVICES])) or 'none'}{more}")
    if "converged" in arrays and (restless := (~arrays["converged"]).sum()):
        print(f"{restless} frames did not converge; see `converged` in the output.")
    if recording.active is not None:
        misses, false_alarms = (recording.active & ~active).sum(), (active & ~recording.active).sum()
        nmse = "" if results.nmse_db is None else f", NMSE {results.nmse_db:.2f} dB"
        pe = (misses + false_alarms) / active.size
        print(f"Against the truth: {misses} misses, {false_alarms} false alarms, Pe {pe:.1e}{nmse}")
    if sparse := [f"`{name}`" for name in ("detected_channel", "detected_channel_at") if name in arrays]:
        print(
            "All channels would exceed max_dense_mb, so only the detected devices' are kept, in "
            f"{' and '.join(sparse)}."
        )


def run(config: DictConfig) -> None:
    """Detect on one file."""
    settings = plain(config)
    if settings["input"] is None or settings["output"] is None:
        raise TurboMPError("Name both files, as in: turbomp-detect input=frames.mat output=estimate.npz")
    named = (settings[key] for key in ("checkpoint", "receiver", "input", "pilots_file", "truth_file"))
    inputs = [Path(name) for name in named if isinstance(name, str)]
    output, figure = _destination(config, "output"), _destination(config, "figure")
    check_output(output, inputs)
    if settings["figure"] is not None:
        check_output(figure, inputs, (".png", ".pdf", ".svg"))
    device = choose_device(settings["accelerator"])
    source, receiver = _choose_receiver(settings)
    if isinstance(receiver, torch.nn.Module):
        receiver.to(device)

    recording = read_recording(str(settings["input"]), **{key: settings[key] for key in _READER})
    pilots = as_pilots(recording.pilots)
    given = recording.given | {key: settings[key] for key in SIDE_INFORMATION if settings[key] is not None}
    if not isinstance(receiver, Receiver):
        given = {key: value for key, value in given.items() if key in ("noise_var", "channel_gain")}
    frames, M, T, N = recording.y.shape
    unused = f", {int((~pilots.used).sum())} resource elements unused" if pilots.occupancy < 1 else ""
    print(f"Read {frames} frames: K={pilots.K}, M={M}, T={T}, N={N}. Pilots: {pilots.kind}{unused}.")
    print(f"Receiver: {source}. Given: {', '.join(given) or 'nothing but y and the pilots'}.", flush=True)
    with tqdm(total=frames, unit="frame", disable=not settings["progress"]) as bar:
        keys = {key: settings[key] for key in ("chunk_frames", "max_dense_mb", "subcarrier_order", "symbols")}
        results = detect(receiver, recording, pilots, given, advance=bar.update, **keys)
    base = INDEX_BASE[output.suffix.lower()]
    write_result(output, results.arrays)
    _summarise(results, recording, pilots, base)
    print(f"Wrote {output}")
    if settings["figure"] is not None:
        save_figure(plot_detection(results.arrays, base), figure)
        print(f"Plot: {figure}")


def main() -> None:
    """Entry point."""
    launch("detect", run)
