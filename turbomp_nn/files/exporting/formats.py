"""Trace a graph, write it in one of the two formats, and run the written file."""

import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

Run = Callable[[Tensor], dict[str, Tensor]]
# The name under which a .pt2 file holds the metadata.
METADATA = "turbomp_nn.json"
OPSET = 18
# For the metadata. TF32 is too coarse for message passing, and some runtimes use it by default.
ON_GPU = {
    ".onnx": 'Use providers=[("CUDAExecutionProvider", {"use_tf32": 0})], or trtexec --noTF32.',
    ".pt2": 'Use torch.export.passes.move_to_device_pass(program, "cuda"), without TF32 or autocast.',
}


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


def as_onnx(program: ExportedProgram, metadata: dict[str, Any]) -> tuple[bytes, Run]:
    """The content of an ONNX file, and a function that runs that content."""
    import onnxruntime
    from onnxscript import optimizer

    names = list(metadata["outputs"])
    converted: Any = torch.onnx.export(
        program, input_names=["y"], output_names=names, opset_version=OPSET, optimize=False, verbose=False
    )
    # TensorRT's parser needs folded constants, for example as the axes of a sum. The optimiser's other rules
    # stay off, since they take x + 1e-30 for x.
    optimizer.fold_constants(converted.model, onnx_shape_inference=True)
    optimizer.remove_unused_nodes(converted.model)
    converted.model.metadata_props.update({key: json.dumps(value) for key, value in metadata.items()})
    model = converted.model_proto
    graph = model.graph
    for value in (*graph.input, *graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "frames"
    del graph.value_info[:]
    # The notes hold stack traces, with the paths of the machine that exports.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]

    content, options = model.SerializeToString(), onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    run = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"]).run
    return content, lambda y: dict(zip(names, map(torch.tensor, run(names, {"y": y.numpy()})), strict=True))


def as_pt2(program: ExportedProgram, metadata: dict[str, Any]) -> tuple[bytes, Run]:
    """The same for a .pt2 file."""
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    stream = io.BytesIO()
    torch.export.save(program, stream, extra_files={METADATA: json.dumps(metadata)})
    return stream.getvalue(), torch.export.load(io.BytesIO(stream.getvalue())).module()


FORMATS = {".onnx": as_onnx, ".pt2": as_pt2}
