"""Score any receiver on the validation set."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.evaluation.metrics import channel_energy, detection_errors, squared_error
from turbomp_nn.interface.calling import call_on_frames
from turbomp_nn.link import Frames
from turbomp_nn.training.losses import Loss


class Sums(NamedTuple):
    """Sums over frames and ranks, in float64.

    Attributes:
        errors: `[layers]` squared error after each layer; NaN where the receiver does not show it.
        energy, loss: The channels' energy, and each frame's loss.
        wrong, decisions: Misses and false alarms, and the decisions on activity that they are among.
    """

    errors: Tensor
    energy: Tensor
    wrong: Tensor
    decisions: Tensor
    loss: Tensor


@torch.no_grad()
def score(
    receiver: nn.Module, batches: Iterable[Frames], layers: int, loss: Loss, device: torch.device
) -> tuple[Sums, tuple[Tensor, Tensor] | None]:
    """The sums over `batches`, and one true channel with its estimate. One batch is held at a time."""
    sums = Sums(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in [layers] + [()] * 4))
    example = None
    for frames in batches:
        estimate = call_on_frames(receiver, frames, layers=layers, history=True)
        earlier = estimate.history[:-1] if len(estimate.history) == layers else ()
        errors = torch.stack([squared_error(layer, frames).double().sum() for layer in (*earlier, estimate)])
        sums.errors.add_(nn.functional.pad(errors, (layers - len(errors), 0), value=torch.nan))
        sums.energy.add_(channel_energy(frames).double().sum())
        sums.wrong.add_(torch.stack(detection_errors(estimate.active, frames.active)).sum())
        sums.decisions.add_(frames.active.numel())
        value = loss.of(estimate, frames)
        if value.isfinite() or frames.active.any():  # a ratio to the channel energy needs an active device
            sums.loss.add_(len(frames) * value)
        if example is None and len(frames.response):
            first = estimate.channels_of(*frames.active.nonzero()[:1].T)
            example = (frames.response[0, 0].clone(), first[0, 0])
        del estimate, earlier  # before the next ones are made
    return sums, example
