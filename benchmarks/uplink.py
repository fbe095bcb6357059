"""The tables of docs/uplink.md: `python -m benchmarks.uplink [table ...]`."""

from typing import Any

from benchmarks.accuracy import Score, compare, row, run
from benchmarks.channels import load_channel
from turbomp_nn import Scenario, load
from turbomp_nn.link import ChannelModel, TdlChannel

IMPAIRMENTS: dict[str, dict[str, Any]] = {
    "static TDL-C": {},
    "offset ±350 Hz": {"frequency_offset_hz": [-350, 350]},
    "offset ±1000 Hz": {"frequency_offset_hz": [-1000, 1000]},
    "Doppler 100 Hz": {"doppler_hz": 100},
    "Doppler 390 Hz": {"doppler_hz": 390},
    "timing ±1 µs": {"timing_offset_us": [-1, 1]},
    "`channel=uplink`": {"name": "uplink"},
    "a wideband interferer, 20 dB above the noise": {"interference_db": 20},
    "two subcarriers jammed, 40 dB above the noise": {"interference_db": 40, "jammed_subcarriers": 2},
}
SETTINGS: dict[str, dict[str, Any]] = {
    "SNR −5 dB": {"snr_db": -5},
    "SNR 20 dB": {"snr_db": 20},
    "T=4": {"T": 4},
    "T=14": {"T": 14},
    "N=48, 30 kHz": {"N": 48, "subcarrier_spacing": 30e3},
    "N=288": {"N": 288},
    "QPSK": {"pilots": "qpsk"},
    "half the band": {"pilots": "half_band"},
}


def _beside(other: str, channel: ChannelModel, frames: int, **setting: Any) -> tuple[Score, Score]:
    receivers = {name: load(name) for name in ("turbo_mp_adaptive", other)}
    ours, theirs = compare(receivers, Scenario(**setting), channel, frames).values()
    return ours, theirs


def impairments() -> None:
    """64 frames each."""
    row("Case", "NMSE (dB)", "Predicted", "Wrong decisions", "Offset error (Hz)", "Mixture")
    for case, keys in IMPAIRMENTS.items():
        ours, mixture = _beside("turbo_mp_mixture", load_channel(**{"name": "tdl_c"} | keys), 64)
        row(case, ours.nmse, ours.predicted, ours["wrong"], f"{ours.offset_error:.1f}", mixture.nmse)


def settings() -> None:
    """channel=uplink, 16 frames each, but 4 at N=288, where the oracle is slow."""
    row("Setting", "NMSE (dB)", "Oracle", "Gap")
    for case, setting in SETTINGS.items():
        ours, oracle = _beside("oracle", load_channel("uplink"), 4 if case == "N=288" else 16, **setting)
        row(case, ours.nmse, oracle.nmse, ours.nmse - oracle.nmse)


def detection() -> None:
    """TDL-C, 128 frames each; the adaptive receiver, then the mixture."""
    for snr_db, M in ((-10, 8), (-15, 4)):
        scores = _beside("turbo_mp_mixture", TdlChannel(), 128, snr_db=snr_db, M=M)
        row(f"Pe at {snr_db} dB, M={M}", *(f"{s.pe:.1e} ({s['wrong']} errors)" for s in scores))
    scores = _beside("turbo_mp_mixture", TdlChannel(gain_db=[-30, 30]), 128, snr_db=30)
    row("Missed above −10 dB, powers ±30 dB", *(f"{s['missed']} of {s['audible']}" for s in scores))


def moving() -> None:
    """Sionna's UMa at 30 km/h, 32 frames; NMSE of the adaptive receiver, then of the mixture."""
    from turbomp_nn.link.sionna import UmaChannel

    row(*(score.nmse for score in _beside("turbo_mp_mixture", UmaChannel(speed_kmh=30), 32)))


if __name__ == "__main__":
    run(impairments, settings, detection, moving)
