"""`turbomp_nn.export`: the module that is traced, and its comparison with the written file on new frames."""

import copy
import math
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn._internal.atomic import replacing
from turbomp_nn._internal.version import __version__
from turbomp_nn.errors import TurboMPError, plain_number, require_integer
from turbomp_nn.files.exporting.formats import FORMATS, ON_GPU, FrameByFrame, Run, quiet, trace
from turbomp_nn.files.results import check_output
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.interface.calling import call_receiver
from turbomp_nn.link import Pilots, Scenario, TdlChannel, as_pilots, simulate
from turbomp_nn.link.scenario import NORMAL_SYMBOL, as_symbols

FORMAT_VERSION = 1
# A file has a fixed number of layers. The default is the depth at which most shipped receivers are trained.
_LAYERS = 10
# The check also runs at this amplitude, since a file must take y at any scale.
_SMALL_SCALE = 1e-6
# The fields of `Estimate` that become outputs, if the receiver fills them.
FIELDS = ("activity_prob", "error_var", "frequency_offset", "mean_delay", "noise_var", "residual_share")
# Rounding can change which silent devices are candidates, so the two results are not equal to the last digit.
_MOST_DIFFERENCE_DB = -40.0
_MOST_PROB_DIFFERENCE = 0.02
_MOST_RELATIVE_DIFFERENCE = 0.05


def export(
    receiver: nn.Module,
    pilots: Any,
    path: str | os.PathLike[str],
    M: int,
    *,
    layers: int | None = None,
    symbols: Any = None,
    frames: int | None = None,
    subcarrier_spacing: float | None = None,
    symbol_duration: float | None = None,
) -> dict[str, Any]:
    """Write the receiver with these pilots as constants, and return the file's metadata.

    The file maps `y`, float32 `[frames, M, T, N, 2]`, to `activity_prob`, `devices`, `channel_at` and further
    outputs. It is compared with the receiver on new frames, and kept only if the two agree.

    Args:
        pilots: `[K, T, N]` complex tensor or array, or a `Pilots` object.
        path: It ends in .onnx, for a receiver with a method `export_graph` such as `turbo_mp_lite`, or in
            .pt2, for any receiver that PyTorch can trace.
        M: The number of antennas.
        layers: The number of layers. By default, a `Receiver` has its option `layers`, or else 10.
        symbols: Where `channel_at` is taken, counted from the first pilot symbol. By default, all T.
        frames: Fix the number of frames per call. By default any number will do.
        subcarrier_spacing, symbol_duration: As in a call of the receiver.
    """
    path = Path(path).expanduser()
    check_output(path, [], list(FORMATS))
    suffix, name = path.suffix.lower(), getattr(receiver, "kind", None) or type(receiver).__name__
    _require_exportable(receiver, name, suffix)
    pilots, M = as_pilots(pilots.detach() if isinstance(pilots, Tensor) else pilots), require_integer("M", M)
    frames = None if frames is None else require_integer("frames", frames)
    symbols = as_symbols(range(pilots.T) if symbols is None else symbols).tolist()
    own = getattr(receiver, "options", None)
    own = own if isinstance(own, dict) else {}
    if layers is None and isinstance(receiver, Receiver):
        layers = own.get("layers", _LAYERS)
    given = {"layers": layers, "subcarrier_spacing": subcarrier_spacing, "symbol_duration": symbol_duration}
    options = {key: plain_number(value) for key, value in given.items() if value is not None}

    receiver = copy.deepcopy(receiver).to("cpu").float().eval().requires_grad_(False)
    if isinstance(receiver, Receiver):
        receiver.check_grid(pilots.N, subcarrier_spacing)
    spacing = subcarrier_spacing or own.get("subcarrier_spacing") or 15e3
    graph = Graph(receiver, pilots, symbols, options)

    with torch.no_grad(), quiet():
        y = example(pilots, M, spacing, frames or 2, seed=0)
        graph.estimate(y)  # bad input is refused here, with the receiver's own message
        shapes = {key: ["frames", *value.shape[1:]] for key, value in graph(y).items()}
        metadata = {
            "format_version": FORMAT_VERSION,
            "turbomp_nn_version": __version__,
            "receiver": name,
            "layers": options.get("layers"),
            "frames": frames,
            **{"K": pilots.K, "M": M, "T": pilots.T, "N": pilots.N, "D": shapes["devices"][1]},
            "subcarrier_spacing": float(spacing),
            "symbol_duration": float(symbol_duration or NORMAL_SYMBOL / spacing),
            "symbols": symbols,
            "threshold": getattr(receiver, "threshold", 0.5),
            "trained_for": own.get("trained_for"),
            "inputs": {"y": ["frames", *y.shape[1:]]},
            "outputs": shapes,
            "on_gpu": ON_GPU[suffix],
        }
        try:
            # A trace computes on tensors without values, and these must not stay in the pilots' cache.
            traced = copy.copy(graph)
            traced.pilots = copy.copy(pilots)
            vars(traced.pilots)["_cache"] = dict(pilots._cache)
            looped = frames is None and not graph.own
            program = trace(FrameByFrame(traced, y) if looped else traced, y, frames is None)
            content, run = FORMATS[suffix](program, metadata)
        except Exception as error:  # PyTorch raises many kinds, from wherever its tracing stopped
            raise TurboMPError(f"{name} cannot be exported: {_reason(error)}") from error
        tests = example(pilots, M, spacing, frames or 3, 1), example(pilots, M, spacing, frames or 1, 2)
        difference = max(difference_db(graph, run, y) for y in (tests[0], _SMALL_SCALE * tests[1]))
    with replacing(path) as stream:
        stream.write(content)
    return metadata | {"difference_db": difference}


