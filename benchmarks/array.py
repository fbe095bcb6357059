"""The tables of docs/array.md: `python -m benchmarks.array [table ...]`. It needs the extra `sionna`."""

from typing import Any

from benchmarks.accuracy import compare, row, run
from turbomp_nn import Scenario, load
from turbomp_nn.link import ChannelModel, TdlChannel
from turbomp_nn.link.sionna import CdlChannel, RmaChannel, UmaChannel


def _beside(
    other: str, case: str, channel: ChannelModel, frames: int, M: int = 32, T: int = 4, **options: Any
) -> None:
    receivers = {"spatial": load("turbo_mp_spatial", **options), other: load(other)}
    ours, theirs = compare(receivers, Scenario(M=M, T=T, snr_db=0), channel, frames).values()
    row(case, M, T, ours.nmse, theirs.nmse, theirs.nmse - ours.nmse, f"{ours['wrong']}, {theirs['wrong']}")


def gains() -> None:
    """Compared with the mixture, 32 frames each: M, T, the two NMSEs, the gain, and the wrong decisions."""
    for M, T in ((32, 4), (32, 2), (8, 2)):
        _beside("turbo_mp_mixture", "UMa", UmaChannel(), 32, M, T)
    panel = [4, 4, 2]
    _beside("turbo_mp_mixture", "UMa, 4 × 4 dual-polarised", UmaChannel(array=panel), 32, array=panel)


def held_out() -> None:
    """Compared with the mixture, 16 frames each."""
    _beside("turbo_mp_mixture", "RMa", RmaChannel(), 16)
    _beside("turbo_mp_mixture", "CDL-B", CdlChannel("B"), 16)


def tolerance() -> None:
    """Compared with the adaptive receiver, 16 frames each."""
    cases = {
        "independent antennas (TDL-C)": TdlChannel(),
        "UMa, random antenna phases": UmaChannel(random_phases=True),
        "UMa, offsets of ±350 Hz": UmaChannel(frequency_offset_hz=[-350, 350]),
    }
    for case, channel in cases.items():
        _beside("turbo_mp_adaptive", case, channel, 16)


if __name__ == "__main__":
    run(gains, held_out, tolerance)
