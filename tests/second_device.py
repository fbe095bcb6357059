"""A simulated GPU. Its tensors compute on the CPU, but obey CUDA's rules and avoid CUDA's known faults.

Importing this module registers the device with PyTorch, which cannot be undone. So the tests use it in a
process of their own: `python second_device.py NAME...` prints what goes wrong with each receiver, as JSON.
"""

import json
import sys
import traceback
import warnings
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_map_only

backend_registration._setup_privateuseone_for_python_backend("second")
DEVICE, CPU, aten = torch.device("second", 0), torch.device("cpu"), torch.ops.aten
FAULTS = set()


def fault(what):
    """Note a fault with the line that caused it. The call goes on, so that one run shows all faults."""
    ours = [frame for frame in traceback.extract_stack() if "turbomp_nn" in Path(frame.filename).parts]
    FAULTS.add(f"{what}, in {ours[-1].filename}:{ours[-1].lineno}" if ours else what)


def check_devices(operation, arguments, tensors):
    """CUDA takes CPU tensors only in copies, as indices, and as scalars of element-wise operations."""
    strangers = [x for x in tensors if not isinstance(x, Remote)]
    if operation.overloadpacket in (aten.copy_, aten._has_compatible_shallow_copy_type):
        return
    if operation.overloadpacket in (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_):
        if not isinstance(arguments[0], Remote):
            fault(f"{operation} on a CPU tensor with indices or values on the device")
        strangers = [x for x in strangers if x.ndim and not any(x is index for index in arguments[1])]
    elif torch.Tag.pointwise in operation.tags or operation.overloadpacket in (aten.fill_, aten.masked_fill_):
        written = arguments[0] if operation._schema.is_mutable else None
        strangers = [x for x in strangers if x.ndim or x is written]
    if strangers:
        fault(f"{operation} mixes the CPU and the device")


def check_known_faults(operation, arguments, keywords):
    """What CUDA computes wrongly, or refuses under `torch.use_deterministic_algorithms(True)`."""
    x, kind = arguments[0], operation.overloadpacket
    # With CUDA 12.6, the eigenvectors of such a batch are not orthonormal.
    if (
        kind is aten._linalg_eigh
        and x.dtype == torch.complex64
        and x.shape[-1] > 16
        and x.shape[:-2].numel() > 1
    ):
        fault(f"eigh of a batch of complex64 matrices {list(x.shape)}")
    if (
        operation in (aten.median.dim, aten.nanmedian.dim)
        or kind in (aten.histc, aten.put, aten.put_, aten.nll_loss_forward, aten.grid_sampler_2d_backward)
        or (kind in (aten.cumsum, aten.cumsum_) and (x.is_floating_point() or x.is_complex()))
        or (kind is aten.bincount and len(arguments) > 1 and arguments[1] is not None)
        or (kind in (aten.scatter_reduce, aten.scatter_reduce_) and arguments[4] == "prod")
    ):
        fault(f"{operation} is not deterministic")
    if keywords.get("generator") is not None:
        fault(f"{operation} on the device with a generator of the CPU")


class Remote(torch.Tensor):
    """A tensor on the device. `values` is its memory."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {
            "strides": values.stride(),
            "storage_offset": values.storage_offset(),
            "dtype": values.dtype,
        }
        self = cls._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        self.values = values
        return self

    def __repr__(self):
        return f"Remote({self.values})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def tolist(self):
        return self.values.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return compute(operation, args, kwargs or {})


def compute(operation, arguments, keywords):
    tensors = [x for x in tree_flatten((arguments, keywords))[0] if isinstance(x, torch.Tensor)]
    reads_device = any(isinstance(x, Remote) for x in tensors)
    target = keywords.get("device")
    ends_on_device = reads_device if target is None else target.type == DEVICE.type
    if not (reads_device or ends_on_device):
        return operation(*arguments, **keywords)
    if reads_device:
        check_devices(operation, arguments, tensors)
    if arguments:
        check_known_faults(operation, arguments, keywords)

    local, local_keywords = tree_map_only(Remote, lambda x: x.values, (arguments, keywords))
    if target is not None:
        local_keywords["device"] = CPU
    # Lazy conjugates and negatives are resolved at once, since PyTorch ignores those flags down here.
    eager = {aten._conj.default: aten._conj_physical.default, aten._neg_view.default: aten.neg.default}
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.Negative, False),
    ):
        result = eager.get(operation, operation)(*local, **local_keywords)
    if torch.Tag.inplace_view in operation.tags:  # the wrapper's own shape must follow
        with torch.utils._mode_utils.no_dispatch():
            arguments[0].as_strided_(result.shape, result.stride(), result.storage_offset())
    if operation._schema.is_mutable and operation.overloadpacket.__name__.endswith("_"):
        return arguments[0]
    return tree_map_only(torch.Tensor, Remote, result) if ends_on_device else result


class Operations(TorchDispatchMode):
    """Also sees the operations that have no tensor of the device among their arguments."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return compute(operation, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """Tensors from Python data bypass the dispatcher, so they are made on the CPU and then moved."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            like, *args = args
            function, kwargs = torch.tensor, {"dtype": like.dtype, "device": like.device} | kwargs
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)):
            return function(*args, **kwargs).to(device)
        return function(*args, **kwargs)


