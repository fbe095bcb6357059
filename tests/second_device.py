"""A simulated GPU. Its tensors compute on the CPU, but obey CUDA's rules and avoid CUDA's known faults.

`python tests/second_device.py [NAME...]` runs the simulator and each receiver on it, and prints what goes
wrong as JSON. With `--device cuda`, the same checks run on a real GPU. `simulated_gpu` registers the device
with PyTorch, which cannot be undone, so tests use it in a process of their own.
"""

import argparse
import json
import sys
import traceback
import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_map_only

CPU, aten, CpuGenerator = torch.device("cpu"), torch.ops.aten, torch.Generator
FAULTS = set()
# What makes a GPU wait: the lines that read from it, and (line, values) of each copy to it.
READS, COPIES = [], []
_READING = (aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten._unique2)


def place():
    """The line of the package that is running."""
    frame = sys._getframe()
    while frame.f_back and "turbomp_nn" not in Path(frame.f_code.co_filename).parts:
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def fault(what):
    """Note a fault with the line that caused it. The call goes on, so that one run shows all faults."""
    FAULTS.add(f"{what}, in {place()}")


def count_transfers(operation, arguments, ends_on_device):
    kind, source = operation.overloadpacket, arguments[0] if arguments else None
    if kind is aten.copy_:
        source, ends_on_device = arguments[1], isinstance(arguments[0], Remote)
    indexing = kind in (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
    masked = indexing and any(isinstance(x, Remote) and x.dtype == torch.bool for x in arguments[1])
    if kind in _READING or masked or (isinstance(source, Remote) and not ends_on_device):
        READS.append(place())
    elif kind in (aten._to_copy, aten.copy_) and not isinstance(source, Remote):
        COPIES.append((place(), source.numel()))


class RemoteGenerator(CpuGenerator):
    """A generator of the device. It draws the numbers of the CPU's."""

    device = property(lambda _: torch.device("second", 0))


class _Generators(type):
    def __call__(cls, device="cpu"):
        return RemoteGenerator() if torch.device(device).type == "second" else CpuGenerator(device)

    def __instancecheck__(cls, instance):
        return isinstance(instance, CpuGenerator)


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


class Remote(torch.Tensor):
    """A tensor on the device. `values` is its memory."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {
            "strides": values.stride(),
            "storage_offset": values.storage_offset(),
            "dtype": values.dtype,
        }
        self = cls._make_wrapper_subclass(cls, values.shape, device="second:0", **layout)
        self.values = values
        return self

    def __repr__(self):
        return f"Remote({self.values})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def tolist(self):
        READS.append(place())
        return self.values.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return compute(operation, args, kwargs or {})


def compute(operation, arguments, keywords):
    tensors = [x for x in tree_flatten((arguments, keywords))[0] if isinstance(x, torch.Tensor)]
    reads_device = any(isinstance(x, Remote) for x in tensors)
    target = keywords.get("device")
    ends_on_device = reads_device if target is None else target.type == "second"
    if not (reads_device or ends_on_device):
        return operation(*arguments, **keywords)
    count_transfers(operation, arguments, ends_on_device)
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
        if (generator := kwargs.get("generator")) is not None:  # the dispatcher no longer shows its class
            result = function(*args, **kwargs)
            if isinstance(generator, RemoteGenerator) != isinstance(result, Remote):
                fault(f"{function.__name__} with the generator of another device")
            return result
        if function is torch.Tensor.new_tensor:
            like, *args = args
            function, kwargs = torch.tensor, {"dtype": like.dtype, "device": like.device} | kwargs
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)):
            return function(*args, **kwargs).to(device)
        return function(*args, **kwargs)


@contextmanager
def simulated_gpu():
    """The device, on which tensors can be made within this context."""
    from turbomp_nn._internal import tracing
    from turbomp_nn._internal.kernels import backend

    if not hasattr(torch, "second"):
        backend_registration._setup_privateuseone_for_python_backend("second")
    tracing.ORDINARY.add(Remote)
    backend._ORDINARY = set()  # the CPU then takes no short cut that a GPU lacks
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    with ExitStack() as stack:
        stack.enter_context(patch("torch.is_autocast_enabled", lambda *_: False))  # this device has none
        stack.enter_context(patch("torch.Generator", _Generators("Generator", (), {})))
        stack.enter_context(Constructors())
        stack.enter_context(Operations())
        yield torch.device("second", 0)


@contextmanager
def real_gpu(name):
    yield torch.empty(0, device=name).device


def trial(name, device, family, training):
    """The channel estimate of a plain call, or the gradient and the weights of one training step."""
    import turbomp_nn
    from turbomp_nn._internal.nested import map_tensors
    from turbomp_nn.evaluation.metrics import squared_error

    # Over 16 antennas, so that eigh meets large matrices.
    scenario = turbomp_nn.Scenario(K=100, M=2 if training or family != "dft" else 17, T=2, pilots=family)
    if name == "turbo_mp_flat":
        scenario = replace(scenario, T=24, N=1)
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


def problems(name, gpu):
    """What goes wrong with this receiver on the device, where the CPU is the reference."""
    from turbomp_nn.catalog.registry import TRAINED

    cases = [("dft", False), ("qpsk", False)] + [("dft", True)] * (name in TRAINED)
    for family, training in cases:
        try:
            expected = trial(name, CPU, family, training)
            with gpu() as device:
                found = trial(name, device, family, training)
            for ours, theirs in zip(found, expected, strict=True):
                assert (ours - theirs).norm() <= 0.03 * theirs.norm(), "the answer differs from the CPU's"
        except Exception:
            yield f"{family} pilots, {training=}: {traceback.format_exc(limit=-10)}"
    yield from sorted(FAULTS)
    FAULTS.clear()


def simulator_problems(gpu):
    """Frames that are drawn on the device have other random numbers, so their statistics are tested."""
    from turbomp_nn import Scenario, link, simulate

    moving = {"frequency_offset_hz": [-300, 300], "doppler_hz": 100, "gain_db": [-3, 3]}
    channels = link.TdlChannel(), link.TdlChannel(**moving), link.ClusteredChannel(), link.RayleighChannel()
    scenario = Scenario(K=200, M=4, T=2, N=12, activity_rate=0.2, snr_db=0, pilots="qpsk")
    for channel in channels:
        try:
            with gpu() as device:
                frames = simulate(scenario, 16, channel, device=device)
                assert frames.y.device == frames.active.device == device, "a result is on another device"
                found = float(frames.y.abs().square().mean()), float(frames.active.float().mean())
            expected = float(simulate(scenario, 16, channel).y.abs().square().mean()), scenario.activity_rate
            assert all(0.7 < a / b < 1.4 for a, b in zip(found, expected, strict=True)), (found, expected)
        except Exception:
            yield f"{channel}: {traceback.format_exc(limit=-10)}"
    yield from sorted(FAULTS)
    FAULTS.clear()


def refusals(device):
    """The simulated device's own rules, each of which must show."""
    x, matrices = torch.ones(3).to(device), torch.eye(17, dtype=torch.complex64).repeat(2, 1, 1).to(device)
    attempts = {
        "mixing": (FAULTS, lambda: x + torch.ones(3)),
        "indexing the CPU": (FAULTS, lambda: torch.ones(3)[x.long()]),
        "median": (FAULTS, lambda: x.median(0)),
        "eigh": (FAULTS, lambda: torch.linalg.eigh(matrices)),
        "the CPU's generator": (FAULTS, lambda: torch.rand(1, device=device, generator=torch.Generator())),
        "item": (READS, lambda: float(x.sum())),
        "a mask": (READS, lambda: x[x > 0]),
        "a copy back": (READS, x.cpu),
        "a copy": (COPIES, lambda: torch.ones(3).to(device)),
    }
    for what, (record, attempt) in attempts.items():
        record.clear()
        attempt()
        if not record:
            yield f"{what} went unnoticed"
    FAULTS.clear()


def main():
    from turbomp_nn import NAMES

    shipped = [name for name in NAMES if name != "lista"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=shipped, help="receivers; by default all that are shipped"
    )
    parser.add_argument("--device", help="a real device such as cuda, in place of the simulated one")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    gpu = partial(real_gpu, options.device) if options.device else simulated_gpu
    with gpu() as device:
        found = {"the device": [] if options.device else list(refusals(device))}
    found["the simulator"] = list(simulator_problems(gpu))
    found |= {name: list(problems(name, gpu)) for name in options.names}
    print(json.dumps(found, indent=1))
    return int(any(found.values()))


if __name__ == "__main__":
    sys.exit(main())
