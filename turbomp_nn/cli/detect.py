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

from turbomp_nn._internal.progress import progress
from turbomp_nn.cli.app import Settings, choose_device, launch, plain
from turbomp_nn.cli.detection import GRID_KEYS, DetectionResults, detect, estimated_snr_db
from turbomp_nn.cli.jobs import folder_name, hydra_directory, override_key
from turbomp_nn.cli.receiver_list import build_receiver
from turbomp_nn.cli.sample_input import SampleInput, has_samples, keys_under
from turbomp_nn.cli.sweep import Sweep
from turbomp_nn.errors import TurboMPError, construct, require_number
from turbomp_nn.evaluation.plots.detection import plot_detection
from turbomp_nn.evaluation.plots.figures import save_figure
from turbomp_nn.files.recording import SIDE_INFORMATION, read_recording
from turbomp_nn.files.results import INDEX_BASE, ArrayStore, check_output, write_result
from turbomp_nn.interface import Receiver
from turbomp_nn.link import Pilots, as_pilots
from turbomp_nn.radio.decoding import PacketSettings
from turbomp_nn.radio.recordings.annotations import check_annotations
from turbomp_nn.radio.recordings.sigmf_files import META

DEFAULT_RECEIVER = "turbo_mp_adaptive"
# Commands written for release 0.1 set this receiver's options without naming it.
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
_DETECTION = ("chunk_frames", "max_dense_mb", "subcarrier_order", "symbols")
# The keys that name an output file, and the suffixes that each may have.
_SUFFIXES = {"output": tuple(INDEX_BASE), "annotations": (META,), "figure": (".png", ".pdf", ".svg")}
_SHOWN_FRAMES, _SHOWN_DEVICES = 3, 30


def _choose_receiver(settings: Settings) -> tuple[str, Any]:
    """The receiver's name for the user, and the receiver."""
    named, checkpoint, threshold = settings["receiver"], settings["checkpoint"], settings["threshold"]
    options = settings["options"] or {}
    options |= {key: settings[key] for key in ("threshold", "Q", "array") if settings[key] is not None}
    if isinstance(named, dict):
        own = {key: value for key, value in options.items() if key != "threshold" or threshold is None}
        receiver = build_receiver(named, checkpoint, **own)
        if threshold is not None:  # the factory may have no such argument
            if not isinstance(receiver, Receiver):
                raise TurboMPError("threshold needs a receiver that subclasses turbomp_nn.Receiver.")
            receiver.threshold = require_number("threshold", threshold, 0, 1, "[]")
        return str(named.get("name", named["_target_"])), receiver
    if named or checkpoint:
        return str(checkpoint or named), build_receiver(named, checkpoint, **options)
    if "array" in options:
        raise TurboMPError("Only turbo_mp_spatial takes the key array. Add receiver=turbo_mp_spatial.")
    try:
        return DEFAULT_RECEIVER, build_receiver(DEFAULT_RECEIVER, **options)
    except TurboMPError as refusal:
        try:
            receiver = build_receiver(_EARLIER_DEFAULT, **options)
        except TurboMPError as second:
            # If the earlier default has the option but refuses its value, its error is the useful one.
            raise refusal if "has no option" in str(second) else second from None
    typed = ", ".join(f"{key}={value}" for key, value in options.items())
    print(f"{DEFAULT_RECEIVER}, the default, does not take {typed}, so {_EARLIER_DEFAULT} runs instead.")
    return _EARLIER_DEFAULT, receiver


def _destination(config: DictConfig, key: str) -> Path:
    """The path of an output file. Each job of a sweep gets a different one."""
    hydra, path = HydraConfig.get(), Path(str(config[key])).expanduser()
    in_sweep = hydra.mode == RunMode.MULTIRUN
    if not in_sweep or hydra.sweep.dir != "outputs/detect" or hydra.sweep.subdir != ".":
        path = hydra_directory() / path
    if not in_sweep or len(Sweep().jobs) == 1:
        return path
    # A name such as out_${threshold}.npz may already differ between the jobs.
    template = str(OmegaConf.to_container(config)[key])  # type: ignore[call-overload, index]
    in_name = {key, *re.findall(r"\$\{([\w.]+)\}", template)}
    distinct = {tuple(o for o in job if override_key(o) in in_name) for job in Sweep().jobs}
    if len(distinct) == len(Sweep().jobs) > 0 or "${hydra:job.num}" in template:
        return path
    own = sorted(o.lstrip("+") for o in hydra.overrides.task if override_key(o) not in _SUFFIXES)
    return path.parent / folder_name(",".join(o for o in own if o != "progress=false")) / path.name


def _outputs(config: DictConfig, inputs: list[Path]) -> dict[str, Path]:
    """The files to write, by their keys. They are checked before any work is done."""
    paths = {key: _destination(config, key) for key in _SUFFIXES if config[key] is not None}
    if "annotations" not in paths and paths["output"].suffix == META:
        paths["annotations"] = paths.pop("output")
    for key, path in paths.items():
        check_output(path, inputs, _SUFFIXES[key])
    if "annotations" in paths:
        check_annotations(paths["annotations"])
    return paths


