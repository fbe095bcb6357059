"""The state that every form of approximate message passing (AMP) carries from layer to layer.

    z = y − A·x̂ + o,    o = δ·J·z_old + (1 − δ)·o_old

z is the residual, o is the Onsager term, and δ is the damping. J is the Jacobian of A·x̂ with respect to the
old residual. It depends on the denoiser, so each receiver computes its own.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import mean_power
from turbomp_nn.unfolding.loop import damped


class AmpState(NamedTuple):
    """The state between two layers. Every tensor has the frames on its first axis.

    Attributes:
        y, residual, onsager: The received grid, z and o, complex or real, in the layout of the operator.
        power: `[frames]` the mean of |z|².
        per_frame: Whatever else the receiver keeps of each frame, such as λ.
        devices, present: `[frames, D]` the candidates, and False where an entry only pads a shorter list.
        prob, llr: `[frames, D]` their probabilities of activity, and the log odds of these.
        last_scan: What a `Shortlist` remembers of its last scan.
        per_device: Whatever else the receiver keeps of each candidate: nested tuples of `[frames, D, ...]`.
        output: What the last layer left for `Iteration.estimate`.
        score: `[frames, K]` what the last scan found for each device.
    """

    y: Tensor
    residual: Tensor
    onsager: Tensor
    power: Tensor
    per_frame: Any = None
    devices: Any = None
    present: Any = None
    prob: Any = None
    last_scan: Any = None
    per_device: Any = None
    output: Any = None
    llr: Any = None
    score: Any = None

    @classmethod
    def start(cls, y: Tensor, **fields: Any) -> Self:
        """Before the first layer, x̂ is 0 and the residual is y."""
        return cls(y, y, torch.zeros_like(y), mean_power(y))._replace(**fields)

    def updated(self, signal: Tensor, onsager: Tensor, damping: Tensor | float, **fields: Any) -> Self:
        """The state with the next residual and its power, and with any other `fields` replaced.

        Args:
            signal: A·x̂, for an estimate x̂ that is already damped.
            onsager: J·z_old, which is damped here.
            damping: δ, one number or `[frames]`.
        """
        onsager = damped(self.onsager, onsager, damping)
        residual = self.y - signal + onsager
        return self._replace(residual=residual, onsager=onsager, power=mean_power(residual), **fields)