def _require_exportable(receiver: Any, name: str, suffix: str) -> None:
    if not isinstance(receiver, nn.Module):
        raise TurboMPError(f"Export a torch.nn.Module, such as one from turbomp_nn.load, not a {name}.")
    if suffix == ".onnx" and not hasattr(receiver, "export_graph"):
        raise TurboMPError(
            f"{name} cannot be exported to ONNX: it computes on complex tensors, which ONNX lacks. Export "
            "turbo_mp_lite or another MovingReceiver, or try a .pt2 file."
        )
    if suffix == ".onnx" and not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise TurboMPError("An ONNX export needs an extra: pip install '.[export]'. Or write a .pt2 file.")


def _reason(error: Exception) -> str:
    text = f"{type(error).__name__}: {error}".partition("\n")[0][:200]
    if any(word in text for word in ("DataDependent", "data-dependent", "DynamicOutputShape", ".numpy()")):
        return (
            "its sizes or its next step depend on the values of the data, but a file holds one fixed "
            "sequence of operations. Export turbo_mp_lite or turbo_mp_nn."
        )
    return f"PyTorch could not trace it ({text})."


class Graph(nn.Module):
    """A receiver with fixed pilots. It maps y, `[frames, M, T, N, 2]` real, to a dict of real tensors.

    A receiver may name its own graph, with a method `export_graph(pilots, symbols, **options)`. That returns
    a function from real y to the `Estimate`, `devices` and `channel_at`, which uses real tensors alone and
    serves any number of frames. Any other receiver's ordinary call is traced, and its `devices` are all K.

    Args:
        symbols: The symbols of the output `channel_at`.
        options: Keywords for the receiver's `forward`.
    """

    def __init__(self, receiver: Any, pilots: Pilots, symbols: list[float], options: dict[str, Any]) -> None:
        super().__init__()
        self.receiver, self.pilots, self.symbols, self.options = receiver, pilots, symbols, options
        self.own = hasattr(receiver, "export_graph") and receiver.export_graph(pilots, symbols, **options)

    def estimate(self, y: Tensor) -> Estimate:
        """The receiver's ordinary call."""
        y = torch.view_as_complex(y)
        return call_receiver(self.receiver, y, self.pilots, {"diagnose": False}, **self.options)

    def forward(self, y: Tensor) -> dict[str, Tensor]:
        if self.own:
            estimate, devices, channels = self.own(y)
        else:
            estimate = self.estimate(y)
            devices = torch.arange(self.pilots.K).repeat(y.shape[0], 1)
            channels = torch.view_as_real(estimate.channel_at(self.symbols).resolve_conj()).contiguous()
        # A program may read the outputs by position, so a new one goes to the end.
        outputs = {name: getattr(estimate, name) for name in FIELDS}
        outputs |= {"devices": devices, "channel_at": channels}
        outputs |= (estimate.doubts if self.own else {}) | {"activity_llr": estimate.activity_llr}
        return {name: value for name, value in outputs.items() if value is not None}


def example(pilots: Pilots, M: int, spacing: float, frames: int, seed: int) -> Tensor:
    """`[frames, M, T, N, 2]` lightly loaded frames at an SNR of 10 dB."""
    K, T, N = pilots.K, pilots.T, pilots.N
    rate = min(0.5, max(2, min(20, T * N / 24)) / K)
    scenario = Scenario(K, M, T, N, 10 - 10 * math.log10(pilots.power), rate, spacing)
    channel = TdlChannel(frequency_offset_hz=[-spacing / 300, spacing / 300])
    return torch.view_as_real(simulate(scenario, frames, channel, pilots, seed, "export").y).contiguous()


def difference_db(graph: Graph, run: Run, y: Tensor) -> float:
    """The energy of the channels' difference over their energy. A file that differs too much is refused."""
    expected, got = graph.estimate(y), run(y)
    wanted = torch.view_as_real(expected.channel_at(graph.symbols).resolve_conj())
    frame = torch.arange(len(y))[:, None].expand(got["devices"].shape)
    error = wanted.index_put((frame, got["devices"]), -got["channel_at"], accumulate=True)
    ratio = (torch.linalg.vector_norm(error) / (torch.linalg.vector_norm(wanted) + 1e-30)).square()
    difference = float(10 * (ratio + 1e-20).log10())

    wrong = [] if difference <= _MOST_DIFFERENCE_DB else [f"channel_at (by {difference:.0f} dB)"]
    if not (got["activity_prob"] - expected.activity_prob).abs().max() <= _MOST_PROB_DIFFERENCE:
        wrong.append("activity_prob")
    for name in sorted(got.keys() & vars(expected).keys() - {"activity_prob"}):
        ours, theirs = getattr(expected, name), got[name]
        ours, theirs = (x[expected.active] if x.ndim == 2 else x for x in (ours, theirs))
        if not (ours - theirs).double().norm() <= _MOST_RELATIVE_DIFFERENCE * ours.double().norm():
            wrong.append(name)
    if wrong:
        raise TurboMPError(
            f"The exported file differs from the receiver in {' and '.join(wrong)} on new frames, so it was "
            "not kept. Look for randomness, state that changes between calls, or an iteration that diverges."
        )
    return difference