def _summarise(arrays: dict[str, Any], pilots: Pilots, base: int) -> None:
    active = arrays["active"]
    if len(active) == 0:
        return
    if math.isfinite(snr_db := estimated_snr_db(arrays, pilots)):
        print(f"Estimated SNR: {snr_db:.1f} dB")
    found = len(arrays["detected_device"])
    print(f"Found {found} active devices, {found / len(active):.1f} per frame. Counted from {base}:")
    for frame, row in enumerate(active[:_SHOWN_FRAMES]):
        devices = np.flatnonzero(row) + base
        more = f" and {len(devices) - _SHOWN_DEVICES} more" if len(devices) > _SHOWN_DEVICES else ""
        print(f"  frame {frame + base}: {' '.join(map(str, devices[:_SHOWN_DEVICES])) or 'none'}{more}")
    if "converged" in arrays and (unconverged := (~arrays["converged"]).sum()):
        print(f"{unconverged} frames did not converge; see `converged` in the output.")
    if "payload" in arrays:
        print(f"Decoded {len(arrays['payload'])} packets; see `payload` in the output.")
    if sparse := [f"`{name}`" for name in ("detected_channel", "detected_channel_at") if name in arrays]:
        print(
            "All channels would exceed max_dense_mb, so only the detected devices' are kept, in "
            f"{' and '.join(sparse)}."
        )


def _score(results: DetectionResults, truth: Any) -> str:
    active = results.arrays["active"]
    misses, false_alarms = (truth & ~active).sum(), (active & ~truth).sum()
    nmse = "" if results.nmse_db is None else f", NMSE {results.nmse_db:.2f} dB"
    pe = (misses + false_alarms) / active.size
    return f"Against the truth: {misses} misses, {false_alarms} false alarms, Pe {pe:.1e}{nmse}"


def run(config: DictConfig) -> None:
    """Detect on one recording."""
    settings = plain(config)
    if settings["input"] is None or (settings["output"] is None and settings["annotations"] is None):
        raise TurboMPError("Name both files, as in: turbomp-detect input=frames.mat output=estimate.npz")
    packet_keys = keys_under(settings, "packets")
    decoding = construct("packets", PacketSettings, packet_keys) if packet_keys else None
    samples = SampleInput(settings, decoding) if has_samples(settings) else None
    named = (settings[key] for key in ("checkpoint", "receiver", "input", "pilots_file", "truth_file"))
    inputs = [Path(name) for name in named if isinstance(name, str)]
    paths = _outputs(config, inputs + (samples.stream.files if samples else []))
    if "annotations" in paths and samples is None:
        raise TurboMPError("SigMF annotations describe IQ samples. For a grid, write a .npz or .mat output.")
    device = choose_device(settings["accelerator"])
    source, receiver = _choose_receiver(settings)
    if isinstance(receiver, torch.nn.Module):
        receiver.to(device)

    if samples is None:
        keys = {key: settings[key] for key in _READER}
        if decoding is not None:
            keys["data_symbols"] = lambda T: decoding.packets(T).symbols
        recording = read_recording(str(settings["input"]), **keys)
    else:
        recording = samples.find_frames()
    pilots = as_pilots(recording.pilots)
    typed = {key: settings[key] for key in (*SIDE_INFORMATION, "symbol_times") if settings[key] is not None}
    given = typed | recording.given if samples else recording.given | typed
    if not isinstance(receiver, Receiver):
        given = {
            key: value for key, value in given.items() if key in ("noise_var", "channel_gain", *GRID_KEYS)
        }
    told = [key for key in given if isinstance(receiver, Receiver) or key not in GRID_KEYS]
    frames, M, _, N = recording.y.shape
    unused = f", {int((~pilots.used).sum())} resource elements unused" if pilots.occupancy < 1 else ""
    print(f"Read {frames} frames: K={pilots.K}, M={M}, T={pilots.T}, N={N}. Pilots: {pilots.kind}{unused}.")
    print(f"Receiver: {source}. Given: {', '.join(told) or 'nothing but y and the pilots'}.", flush=True)

    with ArrayStore(next(iter(paths.values())).parent) as store:
        with progress(frames, "frame", settings["progress"]) as bar:
            keys = {key: settings[key] for key in _DETECTION}
            keys |= {"decoding": decoding, "store": store, "keep_y": samples is not None and samples.keep_y}
            results = detect(receiver, recording, pilots, given, advance=bar.update, **keys)
        arrays = results.arrays | (samples.arrays() if samples else {})
        base = INDEX_BASE[paths["output"].suffix.lower()] if "output" in paths else 0
        if "output" in paths:
            write_result(paths["output"], arrays)
        _summarise(arrays, pilots, base)
        if recording.active is not None:
            print(_score(results, recording.active))
        if samples and samples.truth:
            print(samples.score(arrays))
        if "output" in paths:
            print(f"Wrote {paths['output']}")
        if samples and "annotations" in paths:
            samples.annotate(paths["annotations"], arrays)
            print(f"Wrote {paths['annotations']}")
        if "figure" in paths:
            trace = samples.power_trace() if samples else None
            save_figure(plot_detection(arrays, base, trace), paths["figure"])
            print(f"Plot: {paths['figure']}")


def main() -> None:
    """Entry point."""
    launch("detect", run)
