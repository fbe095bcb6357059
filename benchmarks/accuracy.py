"""Several receivers on the same new frames, with no side information. `uplink` and `array` use this."""

import math
import sys
from collections import Counter
from collections.abc import Callable, Mapping

import torch

from turbomp_nn import Receiver, Scenario, simulate
from turbomp_nn.evaluation import metrics
from turbomp_nn.link import ChannelModel

# No training or tuning uses this seed.
SEED = 2026
_BATCH = 16
# Counts the missed devices whose own SNR is above this, in dB.
_AUDIBLE_DB = -10


class Score(Counter[str]):
    """Sums over the frames."""

    @property
    def nmse(self) -> float:
        return metrics.decibels(self["error"] / self["energy"])

    @property
    def predicted(self) -> float:
        return metrics.decibels(self["predicted"] / self["energy"])

    @property
    def pe(self) -> float:
        return self["wrong"] / self["decisions"]

    @property
    def offset_error(self) -> float:
        return math.sqrt(self["offset_error"] / max(self["offsets"], 1))


@torch.no_grad()
def compare(
    receivers: Mapping[str, Receiver], scenario: Scenario, channel: ChannelModel, count: int
) -> dict[str, Score]:
    """Each receiver's score on `count` frames. Only the oracle gets side information."""
    scores = {name: Score() for name in receivers}
    for start in range(0, count, _BATCH):
        frames = simulate(scenario, min(_BATCH, count - start), channel, seed=SEED, batch=(start,))
        snr_db = scenario.snr_db + 10 * frames.response.abs().square().mean((1, 2)).log10()
        for name, receiver in receivers.items():
            estimate = receiver.on_frames(frames, blind=name != "oracle")
            offset_error, offsets = metrics.offset_errors(estimate, frames)
            sums = {
                "error": metrics.squared_error(estimate, frames),
                "energy": metrics.channel_energy(frames),
                "wrong": estimate.active != frames.active,
                "decisions": torch.ones_like(frames.active),
                "audible": snr_db > _AUDIBLE_DB,
                "missed": (snr_db > _AUDIBLE_DB) & ~estimate.active[frames.active],
                "offset_error": offset_error,
                "offsets": offsets,
            }
            if estimate.error_var is not None:
                sums["predicted"] = scenario.M * scenario.N * estimate.error_var
            scores[name].update({key: values.sum().item() for key, values in sums.items()})
    return scores


def row(*cells: object) -> None:
    """A line of a Markdown table."""
    texts = (f"{cell:.2f}".replace("-", "−") if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def run(*tables: Callable[[], None]) -> None:
    """The tables that the command line names, or all."""
    named = {table.__name__: table for table in tables}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"There is no table {', '.join(sorted(unknown))}. Choose from: {', '.join(named)}.")
    for name in sys.argv[1:] or named:
        print(f"\n{name}: {named[name].__doc__}\n")
        named[name]()
