"""The keys of `Estimate.doubts`, and the warning that explains them."""

from typing import Any

from torch import Tensor

_MESSAGES: dict[str, str] = {}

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
    shown = [
        f"in {count} of {frames} frames {_MESSAGES.get(key, key)}" for key, count in counts.items() if count
    ]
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
