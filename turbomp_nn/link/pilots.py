"""Pilot objects, and the recognition of DFT rows in a dense array."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.memory import COMPLEX_BYTES, require_memory
from turbomp_nn._internal.tracing import carries_gradient, is_mapped
from turbomp_nn.errors import TurboMPError, require_integer

Value = TypeVar("Value")

# The RMS deviation from exact DFT rows that still counts as DFT. It allows for single-precision phases.
_DFT_TOLERANCE = 1e-3
_REMEMBERED = 2


class Pilots(ABC):
    """The pilots p[k, t, n] = amplitude[k] · unit[k, t, n] of K devices on T × N resource elements.

    The object is immutable, and its attributes are on the CPU. What is derived from it is cached per device.

    Attributes:
        amplitude: `[K]` or `[1]` float64, such that `unit` has mean power 1 on the used elements.
        used: `[T, N]` bool, false where no device transmits.
        differentiable: Whether a gradient flows back to the tensor that the pilots were made from. Such an
            object is part of one graph: make a new one for each backward pass.
    """

    K: int
    T: int
    N: int
    amplitude: Tensor
    used: Tensor
    differentiable = False

    def __init__(self) -> None:
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The result of `compute`, which runs once per key."""
        if key not in self._cache:
            # A later call may need it in a graph, whatever the mode of this one.
            with torch.inference_mode(False), torch.set_grad_enabled(self.differentiable):
                self._cache[key] = compute()
        return self._cache[key]

    @cached_property
    def power(self) -> Any:
        """P, the mean pilot power per device and used resource element: a float, unless `differentiable`."""
        power = self.cached("power", lambda: self.amplitude.square().mean())
        return power if self.differentiable else power.item()

    @cached_property
    def occupancy(self) -> float:
        """Share of the resource elements that carry pilots."""
        return self.used.double().mean().item()

    @cached_property
    def constant_modulus(self) -> bool:
        """Whether every device has one amplitude on all T × N resource elements."""
        return bool(((self._distinct().abs() - 1).abs() < _DFT_TOLERANCE).all())

    @cached_property
    def real(self) -> bool:
        """Whether no pilot has an imaginary part."""
        return bool((self._distinct().imag.abs() < _DFT_TOLERANCE).all())

    def subcarriers(self) -> Tensor:
        """`[K or 1, N]` bool, true where a device transmits on any symbol."""
        return (self._distinct() != 0).any(1)

    def _distinct(self) -> Tensor:
        """Normalised pilots of enough devices to decide the two properties above."""
        return self.unit(torch.arange(self.K))

    @property
    @abstractmethod
    def kind(self) -> str:
        """A short description for messages."""

    @abstractmethod
    def unit(self, devices: Tensor) -> Tensor:
        """Normalised pilots of the listed devices, `[..., T, N]` complex64, on the index's device.

        Differentiable pilots that were given in double precision stay in it.
        """

    @abstractmethod
    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        """Σ_k unit[k, i] · unit*[k, j] for broadcast resource elements i and j, numbered n·T + t."""

    def select(self, devices: Tensor) -> Tensor:
        """Pilots of the listed devices, `[..., T, N]` complex64."""
        unit = self.unit(devices).to(torch.complex64)
        if not self.differentiable and self.cached("normalised", lambda: bool((self.amplitude == 1).all())):
            return unit
        return unit * self.amplitude.float().to(devices.device).expand(self.K)[devices, None, None]

    def dense(self) -> Tensor:
        """All pilots, `[K, T, N]` complex64."""
        needed = 3 * COMPLEX_BYTES * self.K * self.T * self.N
        require_memory(needed, "The dense pilot array", "Pass the pilot object itself to the receiver.")
        return self.select(torch.arange(self.K))

    def reordered(self, subcarriers: Tensor) -> "Pilots":
        """The same pilots, with subcarrier n taken from `subcarriers[n]`."""
        return DensePilots(self.unit(torch.arange(self.K))[..., subcarriers] * self.amplitude[:, None, None])


