"""Trace a graph, write it in one of the two formats, and run the written file."""

import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from turbomp_nn.errors import TurboMPError

Run = Callable[[Tensor], dict[str, Tensor]]
# The name under which a .pt2 file holds the metadata.
METADATA = "turbomp_nn.json"
OPSET = 18


class Format(NamedTuple):
    """`write` gives a file's content from a program, its outputs' names and the metadata. `open` runs it.

    `on_gpu` goes into the metadata. TF32 is too coarse for message passing, so it says how to avoid that.
    """

    write: Callable[[ExportedProgram, list[str], dict[str, Any]], bytes]
    open: Callable[[bytes], Run]
    on_gpu: str
    needs: tuple[str, ...] = ()

    def require_packages(self) -> None:
        """Refuse if one of the packages that it needs is missing."""
        if missing := [name for name in self.needs if find_spec(name) is None]:
            raise TurboMPError(
                f"An ONNX export needs {', '.join(missing)}. Install the extra with "
                "pip install '.[export]', or write a .pt2 file."
            )


@contextmanager
def quiet() -> Iterator[None]:
    """Hide PyTorch's notes on its own internals, which a user cannot act on."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        # A trace that fails prints all its operations.
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(disabled)


def trace(graph: nn.Module, y: Tensor, free_frames: bool) -> ExportedProgram:
    """The graph's operations on `y`. With `free_frames`, y has two or more frames, and any number will do."""
    shapes = ({0: Dim.DYNAMIC},) if free_frames else None
    return torch.export.export(graph, (y,), dynamic_shapes=shapes, strict=False)


class FrameByFrame(nn.Module):
    """A loop over the frames, for a graph that can be traced only for a fixed number of them."""

    def __init__(self, graph: nn.Module, y: Tensor) -> None:
        super().__init__()
        self.one_frame = trace(graph, y[:1], False).module(check_guards=False)

    def forward(self, y: Tensor) -> dict[str, Tensor]:
        from torch._higher_order_ops.map import map as map_frames

        def one(frame: Tensor) -> dict[str, Tensor]:
            return {name: value[0].clone() for name, value in self.one_frame(frame[None]).items()}

        return map_frames(one, y)  # type: ignore[arg-type]


def _write_onnx(program: ExportedProgram, outputs: list[str], metadata: dict[str, Any]) -> bytes:
    import onnx
    from onnxscript import optimizer

    converted = torch.onnx.export(
        program, input_names=["y"], output_names=outputs, opset_version=OPSET, optimize=False, verbose=False
    )
    assert converted is not None
    # TensorRT's parser needs folded constants, for example as the axes of a sum. The optimiser's other rules
    # stay off, since they take x + 1e-30 for x.
    optimizer.fold_constants(converted.model, onnx_shape_inference=True)
    optimizer.remove_unused_nodes(converted.model)
    model = converted.model_proto
    graph = model.graph
    for value in (*graph.input, *graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "frames"
    del graph.value_info[:]
    # The notes hold stack traces, with the paths of the machine that exports.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]
    if custom := {node.op_type for node in graph.node if node.domain not in ("", "ai.onnx")}:
        raise TurboMPError(
            f"ONNX has no standard operator for {', '.join(sorted(custom))}. Write a .pt2 file."
        )
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    return model.SerializeToString()


def _open_onnx(content: bytes) -> Run:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    return lambda y: dict(zip(names, map(torch.from_numpy, session.run(None, {"y": y.numpy()})), strict=True))


def _write_pt2(program: ExportedProgram, outputs: list[str], metadata: dict[str, Any]) -> bytes:
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    stream = io.BytesIO()
    torch.export.save(program, stream, extra_files={METADATA: json.dumps(metadata)})
    return stream.getvalue()


def _open_pt2(content: bytes) -> Run:
    return torch.export.load(io.BytesIO(content)).module()


_ONNX_ON_GPU = 'Use providers=[("CUDAExecutionProvider", {"use_tf32": 0})], or trtexec --noTF32.'
_PT2_ON_GPU = 'Use torch.export.passes.move_to_device_pass(program, "cuda"), without TF32 or autocast.'
FORMATS = {
    ".onnx": Format(_write_onnx, _open_onnx, _ONNX_ON_GPU, ("onnx", "onnxscript", "onnxruntime")),
    ".pt2": Format(_write_pt2, _open_pt2, _PT2_ON_GPU),
}
