"""The modules that are exported. Each maps y, `[frames, M, T, N, 2]` real, to a dict of real tensors."""

from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.link import Pilots
from turbomp_nn.receivers.lite import LiteReceiver
from turbomp_nn.receivers.lite.estimate import LiteEstimate
from turbomp_nn.receivers.lite.pilots import PilotTables, pilot_tables

# The fields of `Estimate` that become outputs, if the receiver fills them.
FIELDS = ("activity_prob", "error_var", "frequency_offset", "mean_delay", "noise_var", "residual_share")


def _fields(estimate: Estimate) -> dict[str, Tensor]:
    return {name: getattr(estimate, name) for name in FIELDS if getattr(estimate, name) is not None}


class Graph(nn.Module):
    """Any receiver with fixed pilots. Its `devices` are all K, and it computes no doubts.

    Args:
        symbols: The symbols of the output `channel_at`.
        options: Keywords for the receiver's `forward`.
    """

    def __init__(
        self, receiver: nn.Module, pilots: Pilots, symbols: list[float], options: dict[str, Any]
    ) -> None:
        super().__init__()
        self.receiver, self.pilots, self.symbols, self.options = receiver, pilots, symbols, options
        self.dense_pilots = None if isinstance(receiver, Receiver) else pilots.dense()

    def estimate(self, y: Tensor) -> Estimate:
        """The receiver's ordinary call."""
        if isinstance(self.receiver, Receiver):
            return self.receiver(torch.view_as_complex(y), self.pilots, diagnose=False, **self.options)
        return self.receiver(torch.view_as_complex(y), self.dense_pilots, **self.options)

    def forward(self, y: Tensor) -> dict[str, Tensor]:
        estimate = self.estimate(y)
        frames, K = estimate.activity_prob.shape
        return _fields(estimate) | {
            "devices": torch.arange(K).repeat(frames, 1),
            "channel_at": torch.view_as_real(estimate.channel_at(self.symbols).resolve_conj()).contiguous(),
        }


class LiteGraph(Graph):
    """`turbo_mp_lite` on real tensors alone. Its `devices` are the candidates. Its doubts are outputs."""

    receiver: LiteReceiver

    def __init__(
        self, receiver: LiteReceiver, pilots: Pilots, symbols: list[float], options: dict[str, Any]
    ) -> None:
        super().__init__(receiver, pilots, symbols, options)
        for name, table in pilot_tables(pilots, receiver.anchor)._asdict().items():
            self.register_buffer(name, table.detach().contiguous())

    def forward(self, y: Tensor) -> dict[str, Tensor]:
        tables = PilotTables(*(getattr(self, name) for name in PilotTables._fields))
        estimate = self.receiver.on_real(y, tables, **self.options)
        assert isinstance(estimate, LiteEstimate)
        channels = estimate.grid.channels(estimate.mean, estimate.shift, y.new_tensor(self.symbols))
        return _fields(estimate) | {"devices": estimate.devices, "channel_at": channels} | estimate.doubts
