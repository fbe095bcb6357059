"""The covariance dictionary: the components of `profiles`, as tables for the grid of one set of pilots."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.kernels.tracking import grid_posterior
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.beams import delay_columns
from turbomp_nn.operators.modes import Modes, centred, even_grid, find_modes, polynomials_on, reweighted
from turbomp_nn.receivers.adaptive.grid import Ranges
from turbomp_nn.receivers.adaptive.profiles import DOPPLER_SHARES, PROFILES, frequency_roots, jakes
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


class _Band(NamedTuple):
    """The profiles' modes on one set of subcarriers.

    Attributes:
        filters, places: `[N, modes]` that give the coefficients in all profiles, and their places in J·R.
        shrink, cost: `[J, R, levels]` s/(1 + s) and `[J, levels]` Σ_r ln(1 + s), for a mode's SNR s.
    """

    modes: Modes
    filters: Tensor
    places: Tensor
    shrink: Tensor
    cost: Tensor


@lru_cache(maxsize=4)
def _profile_roots(N: int, spacing: float, fitted: bytes | None) -> Tensor:
    if fitted is None:
        return frequency_roots(N, spacing)
    return torch.frombuffer(bytearray(fitted), dtype=torch.complex128).view(len(PROFILES), N, -1)


@lru_cache(maxsize=128)
def _band(
    used: tuple[bool, ...],
    spacing: float,
    fitted: bytes | None,
    levels: tuple[float, ...],
    device: torch.device,
    dtype: torch.dtype,
) -> _Band:
    with torch.inference_mode(False):  # a later call may need the tables in a graph
        like = torch.zeros((), device=device, dtype=dtype)
        roots = _profile_roots(len(used), spacing, fitted)
        points = torch.tensor(used, device="cpu")
        if fitted is None and all(used):  # on the whole band, the roots' columns are the modes already
            variance = squared(roots).sum(1)
            rows = (roots * variance.clamp_min(1e-30).rsqrt()[:, None]).mT
        else:
            rows, variance = find_modes(roots, points)
        places = (roots != 0).any(1).flatten().nonzero()[:, 0]
        filters, variance = (rows.flatten(0, 1)[places] * points).mH, variance.to(like.real)
        snr = (
            variance[..., None]
            * torch.tensor(levels, dtype=torch.float64, device="cpu").to(variance)
            / len(used)
        )
        modes = Modes(rows.contiguous().to(like), variance)
        return _Band(
            modes, filters.resolve_conj().to(like), places.to(device), snr / (1 + snr), snr.log1p().sum(1)
        )


class CovarianceDictionary:
    """Tables for the device and precision of the complex `like`.

    Args:
        spacing, symbol_duration: Δf in Hz, and the time from one symbol to the next in s.
        fitted: Square roots of covariances that replace `PROFILES`, as complex128 `[J, N, rank]`. They are
            passed as bytes, so that they can be the key of a cache.

    Attributes:
        used: `[N, T]` bool, the resource elements that carry pilots.
        times, offsets: `[T]` the symbols' times from their middle, and the offsets that a scan tries.
        levels: `[L]` the power levels, as a device's energy on one antenna over the noise.
        supports: `[G, N]` bool, the different sets of subcarriers that devices send on.
        symbols: `[T]` bool, the symbols that carry pilots.
        time: `[T, B]` polynomials over those symbols. A channel is held as its B coefficients in them.
        doppler: `[C]` float64 largest shift of each Doppler class, in cycles per symbol.
        doppler_axes, doppler_variance: `[C, B, B]` eigenvectors and `[C, B]` eigenvalues of the coefficients'
            covariance in each class, if the first coefficient has the variance 1.
        kriging: `[C, T, B]` float64 weights that give the channel at any symbol; see
            `interface.trajectories`.
    """

    def __init__(
        self,
        pilots: Pilots,
        spacing: float,
        symbol_duration: float,
        ranges: Ranges,
        s: AdaptiveSettings,
        like: Tensor,
        fitted: bytes | None = None,
    ) -> None:
        self._fitted = fitted
        self.T, self.N, self.spacing, self.ranges = pilots.T, pilots.N, spacing, ranges
        self.offset_span, self.delay_span = 2 * ranges.offset, ranges.latest - ranges.earliest
        self.symbol_duration, self.used = symbol_duration, pilots.used.T.to(like.device)
        self._levels = tuple(
            s.least_level * 10 ** (s.level_step_db * index / 10) for index in range(s.levels)
        )
        self._like, self.levels = (
            like.new_zeros(()),
            torch.tensor(self._levels, dtype=torch.float64, device="cpu").to(like.real),
        )
        if isinstance(pilots, DftPilots):
            supports, self._support = pilots.used.any(0)[None], None
        else:
            used = (pilots.unit(torch.arange(pilots.K, device="cpu")) != 0).any(1)
            supports, support = used.unique(dim=0, return_inverse=True)
            self._support = support.to(like.device)
        self._keys = [tuple(row) for row in supports.tolist()]
        symbols = pilots.used.any(1)
        self.supports, self.symbols = supports.to(like.device), symbols.to(like.device)

        doppler = ranges.doppler * torch.tensor(DOPPLER_SHARES, dtype=torch.float64, device="cpu")
        t, count = centred(self.T, doppler), int(symbols.sum())
        time = polynomials_on(symbols, count)
        covariance = time.T @ jakes(doppler, t[:, None] - t) @ time
        held = covariance[-1].diagonal().cumsum(0) / count
        # The slope is always kept, since the carrier offset is estimated from it.
        B = min(count, max(2, 1 + int((held < 1 - s.time_basis_loss).sum())))
        time, covariance = time[:, :B], covariance[:, :B, :B]
        values, vectors = torch.linalg.eigh(covariance / covariance[:, :1, :1])
        self.times, self.offsets = (
            t.to(like.real),
            even_grid(-ranges.offset, ranges.offset, s.offset_density * self.T, like),
        )
        self.time, self.doppler = time.to(like.real), doppler.to(like.device)
        self.doppler_axes, self.doppler_variance = vectors.to(like.real), values.clamp_min(0).to(like.real)
        self.kriging = (time @ torch.linalg.pinv(covariance, rtol=1e-10, hermitian=True)).to(like.device)

    @cached_property
    def delay_columns(self) -> Tensor:
        """`[G, columns, N]` the columns of `operators.beams` on each support."""
        with torch.inference_mode(False):  # a later call may need them in a graph
            return torch.stack([delay_columns(used, self._like) for used in self.supports])

    def support_of(self, devices: Tensor) -> Tensor:
        """Which of `supports` each device sends on."""
        return torch.zeros_like(devices) if self._support is None else self._support[devices]

    def mode_energies(self, static: Tensor, support: Tensor) -> Tensor:
        """`[frames, D, M, modes]` |x|² of `static` `[frames, D, M, N]` in the modes of all profiles."""
        return self._per_support(lambda band, static: (squared(static @ band.filters),), support, static)[0]

    def posterior(
        self, energy: Tensor, antennas: Tensor, support: Tensor, profiles: Tensor, levels: Tensor
    ) -> list[Tensor]:
        """The activity LLR `[frames, D]`, and the posterior shares of the profiles and of the levels.

        A profile and a level have the log-likelihood ratio Σ_r energy_r·s_r/(1 + s_r) − antennas·ln(1 + s_r).

        Args:
            energy, antennas: `mode_energies` summed over the antennas, and their number `[frames]`.
            profiles, levels: `[frames, D, J]` and `[frames, D, levels]` logs of the prior weights.
        """

        def of(band: _Band, energy: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
            return grid_posterior(energy, band.places, band.shrink, band.cost, *rest)

        count = antennas[:, None].expand(support.shape)
        return self._per_support(of, support, energy, count, profiles, levels)

    def modes(self, support: Tensor, profile: Tensor, least: Tensor, weight: Tensor) -> list[Tensor]:
        """Each device's `Modes` at the precision `weight` `[frames, N]`: rows, |rows|² and variances.

        Devices of one frame, support and profile share them. Modes that are weaker than every such device's
        `least` variance, `[frames, D]`, are left out.
        """
        G, J = len(self._keys), len(PROFILES)
        frame = torch.arange(len(weight), device=weight.device)[:, None]
        shared, place_of = ((frame * G + support) * J + profile).flatten().unique(return_inverse=True)
        least = least.new_full(shared.shape, torch.inf).scatter_reduce(
            0, place_of, least.detach().flatten(), "amin"
        )
        frame, on, of = shared // (G * J), (shared // J % G)[None], (shared % J)[None]
        variance = self._per_support(lambda band, j: (band.modes.variance[j],), on, of)[0][0]
        variance = variance * (variance > least[:, None])
        R = max(1, int((variance > 0).sum(1).max()))
        rows = self._per_support(lambda band, j: (band.modes.rows[j, :R],), on, of)[0][0]
        rows, variance = reweighted(Modes(rows, variance[:, :R]), weight[frame] * self.supports[on[0]])
        return [
            x.index_select(0, place_of).unflatten(0, support.shape) for x in (rows, squared(rows), variance)
        ]

    def _per_support(
        self, compute: Callable[..., tuple[Tensor, ...]], support: Tensor, *arguments: Tensor
    ) -> list[Tensor]:
        """`compute(band, *arguments)` on the devices of each support, all as `[frames, D, ...]`."""

        def band(index: int) -> _Band:
            return _band(
                self._keys[index],
                self.spacing,
                self._fitted,
                self._levels,
                self._like.device,
                self._like.dtype,
            )

        rows = [argument.flatten(0, 1) for argument in arguments]
        if len(self._keys) == 1:
            return [result.unflatten(0, support.shape) for result in compute(band(0), *rows)]
        indices, order = support.flatten().sort(stable=True)
        indices, counts = (values.tolist() for values in indices.unique_consecutive(return_counts=True))
        groups = zip(indices, order.split(counts), strict=True)
        results = [compute(band(index), *(x[members] for x in rows)) for index, members in groups]
        return [
            torch.cat(parts)[order.argsort()].unflatten(0, support.shape)
            for parts in zip(*results, strict=True)
        ]