def trial(name, device, family, training):
    """The channel estimate of a plain call, or the gradient and the weights of one training step."""
    import turbomp_nn
    from turbomp_nn._internal.nested import map_tensors
    from turbomp_nn.evaluation.metrics import squared_error

    # Over 16 antennas, so that eigh meets large matrices.
    scenario = turbomp_nn.Scenario(K=100, M=2 if training or family != "dft" else 17, T=2, pilots=family)
    frames = turbomp_nn.simulate(scenario, 2, seed=3)
    frames = map_tensors(lambda x: x.to(device), frames)
    receiver = turbomp_nn.load(name).to(device)
    if not training:
        estimate = receiver.on_frames(frames, blind=family != "dft" and name != "oracle", diagnose=True)
        results = [estimate.channel_at([0, 1]), estimate.activity_prob]
    else:
        receiver.requires_grad_(True)
        optimizer = torch.optim.SGD(receiver.parameters(), lr=1e-3)
        squared_error(receiver.on_frames(frames, layers=4), frames).sum().log().backward()
        optimizer.step()
        used = [p for p in receiver.parameters() if p.grad is not None]
        results = [torch.cat([x.detach().flatten() for x in xs]) for xs in (used, [p.grad for p in used])]
    assert all(x.device == device for x in results), "a result is on another device"
    return [x.cpu() for x in results]


def problems(name):
    """What goes wrong with this receiver on the device, where the CPU is the reference."""
    from turbomp_nn.catalog.registry import TRAINED

    cases = [("dft", False), ("qpsk", False)] + [("dft", True)] * (name in TRAINED)
    for family, training in cases:
        try:
            expected = trial(name, CPU, family, training)
            with Constructors(), Operations():
                found = trial(name, DEVICE, family, training)
            for ours, theirs in zip(found, expected, strict=True):
                assert (ours - theirs).norm() <= 0.03 * theirs.norm(), "the answer differs from the CPU's"
        except Exception:
            yield f"{family} pilots, {training=}: {traceback.format_exc(limit=-10)}"
    yield from sorted(FAULTS)
    FAULTS.clear()


def refusals():
    """The device's own rules, each of which must show."""
    x, matrices = torch.ones(3).to(DEVICE), torch.eye(17, dtype=torch.complex64).repeat(2, 1, 1).to(DEVICE)
    wrong = {
        "mixing": lambda: x + torch.ones(3),
        "indexing the CPU": lambda: torch.ones(3)[x.long()],
        "median": lambda: x.median(0),
        "eigh": lambda: torch.linalg.eigh(matrices),
    }
    for what, attempt in wrong.items():
        attempt()
        if not FAULTS:
            yield f"{what} was allowed"
        FAULTS.clear()


def main(names):
    from turbomp_nn._internal import tracing
    from turbomp_nn._internal.kernels import backend

    warnings.simplefilter("ignore")
    tracing.ORDINARY.add(Remote)
    backend._ORDINARY = set()  # the CPU then takes no short cut that a GPU lacks
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch.is_autocast_enabled = lambda *_: False  # PyTorch has no autocast for this device
    with Operations():
        found = {"the device": list(refusals())}
    print(json.dumps(found | {name: list(problems(name)) for name in names}))


if __name__ == "__main__":
    main(sys.argv[1:])
