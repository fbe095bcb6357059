"""The module that is exported. It maps y, `[frames, M, T, N, 2]` real, to a dict of real tensors."""

from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.interface import Estimate
from turbomp_nn.interface.calling import call_receiver
from turbomp_nn.link import Pilots

# The fields of `Estimate` that become outputs, if the receiver fills them.
FIELDS = ("activity_prob", "error_var", "frequency_offset", "mean_delay", "noise_var", "residual_share")


class Graph(nn.Module):
    """A receiver with fixed pilots.

    A receiver may name its own graph, with a method `export_graph(pilots, symbols, **options)`. That returns
    a function from real y to the `Estimate`, `devices` and `channel_at`, which uses real tensors alone and
    serves any number of frames. Any other receiver's ordinary call is traced, and its `devices` are all K.

    Args:
        symbols: The symbols of the output `channel_at`.
        options: Keywords for the receiver's `forward`.
    """

    def __init__(self, receiver: Any, pilots: Pilots, symbols: list[float], options: dict[str, Any]) -> None:
        super().__init__()
        self.receiver, self.pilots, self.symbols, self.options = receiver, pilots, symbols, options
        self.own = hasattr(receiver, "export_graph") and receiver.export_graph(pilots, symbols, **options)

    def estimate(self, y: Tensor) -> Estimate:
        """The receiver's ordinary call."""
        y = torch.view_as_complex(y)
        return call_receiver(self.receiver, y, self.pilots, {"diagnose": False}, **self.options)

    def forward(self, y: Tensor) -> dict[str, Tensor]:
        if self.own:
            estimate, devices, channels = self.own(y)
        else:
            estimate = self.estimate(y)
            devices = torch.arange(self.pilots.K).repeat(y.shape[0], 1)
            channels = torch.view_as_real(estimate.channel_at(self.symbols).resolve_conj()).contiguous()
        # A program may read the outputs by position, so a new one goes to the end.
        outputs = {name: getattr(estimate, name) for name in FIELDS} | {
            "devices": devices,
            "channel_at": channels,
        }
        outputs |= (estimate.doubts if self.own else {}) | {"activity_llr": estimate.activity_llr}
        return {name: value for name, value in outputs.items() if value is not None}
