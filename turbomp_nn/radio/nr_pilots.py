"""The uplink reference signals of 5G NR, after TS 38.211: PUSCH DMRS, SRS and PRACH.

Each function returns `[K, T, N]` complex64, with the subcarriers in rising order. A device is one port, one
cyclic shift or one preamble. Its mean power over the N subcarriers of a pilot symbol is 1.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.radio.scrambling import gold_sequences

SLOT_SYMBOLS = 14
# The number of cyclic shifts that each SRS comb has.
SRS_SHIFTS = {2: 8, 4: 12}
# N_CS by default, for each preamble length: the values of the receiver tests in TS 38.104.
PRACH_SHIFT = {139: 23, 839: 13}

# The physical roots of the first logical root indices at length 839. Each is followed by 839 minus itself.
_LONG_ROOTS = (129, 140, 120, 210, 168, 84, 105, 93, 70, 60, 2, 1, 56, 112, 148, 80, 42, 40, 35, 73)
# Shorter SRS sequences come from tables, and not from a Zadoff-Chu sequence.
_LEAST_SRS_LENGTH = 36


def dmrs_pilots(
    N: int,
    config_type: int = 1,
    symbols: Sequence[int] = (2,),
    double_symbol: bool = False,
    ports: Sequence[int] | None = None,
    n_id: int = 0,
    n_scid: int = 0,
    slot: int = 0,
    whole_slot: bool = False,
) -> Tensor:
    """The PUSCH DMRS without transform precoding, for an allocation that starts at resource block 0.

    Args:
        N: Subcarriers, 12 for each resource block.
        config_type: 1 has two combs of every second subcarrier. 2 has three groups of subcarrier pairs.
        symbols: The place of each DMRS in the slot, from 0 to 13.
        double_symbol: Each DMRS also takes the next symbol, and a cover code over the two doubles the ports.
        ports: Counted from 0. By default all: 4 or 8 of type 1, and 6 or 12 of type 2.
        n_id, n_scid, slot: The scrambling identity, its selector (0 or 1), and the slot's number.
        whole_slot: Return all 14 symbols, with zeros where there is no DMRS.
    """
    if require_integer("N", N) % 12:
        raise TurboMPError(f"A DMRS fills whole resource blocks, so N must be a multiple of 12, not {N}.")
    groups = 1 + _one_of("config_type", config_type, (1, 2))
    length = 2 if double_symbol else 1
    count = 2 * groups * length
    port = torch.tensor(_distinct("ports", range(count) if ports is None else ports, 0, count - 1))[:, None]
    starts = sorted(_distinct("symbols", symbols, 0, SLOT_SYMBOLS - length))
    places = [start + step for start in starts for step in range(length)]
    if len(set(places)) < len(places):
        raise TurboMPError(f"Double-symbol DMRS at {starts} would overlap. List only the first of each pair.")
    n_id = _distinct("n_id", [n_id], 0, 2**16 - 1)[0]
    n_scid = _one_of("n_scid", n_scid, (0, 1))
    slot = require_integer("slot", slot, 0)

    n = torch.arange(N)
    if config_type == 1:
        group, index = n % 2, n // 2
    else:
        group, index = n // 2 % 3, n // 6 * 2 + n % 2
    frequency_cover = (group == port // 2 % groups) * (1 - 2 * (port * index % 2))
    grid = torch.zeros(len(port), SLOT_SYMBOLS, N, dtype=torch.complex64)
    for number, place in enumerate(places):
        seed = 2**17 * (SLOT_SYMBOLS * slot + place + 1) * (2 * n_id + 1) + 2 * n_id + n_scid
        signs = 1.0 - 2.0 * torch.tensor(gold_sequences([seed % 2**31], 2 * N // groups)[0])
        sequence = torch.complex(signs[0::2], signs[1::2]) * math.sqrt(groups / 2)
        time_cover = 1 - 2 * (port // (2 * groups)) * (number % length)
        grid[:, place] = sequence[index] * frequency_cover * time_cover
    return grid if whole_slot else grid[:, places]


def srs_pilots(N: int, comb: int = 2, T: int = 1, hops: int = 1, group: int = 0) -> Tensor:
    """The sounding reference signals of one sequence group: every cyclic shift on every comb offset.

    Device k has the comb offset k mod `comb`, and the cyclic shift `k // comb`.

    Args:
        N: Subcarriers of the whole band.
        comb: 2, with 8 cyclic shifts, or 4, with 12.
        T: Symbols. All of them carry the same sequence.
        hops: Symbol t lies in part t mod `hops` of the band. The standard's own order of hops may differ.
        group: The sequence group u, from 0 to 29. The base sequence number v is 0.
    """
    comb = _one_of("comb", comb, tuple(SRS_SHIFTS))
    hops, T = require_integer("hops", hops), require_integer("T", T)
    group = _distinct("group", [group], 0, 29)[0]
    length, rest = divmod(require_integer("N", N), comb * hops)
    if rest or length < _LEAST_SRS_LENGTH:
        raise TurboMPError(
            f"An SRS with comb={comb} and hops={hops} needs N to be a multiple of {comb * hops} and at least "
            f"{_LEAST_SRS_LENGTH * comb * hops}, not {N}. The standard's shorter sequences are not built in."
        )
    prime = next(p for p in range(length - 1, 1, -1) if all(p % d for d in range(2, math.isqrt(p) + 1)))
    root = math.floor(prime * (group + 1) / 31 + 0.5)
    n = torch.arange(length)
    base = _zadoff_chu(root, prime)[n % prime] * math.sqrt(comb * hops)
    shifts = SRS_SHIFTS[comb]
    sequences = base * torch.exp(2j * math.pi / shifts * (torch.arange(shifts)[:, None] * n).double())
    grid = torch.zeros(shifts, comb, T, hops, length, comb, dtype=torch.complex64)
    for t in range(T):
        for offset in range(comb):
            grid[:, offset, t, t % hops, :, offset] = sequences
    return grid.view(shifts * comb, T, N)


def prach_pilots(
    length: int = 839,
    n_cs: int | None = None,
    roots: Sequence[int] | None = None,
    K: int = 64,
    repetitions: int = 1,
) -> Tensor:
    """The random-access preambles of the unrestricted set, `[K, repetitions, length]`. LTE has the same ones.

    The preambles are numbered as in the standard: all cyclic shifts of the first root, then of the next.

    Args:
        length: 839 for the long formats, or 139 for the short ones.
        n_cs: N_CS, the samples between two cyclic shifts. 0 gives each preamble a root of its own. By default
            it is 13 at length 839, and 23 at length 139.
        roots: The physical roots u, in the order of their use. By default they start at the logical index 0.
        K: The number of preambles.
        repetitions: Symbols of the format, such as 1 for format 0, 2 for A1, and 12 for B4.
    """
    length = _one_of("The length of a PRACH preamble", length, tuple(PRACH_SHIFT))
    n_cs = PRACH_SHIFT[length] if n_cs is None else _distinct("n_cs", [n_cs], 0, length)[0]
    K, repetitions = require_integer("K", K), require_integer("repetitions", repetitions)
    if roots is None:
        lower = _LONG_ROOTS if length == 839 else range(1, 70)
        roots = [root for u in lower for root in (u, length - u)]
    roots = _distinct("roots", roots, 1, length - 1)
    per_root = length // n_cs if n_cs else 1
    if per_root * len(roots) < K:
        raise TurboMPError(
            f"{K} preambles with n_cs={n_cs} need {math.ceil(K / per_root)} roots, and there are "
            f"{len(roots)}. Pass more roots, or lower K or n_cs."
        )
    in_time = [_zadoff_chu(roots[k // per_root], length).roll(-(k % per_root) * n_cs) for k in range(K)]
    spectra = torch.fft.fft(torch.stack(in_time), norm="ortho").to(torch.complex64)
    return spectra[:, None].repeat(1, repetitions, 1)


def _zadoff_chu(root: int, length: int) -> Tensor:
    """exp(−jπ·root·i·(i + 1)/length), `[length]` complex128."""
    i = torch.arange(length)
    return torch.exp(-2j * math.pi / length * (root * (i * (i + 1) // 2) % length).double())


def _one_of(name: str, value: Any, choices: tuple[int, ...]) -> int:
    if isinstance(value, bool) or value not in choices:
        raise TurboMPError(f"{name} must be {' or '.join(map(str, choices))}, not {value!r}.")
    return int(value)


def _distinct(name: str, values: Any, low: int, high: int) -> list[int]:
    """One or more different whole numbers from `low` to `high`."""
    if not hasattr(values, "__len__") or not len(values):
        raise TurboMPError(f"{name} must be a list of one or more whole numbers, not {values!r}.")
    numbers = [require_integer(name, value, low) for value in values]
    if max(numbers) > high:
        raise TurboMPError(f"{name} must be at most {high} here, not {max(numbers)}.")
    if len(set(numbers)) < len(numbers):
        raise TurboMPError(f"{name} must all differ, but they are {numbers}.")
    return numbers
