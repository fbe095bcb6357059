"""The keys of `Estimate.doubts`, and the warning that explains them."""

from typing import Any

from torch import Tensor

# Each message follows "in 3 of 8 frames", and names the cure.
_MESSAGES = {
    "candidates_full": "the candidate set is nearly full, so active devices may have been missed (raise the "
    "receiver's option `candidates` or `capacity`, or use turbo_mp_adaptive)",
    "unexplained_power": "much of the received power is unexplained (check for wrong pilots, for a "
    "transposed or conjugated y, and that noise_var is not too low; other causes are interference, an "
    "overloaded frame, and channels unlike those in training)",
    "undecided": "many devices are undecided, with a probability far from 0 and 1 (check for wrong pilots; "
    "otherwise the SNR is too low or the frame is overloaded, so use more antennas or pilot symbols)",
    "not_converged": "the iteration has not converged, and its estimate fits y poorly (if you have set "
    "layers or max_layers, raise it; otherwise follow any other doubt, or use more pilot symbols)",
    "real_y": "y is real-valued although the pilots are complex (pass both components, as I + jQ)",
    "mid_band_jump": "the channels jump in the middle of the band (set subcarrier_order=fft if the "
    "subcarriers start at DC, and subcarrier_order=rising if they start at the lowest frequency)",
    "missing_subcarrier": "a subcarrier seems to be missing in the middle of the band (if you have removed "
    "the unused DC subcarrier, put it back, with zeros in the pilots and in y)",
    "negative_delay": "the channels have negative delay (check that y and the pilots are not conjugated, "
    "and that the subcarriers rise in frequency; if the FFT window starts late, use turbo_mp_adaptive)",
    "time_varying": "the channels change over the symbols (there is a frequency offset or motion; use "
    "turbo_mp_adaptive)",
    "outside_basis": "the channels have delays that this receiver cannot represent (there are timing "
    "offsets or a long delay spread; use turbo_mp_adaptive)",
    "interference": "there is interference from one direction or on a few subcarriers (use "
    "turbo_mp_adaptive)",
    "shift_leakage": "a detection may be only leakage from a device with another cyclic shift or cover code "
    "(use turbo_mp_adaptive)",
}

# Releases 0.1 and 0.2 used whole sentences as keys. Each is recognised by its opening words.
_RELEASED_KEYS = {
    "much of the received power is unexplained": "unexplained_power",
    "many devices are undecided": "undecided",
    "y is real-valued": "real_y",
    "the channels jump in the middle": "mid_band_jump",
    "the channels have negative delay": "negative_delay",
    "the channels change over the symbols": "time_varying",
    "the channels have delays outside": "outside_basis",
    "there is coloured interference": "interference",
    "a device lies beyond the offsets": "out_of_range",
    "the channels change faster": "fast_variation",
    "the channels' echoes come before": "reversed_delay_profile",
    "Nearly all the devices that the mixture weighs": "candidates_full",
}


def define_doubt(key: str, message: str) -> str:
    """Return `key`, and keep `message` for the warning. It follows "in 3 of 8 frames" and names the cure."""
    _MESSAGES[key] = message
    return key


def describe(counts: dict[str, int], frames: int) -> str:
    """A warning from the number of frames that show each doubt. A key is its own default message."""
    shown = [f"in {n} of {frames} frames {_MESSAGES.get(key, key)}" for key, n in counts.items() if n]
    return f"The answer is doubtful: {'; '.join(shown)}."


class Doubts(dict[str, Tensor]):
    """`[frames]` bool for each doubt, by its short key. The long keys of earlier releases work too."""

    def _key(self, key: Any) -> Any:
        if super().__contains__(key):
            return key
        return next((short for words, short in _RELEASED_KEYS.items() if str(key).startswith(words)), key)

    def __getitem__(self, key: str) -> Tensor:
        return super().__getitem__(self._key(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._key(key))

    def get(self, key: str, default: Any = None) -> Any:
        return super().get(self._key(key), default)

    def pop(self, key: str, *default: Any) -> Any:
        return super().pop(self._key(key), *default)
