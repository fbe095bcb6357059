"""Config keys and result columns as the words of an axis or a title."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from turbomp_nn.evaluation.table import Row, distinct

# A quantity and its unit. The prefix "channel." is left off the keys.
_QUANTITIES = {
    "nmse_db": ("NMSE", "dB"),
    "above_oracle_db": ("NMSE above the oracle's", "dB"),
    "predicted_nmse_db": ("Predicted NMSE", "dB"),
    "pe": ("Detection error probability", ""),
    "equal_error_rate": ("Equal-error rate", ""),
    "miss_at_false_alarm": ("Misses per active device", ""),
    "per": ("Packet error rate", ""),
    "bits_per_resource_element": ("Delivered bits per resource element", ""),
    "adc_bits": ("ADC bits", ""),
    "payload_bytes": ("Payload", "bytes"),
    "symbols": ("Data symbols", ""),
    "miss_per_active": ("Misses per active device", ""),
    "false_alarm_per_inactive": ("False alarms per inactive device", ""),
    "frequency_offset_rmse_hz": ("RMS error of the carrier offsets", "Hz"),
    "snr_db": ("SNR", "dB"),
    "T": ("Pilot symbols T", ""),
    "L": ("Pilot length L", ""),
    "M": ("Antennas M", ""),
    "K": ("Devices K", ""),
    "N": ("Subcarriers N", ""),
    "Q": ("Sub-blocks Q", ""),
    "layer": ("Layer or iteration", ""),
    "symbol": ("Symbol, counted from the first pilot", ""),
    "activity_rate": (r"Activity rate $\lambda$", ""),
    "subcarrier_spacing": ("Subcarrier spacing", "Hz"),
    "symbol_duration": ("Symbol duration", "s"),
    "frequency_offset_hz": ("Carrier offset", "Hz"),
    "doppler_hz": ("Doppler shift", "Hz"),
    "gain_db": ("Spread of the devices' powers", "dB"),
    "interference_db": ("Interference above the noise", "dB"),
    "path": ("Channel file", ""),
}
_UNITS = {"db": "dB", "m": "m", "hz": "Hz", "ns": "ns", "us": "µs", "kmh": "km/h", "deg": "degrees"}
_COUNTED = {
    "M": "antenna",
    "T": "pilot symbol",
    "K": "device",
    "N": "subcarrier",
    "Q": "sub-block",
    "L": "pilot symbol",
    "access_points": "access point",
    "interferers": "interferer",
    "jammed_subcarriers": "jammed subcarrier",
}
_NAMES: dict[str, dict[Any, str]] = {
    "packets.data_aided": {False: "Channels from the pilots alone", True: "Data-aided"},
    "blind": {False: "With side information", True: "Blind"},
    "channel.power_control": {False: "No power control", True: "Power control"},
    "packets.modulation": {"qpsk": "QPSK", "16qam": "16-QAM"},
    "channel": {f"tdl_{letter}": f"TDL-{letter.upper()}" for letter in "abcde"}
    | {
        "mixed": "Mixed population",
        "broad": "Broad population",
        "uplink": "Uplink with offsets and motion",
        "clustered": "Clustered rays",
        "blend": "Blend of channels",
        "rayleigh": "Rayleigh fading",
        "beam_sparse": "Beam-sparse channel",
        "cell": "One cell",
        "cell_free": "Cell-free",
        "cdl": "CDL",
        "uma": "Urban macro cell",
        "umi": "Urban micro cell",
        "rma": "Rural macro cell",
        "file": "Recorded channels",
    },
    "pilots": {
        "dft": "DFT pilots",
        "gaussian": "Gaussian pilots",
        "qpsk": "QPSK pilots",
        "random_phase": "Random-phase pilots",
        "hadamard": "Hadamard pilots",
        "zadoff_chu": "Zadoff-Chu pilots",
        "half_band": "Pilots on half the band",
        "dmrs1": "DMRS of type 1",
        "dmrs2": "DMRS of type 2",
        "srs": "SRS pilots",
        "prach": "PRACH preambles",
    },
}


def _quantity(key: str) -> tuple[str, str]:
    last = key.rpartition(".")[2]
    if last in _QUANTITIES:
        return _QUANTITIES[last]
    stem, _, suffix = last.rpartition("_")
    name, unit = (stem, _UNITS[suffix]) if stem and suffix in _UNITS else (last, "")
    return name.replace("_", " ").capitalize(), unit


def field_term(key: str, rows: Sequence[Row]) -> str:
    """The key by which to name a column. On one carrier, the field calls T the pilot length L."""
    return "L" if key == "T" and distinct(rows, "N") == [1] else key


def axis_label(key: str) -> str:
    """Such as "SNR (dB)"."""
    name, unit = _quantity(key)
    return f"{name} ({unit})" if unit else name


def range_ends(value: Any) -> tuple[float, float] | None:
    """The ends of a swept range, which a row holds as text such as "[-350, 350]"."""
    with suppress(ValueError, TypeError):
        low, high = json.loads(value) if isinstance(value, str) else value
        return float(low), float(high)
    return None


def value_text(key: str, value: Any) -> str:
    """A setting's value alone, such as "±350" or "TDL-C"."""
    if ends := range_ends(value):
        low, high = ends
        text = f"{high:g}" if low == high else f"±{high:g}" if low == -high else f"{low:g} to {high:g}"
        return text.replace("-", "\N{MINUS SIGN}")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:g}".replace("-", "\N{MINUS SIGN}")
    return _NAMES.get(key, {}).get(value, str(value))


def setting_text(key: str, value: Any) -> str:
    """A setting for a title, such as "8 antennas" or "SNR 10 dB"."""
    text = value_text(key, value)
    if key in _NAMES:
        return text
    if noun := _COUNTED.get(key.rpartition(".")[2]):
        return f"{text} {noun}{'' if value == 1 else 's'}"
    name, unit = _quantity(key)
    return f"{name} {text} {unit}".strip()
