"""`turbomp-detect`."""

import math
from pathlib import Path

import numpy as np
from omegaconf import DictConfig
from tqdm import tqdm

from turbomp_nn.catalog import load
from turbomp_nn.cli.app import choose_device, launch, plain
from turbomp_nn.cli.findings import Findings, detect, estimated_snr_db
from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.recording import SIDE_INFORMATION, Recording, read_recording
from turbomp_nn.files.results import INDEX_BASE, check_output, write_result
from turbomp_nn.link import Pilots, as_pilots
from turbomp_nn.plots.figures import save_figure
from turbomp_nn.plots.findings import plot_findings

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


def _summarise(findings: Findings, recording: Recording, pilots: Pilots, base: int) -> None:
    arrays, active = findings.arrays, findings.arrays["active"]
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
        nmse = "" if findings.nmse_db is None else f", NMSE {findings.nmse_db:.2f} dB"
        pe = (misses + false_alarms) / active.size
        print(f"Against the truth: {misses} misses, {false_alarms} false alarms, Pe {pe:.1e}{nmse}")
    if "channel" not in arrays:
        print(
            "All channels would exceed max_dense_mb, so only the detected devices' are kept, in "
            "`detected_channel`."
        )


def run(config: DictConfig) -> None:
    """Detect on one file."""
    settings = plain(config)
    if settings["input"] is None or settings["output"] is None:
        raise TurboMPError("Name both files, as in: turbomp-detect input=frames.mat output=estimate.npz")
    source = settings["checkpoint"] or settings["receiver"]
    named = (source, settings["input"], settings["pilots_file"], settings["truth_file"])
    inputs = [Path(str(name)).expanduser() for name in named if name is not None]
    output, figure = (Path(str(settings[key])).expanduser() for key in ("output", "figure"))
    check_output(output, inputs)
    if settings["figure"] is not None:
        check_output(figure, inputs, (".png", ".pdf", ".svg"))
    options = settings["options"] | {
        key: settings[key] for key in ("threshold", "Q") if settings[key] is not None
    }
    receiver = load(source, **options).to(choose_device(settings["accelerator"]))

    recording = read_recording(str(settings["input"]), **{key: settings[key] for key in _READER})
    pilots = as_pilots(recording.pilots)
    given = recording.given | {key: settings[key] for key in SIDE_INFORMATION if settings[key] is not None}
    frames, M, T, N = recording.y.shape
    unused = f", {int((~pilots.used).sum())} resource elements unused" if pilots.occupancy < 1 else ""
    print(f"Read {frames} frames: K={pilots.K}, M={M}, T={T}, N={N}. Pilots: {pilots.kind}{unused}.")
    print(f"Receiver: {source}. Given: {', '.join(given) or 'nothing but y and the pilots'}.", flush=True)
    with tqdm(total=frames, unit="frame", disable=not settings["progress"]) as bar:
        findings = detect(
            receiver, recording, pilots, given, settings["chunk_frames"], settings["max_dense_mb"], bar.update
        )
    base = INDEX_BASE[output.suffix.lower()]
    write_result(output, findings.arrays)
    _summarise(findings, recording, pilots, base)
    print(f"Wrote {output}")
    if settings["figure"] is not None:
        save_figure(plot_findings(findings.arrays, base), figure)
        print(f"Plot: {figure}")


def main() -> None:
    """Entry point."""
    launch("detect", run)
