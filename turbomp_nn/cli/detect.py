"""`turbomp-detect`."""

import re
import warnings
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from turbomp_nn._internal.devices import choose_device
from turbomp_nn._internal.progress import progress
from turbomp_nn.cli.app import Settings, launch, plain
from turbomp_nn.cli.detection import GRID_KEYS, detect, score_text, summarise
from turbomp_nn.cli.jobs import hydra_directory, job_folder
from turbomp_nn.cli.receiver_list import build_receiver
from turbomp_nn.cli.sample_input import SampleInput, has_samples, keys_under
from turbomp_nn.cli.sweep import Sweep, in_sweep, override_key, swept_overrides
from turbomp_nn.errors import TurboMPError, construct, require_number
from turbomp_nn.evaluation.plots.detection import plot_detection
from turbomp_nn.evaluation.plots.figures import save_figure
from turbomp_nn.files.arrays import ArrayFile
from turbomp_nn.files.recording import SIDE_INFORMATION, read_recording
from turbomp_nn.files.results import INDEX_BASE, ArrayStore, check_output, write_result
from turbomp_nn.interface import Receiver
from turbomp_nn.interface.calling import takes
from turbomp_nn.link import as_pilots
from turbomp_nn.radio.decoding import PacketSettings
from turbomp_nn.radio.recordings.sigmf_files import META
from turbomp_nn.radio.recordings.sigmf_metadata import check_annotations

DEFAULT_RECEIVER, FLAT_RECEIVER = "turbo_mp_adaptive", "turbo_mp_flat"
# Commands written for release 0.1 set this receiver's options without naming it.
_EARLIER_DEFAULT = "turbo_mp_mixture"
_FILES = ("checkpoint", "receiver", "input", "pilots_file", "truth_file", "device_gains")
_LAYOUT = ("names", "y_axes", "pilots_axes", "channel_axes", "N", "T")
_DETECTION = ("chunk_frames", "max_dense_mb", "subcarrier_order", "symbols")
# The keys that name an output file, and the suffixes that each may have.
_SUFFIXES = {"output": tuple(INDEX_BASE), "annotations": (META,), "figure": (".png", ".pdf", ".svg")}


def _choose_receiver(settings: Settings, N: int) -> tuple[str, Any]:
    """The receiver's name for the user, and the receiver."""
    named, checkpoint, threshold = settings["receiver"], settings["checkpoint"], settings["threshold"]
    options = dict(settings["options"] or {})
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
    names = [FLAT_RECEIVER] * (N == 1) + [DEFAULT_RECEIVER, _EARLIER_DEFAULT]
    refusals = []
    for name in names:
        try:
            receiver = build_receiver(name, **options)
        except TurboMPError as refusal:
            refusals.append(refusal)
            continue
        if refusals:
            typed = ", ".join(f"{key}={value}" for key, value in options.items())
            print(f"{names[0]}, the default, does not take {typed}, so {name} runs instead.")
        elif name == FLAT_RECEIVER:
            print(f"The data have one carrier (N=1), so {name} runs. The key receiver names another.")
        return name, receiver
    # If a receiver has the option but refuses its value, its error is the useful one.
    raise next((refusal for refusal in refusals if "has no option" not in str(refusal)), refusals[0])


def _given(settings: Settings, found: Settings, receiver: Any, from_samples: bool) -> Settings:
    """What the receiver is told: the user's keys, and what it takes of the values `found` in the files."""
    keys = (*SIDE_INFORMATION, "symbol_times", "device_gains")
    typed = {key: settings[key] for key in keys if settings[key] is not None}
    if isinstance(path := typed.get("device_gains"), str):
        file = ArrayFile(path, settings["max_input_gb"])
        typed["device_gains"] = file.read(file.main(["device_gains"], "Call it device_gains."))
    given = typed | found if from_samples else found | typed
    # A plain module need not have these arguments. Any other that a receiver lacks is refused when it runs.
    optional = {"activity_rate", *GRID_KEYS}
    if "device_gains" not in typed and not (settings["names"] or {}).get("device_gains"):
        optional.add("device_gains")
    unused = [key for key in given if key in optional and not takes(receiver, key)]
    for key in (key for key in unused if key in typed or key == "device_gains"):
        warnings.warn(f"{key} is not used, because this receiver does not take it.", stacklevel=1)
    return {key: value for key, value in given.items() if key not in unused}


