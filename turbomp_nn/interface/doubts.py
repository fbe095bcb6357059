"""The keys of `Estimate.doubts`, and the warning that explains them."""

from typing import Any

from torch import Tensor

_MESSAGES: dict[str, str] = {}

# Releases 0.1 and 0.2 used these sentences as keys. They must not be changed.
_RELEASED_KEYS = {
    "much of the received power is unexplained (wrong pilots, transposed or conjugated y, an overloaded "
    "frame, channels unlike the prior's, or only noise and a noise_var that is too low or not given)": (
        "unexplained_power"
    ),
    "many devices are undecided (an overloaded frame, a very low SNR, or the wrong pilots)": "undecided",
    "y is real-valued under complex pilots (a part was lost on the way; pass y as I + jQ)": "real_y",
    "the channels jump in the middle of the band (set subcarrier_order=fft if the subcarriers start at DC, "
    "and subcarrier_order=rising if they start at the lowest frequency)": "mid_band_jump",
    "the channels have negative delay (conjugated y or pilots, or reversed subcarriers; for a late FFT "
    "window, use turbo_mp_adaptive)": "negative_delay",
    "the channels have negative delay (conjugated y or pilots, reversed subcarriers, or a late FFT window)": (
        "negative_delay"
    ),
    "the channels change over the symbols (frequency offset or motion; use turbo_mp_adaptive)": (
        "time_varying"
    ),
    "the channels have delays outside this receiver's basis (timing errors or long echoes; use "
    "turbo_mp_adaptive)": "outside_basis",
    "there is coloured interference (from one direction, or on a few subcarriers; use turbo_mp_adaptive)": (
        "interference"
    ),
    "a device lies beyond the offsets or delays that the receiver looks for (widen max_offset_hz or "
    "delay_range_us, and check subcarrier_spacing and symbol_duration)": "out_of_range",
    "the channels change faster over the symbols or subcarriers than the receiver follows (raise "
    "max_doppler_hz, and check subcarrier_spacing and symbol_duration; echoes may be over 10 µs late)": (
        "fast_variation"
    ),
    "the channels' echoes come before their main path (conjugated y or pilots, reversed subcarriers, or "
    "echoes over 10 µs late)": "reversed_delay_profile",
    "Nearly all the devices that the mixture weighs are active, so it may have missed others. Raise its "
    "option `candidates`.": "candidates_full",
}


def define_doubt(key: str, message: str) -> str:
    """Return `key`, and keep `message` for the warning. It follows "in 3 of 8 frames" and names the cure."""
    _MESSAGES[key] = message
    return key


def describe(counts: dict[str, int], frames: int) -> str:
    """A warning from the number of frames that show each doubt. A key is its own default message."""
    shown = [
        f"in {count} of {frames} frames {_MESSAGES.get(key, key)}" for key, count in counts.items() if count
    ]
    return f"The answer is doubtful: {'; '.join(shown)}."


class Doubts(dict[str, Tensor]):
    """`[frames]` bool for each doubt, by its short key. The long keys of earlier releases work too."""

    def _key(self, key: Any) -> Any:
        return key if super().__contains__(key) else _RELEASED_KEYS.get(key, key)

    def __getitem__(self, key: str) -> Tensor:
        return super().__getitem__(self._key(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._key(key))

    def get(self, key: str, default: Any = None) -> Any:
        return super().get(self._key(key), default)

    def pop(self, key: str, *default: Any) -> Any:
        return super().pop(self._key(key), *default)
