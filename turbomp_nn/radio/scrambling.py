"""Each device's scrambler and interleaver, from the Gold sequence of 3GPP TS 38.211, section 5.2.1."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_REGISTER, _SKIPPED = 31, 1600
# A shift register's next 28 bits depend only on bits that are already known.
_STRIDE = _REGISTER - 3
_KEY_BITS = 16


def _shift_register(start: np.ndarray, taps: tuple[int, ...], length: int) -> np.ndarray:
    """x(1600) … x(1599 + length) for x(i + 31) = Σ_tap x(i + tap) mod 2, from each row of `start`."""
    x = np.zeros((len(start), _SKIPPED + length + _REGISTER + _STRIDE), np.uint8)
    x[:, :_REGISTER] = start
    for i in range(0, _SKIPPED + length, _STRIDE):
        for tap in taps:
            x[:, i + _REGISTER : i + _REGISTER + _STRIDE] ^= x[:, i + tap : i + tap + _STRIDE]
    return x[:, _SKIPPED : _SKIPPED + length]


@lru_cache(8)
def _terms(E: int) -> np.ndarray:
    """`[32, 2, E]` scrambling bits and sort keys of the sequences that a Gold sequence is the sum of.

    Row j belongs to bit j of the device's number. The last row is part of every device's sequence.
    """
    unit = np.eye(_REGISTER, dtype=np.uint8)
    length = E * (1 + _KEY_BITS)
    second = _shift_register(unit, (0, 1, 2, 3), length)
    bits = np.concatenate([second, _shift_register(unit[:1], (0, 3), length)])
    keys = np.packbits(bits[:, E:], axis=1).copy().view(">u2")
    return np.stack([bits[:, :E], keys], 1).astype(np.uint16)


def scrambler_and_interleaver(devices: Tensor, E: int) -> tuple[Tensor, Tensor]:
    """`[D, E]` scrambling bits s and permutations π of the `[D]` devices. Bit i is sent as e(π(i)) ⊕ s(i).

    With the Gold sequence c of c_init = device, s(i) = c(i). Position j gets the 16 bits from c(E + 16·j)
    on as its key, the highest bit first. π lists the positions by rising key, and equal keys by position.
    """
    terms, numbers = _terms(E), devices.cpu().numpy()
    total = np.repeat(terms[-1:], len(numbers), 0)
    for bit in range(int(numbers.max(initial=0)).bit_length()):
        total[(numbers >> bit) & 1 == 1] ^= terms[bit]
    scrambler = torch.from_numpy(total[:, 0].astype(np.uint8))
    interleaver = torch.from_numpy(np.argsort(total[:, 1], axis=1, kind="stable"))
    return scrambler.to(devices.device), interleaver.to(devices.device)