class DftPilots(Pilots):
    """p[k, t, n] = weight[t, n] · exp(−j2π k · rows[t, n] / K), for k = 0 … K−1.

    Args:
        rows: `[T, N]` integers. Negate them for the other sign.
        K: Number of devices.
        weight: Scalar or `[T, N]` complex; zero marks an unused resource element.
    """

    def __init__(self, rows: Any, K: int, weight: Any = 1.0) -> None:
        super().__init__()
        K = require_integer("K", K)
        rows, weight = as_tensor("rows", rows).cpu(), as_tensor("weight", weight)
        self.differentiable, self._precision = carries_gradient(weight), _precision(weight)
        weight = weight.to("cpu", torch.complex128)
        if rows.ndim != 2 or rows.numel() == 0 or rows.is_complex() or (rows != rows.long()).any():
            raise TurboMPError(
                f"rows must be whole numbers of shape [T, N], not {rows.dtype} {list(rows.shape)}."
            )
        if weight.shape not in ((), rows.shape) or not weight.isfinite().all() or not weight.any():
            raise TurboMPError("weight must be a scalar or [T, N] like rows, finite, and not all zero.")
        self.K, (self.T, self.N) = K, rows.shape
        self.rows = rows.long() % K
        weight = weight.expand(rows.shape)
        self.used = weight != 0
        self.amplitude = weight[self.used].abs().square().mean().sqrt()[None]
        self.weight = weight / self.amplitude

    @property
    def kind(self) -> str:
        rows = self.rows[self.used]
        return "DFT rows" if len(rows.unique()) == len(rows) else "DFT rows, some repeated"

    def roots(self, device: torch.device) -> Tensor:
        """exp(−j2π·i/K), `[K]`."""

        def roots() -> Tensor:
            turns = torch.arange(self.K, dtype=torch.float64, device="cpu")
            return torch.exp(-2j * math.pi / self.K * turns).to(device, self._precision)

        return self.cached(("roots", device), roots)

    def unit(self, devices: Tensor) -> Tensor:
        def tables() -> tuple[Tensor, Tensor, Tensor | None]:
            plain = not self.differentiable and (self.weight == 1).all()
            weight = None if plain else self.weight.to(devices.device, self._precision)
            index = torch.int32 if self.K**2 < 2**31 else torch.int64  # the shorter division is much faster
            return self.rows.to(devices.device, index), self.roots(devices.device), weight

        rows, roots, weight = self.cached(("tables", devices.device), tables)
        turns = devices[..., None, None].to(rows) * rows % self.K
        values = roots.index_select(0, turns.flatten()).view(turns.shape)
        return values if weight is None else values * weight

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        rows, weight = self.rows.T.flatten(), self.weight.T.flatten()
        return self.K * (rows[left] == rows[right]) * weight[left] * weight[right].conj()

    def reordered(self, subcarriers: Tensor) -> Pilots:
        weight = (self.weight * self.amplitude)[:, subcarriers]
        return DftPilots(self.rows[:, subcarriers], self.K, weight)

    def subcarriers(self) -> Tensor:
        return self.used.any(0)[None]

    def _distinct(self) -> Tensor:
        return self.unit(torch.arange(min(self.K, 2)))


class DensePilots(Pilots):
    """Any pilots, given as `[K, T, N]` complex. A tensor that requires a gradient gets one."""

    def __init__(self, values: Any) -> None:
        super().__init__()
        values = as_tensor("pilots", values)
        self.differentiable, self._precision = carries_gradient(values), _precision(values)
        values = _checked(values)
        self.K, self.T, self.N = values.shape
        self.used = (values != 0).any(0)
        self.amplitude = (values.abs().square().sum((1, 2)) / self.used.sum()).sqrt()
        if (silent := (self.amplitude == 0).nonzero()).numel():
            raise TurboMPError(
                f"The pilot of device {int(silent[0])} (counted from 0) is all zero, so it could never be "
                "detected. Remove such devices from pilots."
            )
        self.values = values / self.amplitude[:, None, None]

    @property
    def kind(self) -> str:
        return "general"

    def unit(self, devices: Tensor) -> Tensor:
        values = self.cached(
            ("values", devices.device), lambda: self.values.to(devices.device, self._precision)
        )
        return values[devices]

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        flat = self.values.permute(2, 1, 0).flatten(0, 1)
        return self.cached("gram", lambda: flat @ flat.mH)[left, right]


