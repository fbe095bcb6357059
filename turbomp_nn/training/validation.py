"""Run any receiver on simulated frames, and score it on the validation set."""

import inspect
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError
from turbomp_nn.evaluation.metrics import channel_energy, detection_errors, squared_error
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.link import Frames
from turbomp_nn.training.losses import Loss


def takes(receiver: nn.Module, argument: str) -> bool:
    """Whether the receiver's `forward` has this argument."""
    return isinstance(receiver, Receiver) or argument in inspect.signature(receiver.forward).parameters


def estimate_of(receiver: nn.Module, frames: Frames, layers: int, history: bool = False) -> Estimate:
    """The estimate after `layers` layers. A plain module gets `layers` and `history` if it takes them."""
    if isinstance(receiver, Receiver):
        return receiver.on_frames(frames, layers=layers, history=history)
    depth = {
        name: value for name, value in (("layers", layers), ("history", history)) if takes(receiver, name)
    }
    pilots = frames.pilots.dense().to(frames.y)
    estimate = receiver(frames.y, pilots, noise_var=frames.noise_var, channel_gain=1.0, **depth)
    if not isinstance(estimate, Estimate) or estimate.activity_prob.shape != frames.active.shape:
        raise TurboMPError("A receiver must return a turbomp_nn.Estimate whose activity_prob is [frames, K].")
    return estimate


class Sums(NamedTuple):
    """Sums over frames and ranks, in float64.

    Attributes:
        errors: `[layers]` squared error after each layer; NaN where the receiver does not show it.
        energy, wrong, loss: The channels' energy, misses and false alarms, and each frame's loss.
    """

    errors: Tensor
    energy: Tensor
    wrong: Tensor
    loss: Tensor


@torch.no_grad()
def score(
    receiver: nn.Module, batches: Iterable[Frames], layers: int, loss: Loss, device: torch.device
) -> tuple[Sums, tuple[Tensor, Tensor] | None]:
    """The sums over `batches`, and one true channel with its estimate. One batch is held at a time."""
    sums = Sums(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in (layers, (), (), ())))
    example = None
    for frames in batches:
        estimate = estimate_of(receiver, frames, layers, history=True)
        earlier = estimate.history[:-1] if len(estimate.history) == layers else ()
        errors = torch.stack([squared_error(layer, frames).double().sum() for layer in (*earlier, estimate)])
        sums.errors.add_(nn.functional.pad(errors, (layers - len(errors), 0), value=torch.nan))
        sums.energy.add_(channel_energy(frames).double().sum())
        sums.wrong.add_(torch.stack(detection_errors(estimate.active, frames.active)).sum())
        value = loss.of(estimate, frames)
        if value.isfinite() or frames.active.any():  # a ratio to the channel energy needs an active device
            sums.loss.add_(len(frames) * value)
        if example is None and len(frames.response):
            example = (
                frames.response[0, 0].clone(),
                estimate.channels_of(*frames.active.nonzero()[:1].T)[0, 0],
            )
        del estimate, earlier  # before the next ones are made
    return sums, example
