"""`turbomp-export`."""

from pathlib import Path

from omegaconf import DictConfig

from turbomp_nn.cli.app import launch, options_of, plain
from turbomp_nn.cli.receiver_list import build_receiver
from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.exporting import export
from turbomp_nn.files.exporting.formats import FORMATS
from turbomp_nn.files.recording import read_pilots
from turbomp_nn.files.results import check_output

_EXPORT_KEYS = ("layers", "symbols", "frames", "subcarrier_spacing", "symbol_duration")


def run(config: DictConfig) -> None:
    """Export one receiver."""
    settings = plain(config)
    if settings["output"] is None or settings["M"] is None:
        raise TurboMPError(
            "Name the output and the number of antennas, as in: turbomp-export receiver=turbo_mp_lite "
            "pilots_file=pilots.npy M=8 output=rx.onnx"
        )
    if settings["accelerator"] not in ("auto", "cpu"):
        raise TurboMPError("An export runs on the CPU, also for a file for a GPU. Leave accelerator out.")
    output = Path(str(settings["output"])).expanduser()
    named = (settings[key] for key in ("checkpoint", "receiver", "pilots_file"))
    check_output(output, [Path(name) for name in named if isinstance(name, str)], list(FORMATS))
    options = options_of(settings["options"] or {})
    receiver = build_receiver(settings["receiver"], settings["checkpoint"], **options)
    if settings["pilots_file"] is not None:
        layout = (settings[key] for key in ("names", "pilots_axes", "N", "T"))
        pilots = read_pilots(str(settings["pilots_file"]), *layout)
    elif (pilots := getattr(receiver, "own_pilots", None)) is None:
        raise TurboMPError("The pilots become constants of the file. Name them: pilots_file=pilots.npy")

    if settings["progress"]:
        print("Tracing the receiver and checking the file. This takes a few minutes.", flush=True)
    metadata = export(receiver, pilots, output, settings["M"], **{key: settings[key] for key in _EXPORT_KEYS})
    for side in ("inputs", "outputs"):
        shapes = (f"{name} [{', '.join(map(str, shape))}]" for name, shape in metadata[side].items())
        print(f"{side.capitalize()}: {', '.join(shapes)}")
    print(f"On new frames, its channels differ from PyTorch's by {metadata['difference_db']:.0f} dB.")
    print(f"Wrote {output}\nOn a GPU: {metadata['on_gpu']}")


def main() -> None:
    """Entry point."""
    launch("export", run)