class DevicePilots(DensePilots):
    """Random pilots `[K, T, N]` that were drawn on a GPU and stay there. Each is scaled to unit power.

    They use every resource element, so nothing has to be read on the host.
    """

    def __init__(self, values: Tensor) -> None:
        Pilots.__init__(self)
        (self.K, self.T, self.N), self._precision = values.shape, torch.complex64
        self.amplitude = torch.ones(1, dtype=torch.float64, device="cpu")
        self.used = torch.ones(self.T, self.N, dtype=torch.bool, device="cpu")
        self.values = (values / values.abs().square().mean((1, 2), keepdim=True).sqrt()).to(torch.complex128)


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor from a tensor, or from any numeric array whatever its byte order and strides."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            value = value.to_dense()
        if value.dtype in (torch.float16, torch.bfloat16, torch.complex32):
            raise TurboMPError(f"{name} is in half precision, which is too coarse. Use single or double.")
        return value.resolve_conj().resolve_neg()
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TurboMPError(f"{name} is not a rectangular numeric array: {error}") from error
    if array.dtype.kind not in "iufc":
        raise TurboMPError(f"{name} must be a numeric array, not {type(value).__name__} of {array.dtype}.")
    single = array.dtype.itemsize <= (8 if array.dtype.kind == "c" else 4)
    dtype = {"c": ("c8", "c16"), "f": ("f4", "f8")}.get(array.dtype.kind, ("i8", "i8"))[not single]
    array = np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])
    # NumPy calls an array contiguous whatever the stride of an axis of length one. PyTorch does not.
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array)


def _precision(given: Tensor) -> torch.dtype:
    """Finite differences need all the digits of a double-precision tensor."""
    double = carries_gradient(given) and given.dtype in (torch.float64, torch.complex128)
    return torch.complex128 if double else torch.complex64


def _checked(values: Tensor) -> Tensor:
    if values.ndim != 3 or values.numel() == 0:
        raise TurboMPError(f"pilots must have shape [K, T, N], not {list(values.shape)}.")
    if not values.isfinite().all():
        raise TurboMPError("pilots holds NaN or Inf. Put 0 on resource elements that carry no pilot.")
    if not values.any():
        raise TurboMPError("pilots is all zero. Pass the symbols that the devices transmit.")
    return values.to("cpu", torch.complex128)


def _recognise(values: Tensor) -> Pilots:
    """DFT rows have a single spectral line along the device axis, whatever their amplitude or sign."""
    values = _checked(values)
    lines = torch.fft.ifft(values, dim=0)
    power = lines.abs().square()
    peak, rows = power.max(0)
    if power.sum() - peak.sum() <= _DFT_TOLERANCE**2 * peak.sum():
        return DftPilots(rows, len(values), lines.gather(0, rows[None])[0])
    return DensePilots(values)


_recent: list[tuple[Tensor, Pilots]] = []


def as_pilots(pilots: Any) -> Pilots:
    """A pilot object from a `[K, T, N]` array; a pilot object passes through.

    The results for the last two arrays are cached, so a repeated call does not analyse an array again.
    A tensor that requires a gradient always becomes `DensePilots`, so that every entry can be trained.
    """
    if isinstance(pilots, Pilots):
        return pilots
    values = as_tensor("pilots", pilots)
    if is_mapped(values):
        raise TurboMPError(
            "vmap cannot run over pilots, since their values choose the algorithm. Use a loop."
        )
    if carries_gradient(values):
        return DensePilots(values)
    for seen, known in _recent:
        if (seen.device, seen.dtype) == (values.device, values.dtype) and torch.equal(seen, values):
            return known
    known = _recognise(values)
    _recent[:] = [(values.clone(), known), *_recent][:_REMEMBERED]
    return known