def _destination(config: DictConfig, key: str) -> Path:
    """The path of an output file. Each job of a sweep gets a different one."""
    hydra, path = HydraConfig.get(), Path(str(config[key])).expanduser()
    if not in_sweep() or hydra.sweep.dir != "outputs/detect" or hydra.sweep.subdir != ".":
        path = hydra_directory() / path
    if not in_sweep() or len(Sweep().jobs) == 1:
        return path
    # A name such as out_${threshold}.npz may already differ between the jobs.
    template = str(OmegaConf.to_container(config)[key])  # type: ignore[call-overload, index]
    in_name = {key, *re.findall(r"\$\{([\w.]+)\}", template)}
    distinct = {tuple(o for o in job if override_key(o) in in_name) for job in Sweep().jobs}
    if len(distinct) == len(Sweep().jobs) > 0 or "${hydra:job.num}" in template:
        return path
    own = sorted(o.lstrip("+") for o in hydra.overrides.task if override_key(o) not in _SUFFIXES)
    folder = job_folder(path.parent, [o for o in own if o != "progress=false"], swept_overrides(own))
    return folder / path.name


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


def run(config: DictConfig) -> None:
    """Detect on one recording."""
    settings = plain(config)
    if settings["input"] is None or (settings["output"] is None and settings["annotations"] is None):
        raise TurboMPError("Name both files, as in: turbomp-detect input=frames.mat output=estimate.npz")
    packet_keys = keys_under(settings, "packets")
    decoding = construct("packets", PacketSettings, packet_keys) if packet_keys else None
    samples = SampleInput(settings, decoding) if has_samples(settings) else None
    inputs = [Path(settings[key]) for key in _FILES if isinstance(settings[key], str)]
    paths = _outputs(config, inputs + (samples.stream.files if samples else []))
    if "annotations" in paths and samples is None:
        raise TurboMPError("SigMF annotations describe IQ samples. For a grid, write a .npz or .mat output.")
    device = choose_device(settings["accelerator"])
    if samples is None:
        keys = {key: settings[key] for key in ("pilots_file", "truth_file", "max_input_gb", *_LAYOUT)}
        if decoding is not None:
            keys["data_symbols"] = lambda T: decoding.packets(T).symbols
        recording = read_recording(str(settings["input"]), **keys)
    pilots = samples.pilots if samples else as_pilots(recording.pilots)
    source, receiver = _choose_receiver(settings, pilots.N)
    if isinstance(receiver, torch.nn.Module):
        receiver.to(device)
    if samples:  # the search takes long, so a bad receiver is refused before it
        recording = samples.find_frames()
    given = _given(settings, recording.given, receiver, samples is not None)
    frames, M, _, N = recording.y.shape
    unused = f", {int((~pilots.used).sum())} resource elements unused" if pilots.occupancy < 1 else ""
    print(f"Read {frames} frames: K={pilots.K}, M={M}, T={pilots.T}, N={N}. Pilots: {pilots.kind}{unused}.")
    print(f"Receiver: {source}. Given: {', '.join(given) or 'nothing but y and the pilots'}.", flush=True)

    with ArrayStore(next(iter(paths.values())).parent) as store:
        with progress(frames, "frame", settings["progress"]) as bar:
            keys = {key: settings[key] for key in _DETECTION}
            keys |= {"decoding": decoding, "store": store, "keep_y": samples is not None and samples.keep_y}
            results = detect(receiver, recording, pilots, given, advance=bar.update, **keys)
        arrays = results.arrays | (samples.arrays() if samples else {})
        if samples:
            samples.check_delays(arrays)
        base = INDEX_BASE[paths["output"].suffix.lower()] if "output" in paths else 0
        if "output" in paths:
            write_result(paths["output"], arrays)
            print(f"Wrote {paths['output']}")
        summarise(arrays, pilots, base)
        if recording.active is not None:
            print(score_text(results, recording.active))
        if samples and samples.truth:
            print(samples.score(arrays))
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
