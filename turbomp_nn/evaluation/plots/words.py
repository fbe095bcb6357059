"""Keys and columns as the words of a figure or a table, and each receiver's look."""

import json
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from turbomp_nn.evaluation.table import Row, distinct, is_false_bound

# A quantity and its unit. The prefix "channel." is left off the keys.
_QUANTITIES = {
    "nmse_db": ("NMSE", "dB"),
    "above_oracle_db": ("NMSE above the oracle's", "dB"),
    "predicted_nmse_db": ("Predicted NMSE", "dB"),
    "pe": ("Detection error probability", ""),
    "equal_error_rate": ("Equal-error rate", ""),
    "miss_at_false_alarm": ("Misses per active device", ""),
    "per": ("Packet error rate", ""),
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
_NAMES: dict[str, dict[Any, str]] = {
    "packets.data_aided": {False: "Channels from the pilots alone", True: "Data-aided"},
    "blind": {False: "With side information", True: "Blind"},
    "channel.power_control": {False: "No power control", True: "Power control"},
    "packets.modulation": {"qpsk": "QPSK", "16qam": "16-QAM"},
    "channel": {f"tdl_{letter}": f"TDL-{letter.upper()}" for letter in "abcde"}
    | {"cdl": "CDL", "uma": "Urban macro cell", "umi": "Urban micro cell", "rma": "Rural macro cell"}
    | {"uplink": "Uplink with offsets and motion", "cell": "One cell", "file": "Recorded channels"},
    "pilots": {name: f"{name.upper()} pilots" for name in ("dft", "qpsk", "dmrs1", "dmrs2", "srs", "prach")}
    | {"zadoff_chu": "Zadoff-Chu pilots"},
}
# Label, colour, marker and line. Each receiver has its own, so that curves can be told apart where they
# coincide, and in greyscale print.
STYLES: dict[str, tuple[str, str, str, Any]] = {
    "turbo_mp_nn": ("Turbo-MP-NN", "#0072B2", "o", "-"),
    "turbo_mp_em": ("Turbo-MP-EM", "#56B4E9", "x", (0, (3, 3))),
    "turbo_mp_subspace": ("Turbo-MP subspace", "#B8860B", "s", (0, (9, 2))),
    "turbo_mp_mixture": ("Turbo-MP mixture", "#009E73", "D", (0, (6, 1.5))),
    "turbo_mp_adaptive": ("Turbo-MP adaptive", "#D55E00", "v", (0, (14, 2))),
    "turbo_mp_lite": ("Turbo-MP lite", "#CC79A7", "P", (0, (5, 1, 1, 1))),
    "turbo_mp_spatial": ("Turbo-MP spatial", "#7B3294", "h", (0, (10, 2, 2, 2))),
    "turbo_mp_flat": ("Turbo-MP flat", "#C1272D", "8", (0, (20, 1))),
    "td_gturbo_mmv": ("TD-Gturbo-MMV, exact profile", "#AA4499", "^", (0, (7, 2, 1, 2))),
    "td_gturbo_mmv_flat": ("TD-Gturbo-MMV, flat profile", "#CC3311", "<", (0, (4, 1.5))),
    "td_vector_amp": ("TD-Vector AMP, exact profile", "#E69F00", "1", (0, (2, 3))),
    "td_vector_amp_flat": ("TD-Vector AMP, flat profile", "#117733", "+", (0, (1, 2.5))),
    "fd_gmmv_amp": ("FD-GMMV-AMP", "#777777", "p", ":"),
    "covariance_ml": ("Covariance ML", "#332288", "*", (0, (3, 2, 1, 2, 1, 2))),
    "mmv_amp": ("MMV-AMP", "#2E8B57", ">", (0, (5, 2))),
    "somp": ("SOMP", "#8C564B", "2", (0, (1, 1, 3, 1))),
    "group_lasso": ("Group LASSO", "#A6A000", "X", (0, (6, 2, 2, 2))),
    "lista": ("LISTA", "#17A2B8", "d", (0, (2, 1))),
    "oracle": ("Oracle", "black", ".", (0, (4, 4))),
}
_NOT_TOLD = " (known_gains=false)"


def style(name: str) -> tuple[str, dict[str, Any]]:
    """A receiver's label and line properties, the same in every figure."""
    code = zlib.crc32(name.encode())
    colour = ("#882255", "#6699CC", "#999933", "#44AA99", "#661100")[code % 5]
    other = (name, colour, "PXHd>8"[code // 5 % 6], (0, (5 + code // 30 % 7, 1)))
    label, colour, marker, line = STYLES.get(name, other)
    return label, {"color": colour, "marker": marker, "linestyle": line, "markerfacecolor": "none"}


def row_style(row: Row) -> tuple[str, dict[str, Any]]:
    """`style` of a row's receiver, with the remarks that the row needs. Known gains fill the marker."""
    name = str(row["receiver"])
    label, look = style(name.removesuffix(_NOT_TOLD))
    kind, bracket, variant = label.partition(" (")
    label = style(kind)[0] + bracket + variant
    if row.get("true_channel"):
        return "True channel", look
    if is_false_bound(row):
        return "LMMSE on the true active set (not a bound)", look | {"color": "0.35", "linestyle": "-."}
    if row.get("known_gains"):
        return f"{label}, known gains", look | {"markerfacecolor": "auto"}
    return label, look | {"linestyle": ":", "marker": "o"} if name.endswith(_NOT_TOLD) else look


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
    is_name = key in ("channel", "pilots") and str(value).isidentifier()
    usual = f"{value.capitalize().replace('_', '-')} {key}" if is_name else str(value)  # "Cell-free channel"
    return _NAMES.get(key, {}).get(value, usual)


def setting_text(key: str, value: Any) -> str:
    """A setting for a title, such as "M = 8" or "SNR 10 dB"."""
    text = value_text(key, value)
    if key in _NAMES:
        return text
    if len(key) == 1:
        return f"{key} = {text}"
    name, unit = _quantity(key)
    return f"{name} {text} {unit}".strip()
