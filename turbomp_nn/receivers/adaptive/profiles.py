"""The components of the prior. They are stated in delay and Doppler, so they serve any grid."""

import math
from functools import lru_cache

import torch
from scipy.special import roots_legendre
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from turbomp_nn.operators.modes import path_roots

# A delay profile is one cluster, or a cluster and a tail. Both start together and decay exponentially.
# Each entry is the cluster's time constant in ns, the tail's in ns, and the tail's share of the power.
PROFILES = (
    *((cluster, cluster, 0.0) for cluster in (5, 25, 60, 120, 220, 400, 700, 1200, 2000)),
    *((cluster, 6 * cluster, 0.15) for cluster in (15, 35, 70, 120, 190, 290, 430)),
    *((cluster, tail, 0.02) for cluster, tail in ((20, 500), (20, 1500), (150, 1200), (400, 2500))),
    *((cluster, tail, 0.2) for cluster, tail in ((10, 300), (20, 800), (40, 2000))),
    # A scan may find a device by a late cluster. These two also cover the earlier clusters.
    (500, -1000, 0.4),
    (1300, -2500, 0.4),
)
# A decay ends after this many time constants.
_CLUSTER_LENGTH, _TAIL_LENGTH = 6.0, 4.0
# Largest Doppler shifts of the Jakes spectra, as shares of the highest one.
DOPPLER_SHARES = (0.0, 0.04, 0.085, 0.17, 0.28, 0.45, 0.67, 1.0)


@lru_cache(maxsize=8)
def frequency_roots(
    N: int, spacing: float, longest: float = math.inf, least_share: float = 1e-6, fitted: bytes | None = None
) -> Tensor:
    """`[profiles, N, R]` complex128 square roots of the covariances over N subcarriers `spacing` Hz apart.

    Each profile is moved to a mean delay of 0. The columns are orthogonal, and the strongest comes first.

    Args:
        longest: Each profile is cut to this length, in cycles per subcarrier.
        least_share: Modes with a smaller share of the power are left out.
        fitted: Any complex128 roots of this shape, to use in the place of `PROFILES`. They come as bytes, so
            that they can be the key of a cache.
    """
    with torch.inference_mode(False), torch.device("cpu"):  # a later call may need them in a graph
        if fitted:
            given = torch.frombuffer(bytearray(fitted), dtype=torch.complex128).view(len(PROFILES), N, -1)
            return given @ torch.linalg.eigh(given.mH @ given).eigenvectors.flip(2)
        roots = [path_roots(*_paths(profile, N, spacing, longest), N, least_share) for profile in PROFILES]
        return pad_sequence([root.T for root in roots], batch_first=True).mT.contiguous()


def extents(spacing: float, longest: float) -> tuple[Tensor, Tensor]:
    """`[profiles]` where each profile starts and ends, in cycles per subcarrier from its mean delay."""
    ends = []
    for profile in PROFILES:
        parts = _parts(profile, spacing, longest)
        reach = [0, *(constant * length for constant, length, _ in parts)]
        ends.append((min(reach) - _mean_delay(parts), max(reach) - _mean_delay(parts)))
    start, end = torch.tensor(ends, dtype=torch.float64, device="cpu").T
    return start, end


def _parts(profile: tuple[float, ...], spacing: float, longest: float) -> list[tuple[float, float, float]]:
    """Of each decay: its time constant in cycles per subcarrier, its length in those, and its power."""
    cluster, tail, share = profile
    room = longest / 2 if tail < 0 else longest
    decays = (cluster, _CLUSTER_LENGTH, 1 - share), (tail, _TAIL_LENGTH, share)
    parts = [(1e-9 * spacing * ns, length, power) for ns, length, power in decays if power]
    return [(constant, min(length, room / abs(constant)), power) for constant, length, power in parts]


def _mean_delay(parts: list[tuple[float, float, float]]) -> float:
    return sum(power * constant * (1 - length / math.expm1(length)) for constant, length, power in parts)


def _paths(profile: tuple[float, ...], N: int, spacing: float, longest: float) -> tuple[Tensor, Tensor]:
    """Delays and powers of paths with the profile's covariance over N subcarriers, by Gauss quadrature."""
    parts, delays, powers = _parts(profile, spacing, longest), [], []
    for constant, length, power in parts:
        # The quadrature is exact to rounding with π/2 nodes per delay resolution cell, plus a few more.
        cells = abs(constant) * length * N
        count = int(math.pi / 2 * cells + 5 * cells ** (1 / 3)) + 8
        nodes, weights = map(torch.from_numpy, roots_legendre(count))
        x = (nodes + 1) * length / 2
        delays.append(constant * x - _mean_delay(parts))
        powers.append(power * (weights.log() - x).softmax(0))
    return torch.cat(delays), torch.cat(powers)


def jakes(doppler: Tensor, lag: Tensor) -> Tensor:
    """J₀(2π·doppler·lag), `[spectra, *lag.shape]`, with Doppler shifts in cycles per unit of `lag`."""
    return torch.special.bessel_j0(2 * math.pi * doppler.view(-1, *[1] * lag.ndim) * lag)
