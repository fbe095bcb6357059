"""Call any receiver in the same way: a `Receiver`, or a user's plain module or function."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.link import Frames, Pilots


def takes(receiver: Any, argument: str) -> bool:
    """Whether the receiver names this argument. A `**keywords` does not count."""
    if isinstance(receiver, Receiver):
        return argument != "device_gains" or argument in receiver.side_information
    return argument in _signature(receiver).parameters


def call_receiver(
    receiver: Any, y: Tensor, pilots: Pilots, offered: dict[str, Any] | None = None, **given: Any
) -> Estimate:
    """The checked estimate of y `[frames, M, T, N]`.

    A plain module gets dense pilots `[K, T, N]`, and all tensors on its own device and in its own precision.

    Args:
        offered: Arguments such as `layers`. The receiver gets those that it takes, unless they are None.
        given: Arguments that it always gets. If it cannot take one, the call is refused.
    """
    if not callable(receiver):
        raise TurboMPError(f"The receiver must be callable, not {receiver!r}. Get one from turbomp_nn.load.")
    taken = {name: x for name, x in (offered or {}).items() if x is not None and takes(receiver, name)}
    if isinstance(receiver, Receiver):
        return _checked(receiver(y, pilots, **taken | given), len(y), pilots.K)
    own = (*receiver.parameters(), *receiver.buffers()) if isinstance(receiver, nn.Module) else ()
    double = any(x.dtype in (torch.float64, torch.complex128) for x in own) and y.dtype == torch.complex128
    y = y.to(own[0].device if own else y.device, y.dtype if double else torch.complex64)
    arguments = {name: x.to(y.real) if isinstance(x, Tensor) else x for name, x in (taken | given).items()}
    try:
        _signature(receiver).bind_partial(y, pilots, **arguments)
    except TypeError as error:
        raise TurboMPError(
            f"The receiver cannot be called with (y, pilots, {', '.join(arguments)}): {error}. Add the "
            "argument to it, or do not pass it."
        ) from error
    return _checked(receiver(y, pilots.dense().to(y), **arguments), len(y), pilots.K)


def call_on_frames(
    receiver: Any, frames: Frames, blind: bool = False, layers: int | None = None, history: bool = False
) -> Estimate:
    """`Receiver.on_frames` for any receiver.

    A plain module gets `layers` and `history` if it takes them. Unless `blind` is set, it gets `noise_var`
    and `channel_gain`, and also `device_gains` if it takes them.
    """
    if isinstance(receiver, Receiver):
        estimate = receiver.on_frames(frames, blind, layers=layers, history=history)
        return _checked(estimate, *frames.active.shape)
    told = {} if blind else {"noise_var": frames.noise_var, "channel_gain": 1.0}
    offered = {"layers": layers, "history": history, "device_gains": None if blind else frames.device_gains}
    return call_receiver(receiver, frames.y, frames.pilots, offered, **told)


def _signature(receiver: Any) -> inspect.Signature:
    return inspect.signature(receiver.forward if isinstance(receiver, nn.Module) else receiver)


def _checked(estimate: Any, frames: int, K: int) -> Estimate:
    if not isinstance(estimate, Estimate) or estimate.activity_prob.shape != (frames, K):
        raise TurboMPError("A receiver must return a turbomp_nn.Estimate whose activity_prob is [frames, K].")
    return estimate
