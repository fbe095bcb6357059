"""The module that is exported, and its comparison with the written file on new frames."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.exporting.formats import Run
from turbomp_nn.interface import Estimate
from turbomp_nn.interface.calling import call_receiver
from turbomp_nn.link import Pilots, Scenario, TdlChannel, simulate

# The fields of `Estimate` that become outputs, if the receiver fills them.
FIELDS = ("activity_prob", "error_var", "frequency_offset", "mean_delay", "noise_var", "residual_share")
# Rounding can change which silent devices are candidates, so the two results are not equal to the last digit.
_MOST_DIFFERENCE_DB = -40.0
_MOST_PROB_DIFFERENCE = 0.02
_MOST_RELATIVE_DIFFERENCE = 0.05


class Graph(nn.Module):
    """A receiver with fixed pilots. It maps y, `[frames, M, T, N, 2]` real, to a dict of real tensors.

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
        outputs = {name: getattr(estimate, name) for name in FIELDS}
        outputs |= {"devices": devices, "channel_at": channels}
        outputs |= (estimate.doubts if self.own else {}) | {"activity_llr": estimate.activity_llr}
        return {name: value for name, value in outputs.items() if value is not None}


def example(pilots: Pilots, M: int, spacing: float, frames: int, seed: int) -> Tensor:
    """`[frames, M, T, N, 2]` lightly loaded frames at an SNR of 10 dB."""
    K, T, N = pilots.K, pilots.T, pilots.N
    rate = min(0.5, max(2, min(20, T * N / 24)) / K)
    scenario = Scenario(K, M, T, N, 10 - 10 * math.log10(pilots.power), rate, spacing)
    channel = TdlChannel(frequency_offset_hz=[-spacing / 300, spacing / 300])
    return torch.view_as_real(simulate(scenario, frames, channel, pilots, seed, "export").y).contiguous()


def difference_db(graph: Graph, run: Run, y: Tensor) -> float:
    """The energy of the channels' difference over their energy. A file that differs too much is refused."""
    expected, got = graph.estimate(y), run(y)
    wanted = torch.view_as_real(expected.channel_at(graph.symbols).resolve_conj())
    frame = torch.arange(len(y))[:, None].expand(got["devices"].shape)
    error = wanted.index_put((frame, got["devices"]), -got["channel_at"], accumulate=True)
    ratio = (torch.linalg.vector_norm(error) / (torch.linalg.vector_norm(wanted) + 1e-30)).square()
    difference = float(10 * (ratio + 1e-20).log10())

    wrong = [] if difference <= _MOST_DIFFERENCE_DB else [f"channel_at (by {difference:.0f} dB)"]
    if not (got["activity_prob"] - expected.activity_prob).abs().max() <= _MOST_PROB_DIFFERENCE:
        wrong.append("activity_prob")
    for name in sorted(got.keys() & vars(expected).keys() - {"activity_prob"}):
        ours, theirs = getattr(expected, name), got[name]
        ours, theirs = (x[expected.active] if x.ndim == 2 else x for x in (ours, theirs))
        if not (ours - theirs).double().norm() <= _MOST_RELATIVE_DIFFERENCE * ours.double().norm():
            wrong.append(name)
    if wrong:
        raise TurboMPError(
            f"The exported file differs from the receiver in {' and '.join(wrong)} on new frames, so it was "
            "not kept. Look for randomness, state that changes between calls, or an iteration that diverges."
        )
    return difference
