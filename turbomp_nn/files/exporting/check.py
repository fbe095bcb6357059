"""Compare an exported file with the receiver in PyTorch, on frames that the export has not seen."""

import math

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.exporting.formats import Run
from turbomp_nn.files.exporting.graphs import Graph
from turbomp_nn.link import Pilots, Scenario, TdlChannel, simulate

# Rounding can change which silent devices are candidates, so the two results are not equal to the last digit.
_MOST_DIFFERENCE_DB = -40.0
_MOST_PROB_DIFFERENCE = 0.02
_MOST_RELATIVE_DIFFERENCE = 0.05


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
            f"The exported file differs from the receiver in {' and '.join(wrong)} on new frames, so it "
            "was not kept. Look for randomness, for state that changes between calls, and for an iteration "
            "that diverges."
        )
    return difference
