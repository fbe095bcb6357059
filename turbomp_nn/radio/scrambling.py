"""The Gold sequence of 3GPP TS 38.211, section 5.2.1, and each device's scrambler and interleaver."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_REGISTER, _SKIPPED = 31, 1600
# A shift register's next 28 bits depend only on bits that are already known.
_STRIDE = _REGISTER - 3
_KEY_BITS = 16


def gold_sequences(seeds: Sequence[int], length: int) -> np.ndarray:
    """`[seeds, length]` uint8 bits c(0), c(1), … for each c_init."""
    # Row 0 is the first shift register. The others are the second one, started from each seed.
    x = np.zeros((1 + len(seeds), _SKIPPED + length + _REGISTER + _STRIDE), np.uint8)
    x[:, :_REGISTER] = np.array([1, *seeds])[:, None] >> np.arange(_REGISTER) & 1
    for i in range(0, _SKIPPED + length, _STRIDE):
        taps, new = [x[:, i + tap :][:, :_STRIDE] for tap in range(4)], x[:, i + _REGISTER :][:, :_STRIDE]
        new[:] = taps[0] ^ taps[3]
        new[1:] ^= (taps[1] ^ taps[2])[1:]
    return (x[:1] ^ x[1:])[:, _SKIPPED : _SKIPPED + length]


def scrambler_and_interleaver(devices: Tensor, E: int) -> tuple[Tensor, Tensor]:
    """`[D, E]` scrambling bits s and permutations π of the `[D]` devices. Bit i is sent as e(π(i)) ⊕ s(i).

    With the Gold sequence c of c_init = device, s(i) = c(i). Position j gets the 16 bits from c(E + 16·j)
    on as its key, the highest bit first. π lists the positions by rising key, and equal keys by position.
    """
    bits = gold_sequences(devices.tolist(), E * (1 + _KEY_BITS))
    order = np.packbits(bits[:, E:], axis=1).view(">u2").argsort(axis=1, kind="stable")
    return torch.tensor(bits[:, :E], device=devices.device), torch.tensor(order, device=devices.device)
