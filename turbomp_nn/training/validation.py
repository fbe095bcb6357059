"""Score any receiver on the validation set."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from turbomp_nn.evaluation.metrics import channel_energy, squared_error
from turbomp_nn.interface.calling import call_on_frames
from turbomp_nn.link import Frames
from turbomp_nn.training.losses import Loss


@torch.no_grad()
def score(
    receiver: nn.Module, batches: Iterable[Frames], layers: int, loss: Loss, device: torch.device
) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
    """Sums over `batches`, and one true channel with its estimate. One batch is held at a time.

    The float64 sums are the squared error after each layer (NaN where the receiver does not show it), the
    channels' energy, the misses and false alarms, the decisions on activity, and each frame's loss.
    """
    sums, example = torch.zeros(layers + 4, dtype=torch.float64, device=device), None
    for frames in batches:
        estimate = call_on_frames(receiver, frames, layers=layers, history=True)
        earlier = estimate.history[:-1] if len(estimate.history) == layers else ()
        errors = [squared_error(layer, frames).double().sum() for layer in (*earlier, estimate)]
        value = len(frames) * loss.of(estimate, frames)
        if not (value.isfinite() or frames.active.any()):  # a ratio to the energy needs an active device
            value = sums.new_zeros(())
        wrong = (estimate.active != frames.active).sum()
        parts = [*errors, channel_energy(frames).double().sum(), wrong, frames.active.numel(), value]
        sums += sums.new_tensor([math.nan] * (layers - len(errors)) + [float(part) for part in parts])
        if example is None and len(frames.response):
            first = estimate.channels_of(*frames.active.nonzero()[:1].T)
            example = (frames.response[0, 0].clone(), first[0, 0])
        del estimate, earlier  # before the next ones are made
    return sums, example
