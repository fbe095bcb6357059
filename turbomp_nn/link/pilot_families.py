"""The pilot designs that the simulator offers. All have mean power 1 per resource element."""

import math
import pkgutil
import random
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Generator, Tensor

from turbomp_nn._internal.memory import COMPLEX_BYTES, require_memory
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.link.pilots import DensePilots, DevicePilots, DftPilots, Pilots
from turbomp_nn.link.seeding import complex_normal, make_generator, phasor, uniform


def _rows(order: int, T: int, N: int, generator: Generator) -> Tensor:
    """`[T, N]` random rows. If T·N exceeds `order`, they repeat on subcarriers as far apart as possible."""
    if order > max(2**20, T * N):  # shuffling them all would take long
        rows = random.Random(generator.initial_seed()).sample(range(order), T * N)
        return torch.tensor(rows).view(N, T).T
    return torch.randperm(order, generator=generator)[torch.arange(T * N) % order].view(N, T).T


def _dense(values: Tensor) -> Pilots:
    return DensePilots(values) if values.is_cpu else DevicePilots(values)


def _dft(K: int, T: int, N: int, generator: Generator) -> Pilots:
    return DftPilots(_rows(K, T, N, generator), K)


def _gaussian(K: int, T: int, N: int, generator: Generator) -> Pilots:
    return _dense(complex_normal(generator, K, T, N))


def _qpsk(K: int, T: int, N: int, generator: Generator) -> Pilots:
    quadrant = torch.randint(4, (K, T, N), generator=generator, device=generator.device)
    return _dense(torch.exp(0.5j * math.pi * (quadrant.float() + 0.5)))


def _random_phase(K: int, T: int, N: int, generator: Generator) -> Pilots:
    return _dense(phasor(uniform(generator, 0, 1, K, T, N)))


def _hadamard(K: int, T: int, N: int, generator: Generator) -> Pilots:
    """Random rows of the first K columns of a Sylvester-Hadamard matrix."""
    bits = (K - 1).bit_length()
    shared = torch.arange(K)[:, None, None] & _rows(2**bits, T, N, generator)
    parity = sum(((shared >> bit) & 1 for bit in range(bits)), torch.zeros_like(shared)) % 2
    return DensePilots(1.0 - 2.0 * parity)


def _zadoff_chu(K: int, T: int, N: int, generator: Generator) -> Pilots:
    """One root per device, of the least prime length above K and T·N, laid out symbol by symbol."""
    length = next(n for n in count(max(K, T * N, 2) + 1) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    root = torch.randperm(length - 1, generator=generator)[:K, None, None] + 1
    position = torch.arange(T * N).view(T, N)
    turns = root * (position * (position + 1) // 2 % length) % length
    return DensePilots(torch.exp(-2j * math.pi / length * turns.double()))


def _half_band(K: int, T: int, N: int, generator: Generator) -> Pilots:
    """DFT rows, with the even devices on the lower half of the band and the odd ones on the upper."""
    if N < 2:
        raise TurboMPError("half_band pilots need two or more subcarriers. Raise N.")
    own = (torch.arange(N) >= N // 2) == (torch.arange(K)[:, None] % 2 == 1)
    amplitude = own * (N / own.sum(1, keepdim=True).double()).sqrt()
    # Each half has a DFT of its own, since rows K/2 apart would look alike to every second device.
    order, halves = (K + 1) // 2, (N // 2, N - N // 2)
    rows = torch.cat([_rows(order, T, width, generator) for width in halves], 1)
    return DensePilots(DftPilots(rows, order).select(torch.arange(K) // 2) * amplitude[:, None])


def _nr(name: str) -> Any:
    """Something from the NR pilots, which are loaded only when a user names such a family."""
    return pkgutil.resolve_name(f"turbomp_nn.radio.nr_pilots:{name}")


def _dmrs(config_type: int, K: int, T: int, N: int, generator: Generator) -> Pilots:
    """The ports of one scrambling identity, then those of the next, on the first T symbols of a slot.

    The DMRS is double-symbol if T is even and one symbol has too few ports.
    """
    if (slot := _nr("SLOT_SYMBOLS")) < T:
        raise TurboMPError(f"A slot has {slot} symbols, so DMRS pilots cannot have T={T}. Lower T.")
    single_ports = 2 * (1 + config_type)
    length = 2 if T % 2 == 0 and single_ports < K else 1
    identities = torch.randperm(2**16, generator=generator)[: math.ceil(K / (single_ports * length))]
    dmrs = _nr("dmrs_pilots")
    books = [dmrs(N, config_type, range(0, T, length), length == 2, n_id=i) for i in identities]
    return _first(K, books, "DMRS")


def _srs(K: int, T: int, N: int, generator: Generator) -> Pilots:
    """The 16 signals of one sequence group on a comb of 2, then those of the next group."""
    groups = torch.randperm(30, generator=generator)[: math.ceil(K / 16)]
    return _first(K, [_nr("srs_pilots")(N, 2, T, group=group) for group in groups], "SRS")


def _prach(K: int, T: int, N: int, generator: Generator) -> Pilots:
    """The first K preambles of length N, each sent T times."""
    if N not in (139, 839):
        raise TurboMPError(f"PRACH preambles have 139 or 839 subcarriers, not {N}. Set N to one of the two.")
    return DensePilots(_nr("prach_pilots")(N, K=K, repetitions=T))


def _first(K: int, books: list[Tensor], name: str) -> Pilots:
    values = torch.cat(books)
    if len(values) < K:
        raise TurboMPError(f"There are only {len(values)} {name} pilots on this grid. Lower K from {K}.")
    return DensePilots(values[:K])


# These exist for any K, T and N.
FAMILIES: dict[str, Callable[[int, int, int, Generator], Pilots]] = {
    "dft": _dft,
    "gaussian": _gaussian,
    "qpsk": _qpsk,
    "hadamard": _hadamard,
    "zadoff_chu": _zadoff_chu,
    "half_band": _half_band,
    "random_phase": _random_phase,
}
# These exist for the sizes that 5G NR allows.
NR_FAMILIES: dict[str, Callable[[int, int, int, Generator], Pilots]] = {
    "dmrs1": partial(_dmrs, 1),
    "dmrs2": partial(_dmrs, 2),
    "srs": _srs,
    "prach": _prach,
}
ALL_FAMILIES = FAMILIES | NR_FAMILIES


def make_pilots(
    family: str, K: int, T: int, N: int, seed: int = 0, device: torch.device | str = "cpu"
) -> Pilots:
    """Pilots of a family in `ALL_FAMILIES`, reproducible from `seed`.

    The families gaussian, qpsk and random_phase are drawn on `device`. Each kind of device has its own
    streams, and off the CPU each Gaussian pilot has exactly unit power.
    """
    require_choice("pilot family", family, ALL_FAMILIES)
    K, T, N = map(require_integer, "KTN", (K, T, N))
    if family != "dft":
        needed = 8 * COMPLEX_BYTES * K * T * N
        require_memory(needed, f"{family} pilots for K={K}", "Use pilots=dft, which needs no dense array.")
    device = device if family in ("gaussian", "qpsk", "random_phase") else "cpu"
    return ALL_FAMILIES[family](K, T, N, make_generator(seed, "pilots", device=device))
