"""Skip a step whose gradient is not finite, and say why."""

import warnings

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError
from turbomp_nn.evaluation.metrics import squared_error
from turbomp_nn.interface import Estimate
from turbomp_nn.link import Frames

# A training that has skipped this many steps in a row will not recover.
_MOST_IN_A_ROW = 20
BAD_ESTIMATE = (
    "the receiver's estimate is not finite. If it was finite before the training, lower learning_rate. "
    "Otherwise look in the receiver for a division by zero"
)
BAD_LOSS = (
    "the loss is not finite, although the estimate is. Look in the loss for a division by zero or a "
    "logarithm of zero. Note that a batch may have no active device"
)
_GRADIENT = (
    "the gradient of the loss is not finite. Look for the root, the logarithm or the angle of zero. "
    "torch.autograd.detect_anomaly names the operation"
)


class BadSteps:
    """Keeps NaN and Inf out of the weights, the optimiser's state and the running statistics.

    Args:
        steps: The length of the training.

    Attributes:
        skipped, in_a_row: How many steps have been skipped in all, and since the last good one.
    """

    def __init__(self, steps: int) -> None:
        self.limit = min(steps, _MOST_IN_A_ROW)
        self.skipped = self.in_a_row = 0
        self._batches: list[tuple[Tensor, Estimate, Frames]] = []
        self._buffers: dict[str, Tensor] = {}

    def begin_step(self, model: nn.Module) -> None:
        """Remember the buffers, which the forward pass may change."""
        self._buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}

    def note(self, loss: Tensor, estimate: Estimate, frames: Frames) -> None:
        """Keep a batch of this step. It is looked at only if the step fails, so that a GPU need not wait."""
        self._batches.append((loss, estimate, frames))

    @torch.no_grad()
    def check(self, model: nn.Module, step: int, warn: bool) -> None:
        """Undo the step if a gradient is not finite. All ranks have the same gradients, so all agree."""
        finite = [p.grad.isfinite().all() for p in model.parameters() if p.grad is not None]
        batches, self._batches = self._batches, []
        if not finite or torch.stack(finite).all():
            self.in_a_row = 0
            return
        model.zero_grad()  # the optimiser leaves a parameter without a gradient alone
        for name, buffer in model.named_buffers():
            if name in self._buffers and buffer.shape == self._buffers[name].shape:
                buffer.copy_(self._buffers[name])
        cause = _GRADIENT
        for loss, estimate, frames in batches:
            if not loss.isfinite():
                total = squared_error(estimate, frames).sum() + estimate.activity_prob.sum()
                cause = BAD_LOSS if total.isfinite() else BAD_ESTIMATE
        self.skipped += 1
        self.in_a_row += 1
        if self.in_a_row >= self.limit:
            raise TurboMPError(f"Training failed in {self.in_a_row} steps in a row, because {cause}.")
        if warn and self.skipped == 1:
            counted = "TensorBoard's train/skipped_steps counts such steps."
            warnings.warn(f"Step {step} was skipped, because {cause}. {counted}", stacklevel=1)
