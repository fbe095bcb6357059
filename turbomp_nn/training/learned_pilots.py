"""Pilots as trainable parameters, under a power constraint."""

import torch
from torch import Tensor, nn

from turbomp_nn.errors import require_choice
from turbomp_nn.link.pilots import Pilots


class LearnedPilots(nn.Module):
    """Free parameters w, mapped onto pilots that meet the constraint exactly at every step.

        "power":    p_k = w_k / rms(w_k)    each device has mean power 1 over the grid
        "modulus":  p   = w / |w|           every resource element has power 1, and only phases are learned

    Args:
        start: The pilots to start from.
    """

    def __init__(self, start: Pilots, constraint: str = "power") -> None:
        super().__init__()
        require_choice("constraint in learn_pilots", constraint, ["power", "modulus"])
        self.constraint = constraint
        # Real pairs, because `.to(dtype)` and DDP mishandle complex parameters.
        self.free = nn.Parameter(torch.view_as_real(start.dense()).contiguous().clone())

    def forward(self) -> Tensor:
        """`[K, T, N]` complex."""
        power = self.free.square().sum(-1, keepdim=True)
        if self.constraint == "power":
            power = power.mean((1, 2), keepdim=True)
        return torch.view_as_complex(self.free * power.clamp_min(1e-12).rsqrt())
