"""`turbomp_nn.export`."""

import copy
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn._internal.atomic import replacing
from turbomp_nn._internal.version import __version__
from turbomp_nn.errors import TurboMPError, plain_number, require_integer
from turbomp_nn.files.exporting.formats import FORMATS, ON_GPU, FrameByFrame, quiet, trace
from turbomp_nn.files.exporting.graphs import Graph, difference_db, example
from turbomp_nn.files.results import check_output
from turbomp_nn.interface import Receiver
from turbomp_nn.link import as_pilots
from turbomp_nn.link.symbols import NORMAL_SYMBOL, as_symbols

FORMAT_VERSION = 1
# A file has a fixed number of layers. The default is the depth at which most shipped receivers are trained.
_LAYERS = 10
# The check also runs at this amplitude, since a file must take y at any scale.
_SMALL_SCALE = 1e-6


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
