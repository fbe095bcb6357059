"""The memory that a call of the adaptive receiver needs, in complex numbers of its own precision.

The true need depends on the channels. These are the figures for the usual delay spread of 300 ns.
"""

from typing import NamedTuple

from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.receivers.adaptive.exact.dictionary import segment_count
from turbomp_nn.receivers.adaptive.exact.layer import matrix_bytes, most_columns
from turbomp_nn.receivers.adaptive.grid import SPACING
from turbomp_nn.receivers.adaptive.profiles import PROFILES
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings

# More subcarriers than this do not fit into a carrier at 15 kHz that NR commonly uses.
_WIDE = 1300


class Sizes(NamedTuple):
    """For the scan of one frame, for one layer on it, and for its result; and once for the whole call."""

    scan: int
    layer: int
    result: int
    shared: int


def amp_sizes(pilots: Pilots, M: int) -> Sizes:
    """With AMP. The tables of the profiles grow with N², and are built in double precision."""
    K, T, N = pilots.K, pilots.T, pilots.N
    D, R = min(K, T * N // 4 + 12, 100), min(N, 12 + N // 5)
    longest = min(N, 16 + int(N * _spacing(N) * 18e-6))
    tables = 7 * len(PROFILES) * N * longest + N * N
    return Sizes(_scan(pilots), D * N * (2 * R + 6 * T + 48 * M), _result(pilots, D, M), tables)


def exact_sizes(pilots: Pilots, M: int, s: AdaptiveSettings) -> Sizes:
    """With the exact linear step, which is in double precision. It solves large frames one at a time."""
    K, N, U = pilots.K, pilots.N, int(pilots.used.any(1).sum())
    D, S = min(K, s.small_book // 4), segment_count(N, _spacing(N), s)
    n = N // S
    L = min(most_columns(U * N, S, s), D * (4 + int(n * _spacing(N) * 4e-6)))
    tables = 4 * len(PROFILES) * n * min(n, 16 + n // 5) + N * N
    return Sizes(
        _scan(pilots), 24 * D * M * U * N, _result(pilots, D, M), tables + matrix_bytes(U * N, S, L) // 8
    )


def _spacing(N: int) -> float:
    """The guard runs before the receiver is given Δf, so it takes the usual one for this N."""
    return SPACING if N <= _WIDE else 2 * SPACING


def _scan(pilots: Pilots) -> int:
    return pilots.K * (16 if isinstance(pilots, DftPilots) else pilots.N * (pilots.T + 2))


def _result(pilots: Pilots, D: int, M: int) -> int:
    return 3 * pilots.K + D * min(pilots.T, 5) * M * pilots.N
