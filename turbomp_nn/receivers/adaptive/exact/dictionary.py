"""The covariance dictionary for the exact linear step: square roots of the components of `profiles`.

It differs from `CovarianceDictionary` in three ways. Each delay profile is cut to the window of delays that
the pilots tell apart. The symbols may lie at any times. And a wide band is split into S segments of n
subcarriers, whose channels are taken as independent, so that the cost grows in proportion to N.
"""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.link.ambiguity import analyse_pilots
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.beams import delay_columns
from turbomp_nn.operators.modes import centred, path_roots, square_roots
from turbomp_nn.receivers.adaptive.grid import Grid
from turbomp_nn.receivers.adaptive.profiles import DOPPLER_SHARES, PROFILES, extents, frequency_roots, jakes
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings

# A mode with less than this share of the power is left out: −100 dB.
_LEAST_SHARE = 1e-10


def segment_count(N: int, spacing: float, s: AdaptiveSettings) -> int:
    """S, the number of segments of the band."""
    return min(N, math.ceil(N * spacing / s.segment_bandwidth_hz))


class ExactDictionary:
    """Tables in double precision on the given `device`. U counts the symbols that carry pilots.

    Args:
        fitted: As in `CovarianceDictionary`.

    Attributes:
        used, symbols: `[N, T]` bool, the elements that carry pilots, and `[U]` the numbers of their symbols.
        times, pilot_times: `[T]` and `[U]` in symbol durations, from the middle of the T symbols.
        elements, span, span_size: The number of used elements; `[N, U, ·]` orthonormal or zero columns that
            span all pilots on each subcarrier; and the number of these columns.
        blocks, largest_block: `[groups, N, ·]` bool, the columns of `span` for each group of devices that has
            its subcarriers to itself; and the largest number of such columns.
        shared: Whether it has come from `with_profile`.
        offsets: Those that a scan tries.
        levels: `[L]` the power levels, as the SNR on one subcarrier of the sum over a device's symbols.
        roots, variance, ranks: `[J, n, R]` F with orthogonal columns and Profile_j = F·Fᴴ, `[J, R]` their
            squared norms, and how many of them are not zero.
        earliest, latest: `[J]` the mean delays between which each profile lies within the window.
        doppler: `[C]` largest shift of each Doppler class, in cycles per symbol.
        time_roots, time_variance: `[C, U, B]` and `[C, B]`, like `roots` and `variance`, for Jakes_c.
        kriging: `[C, T, B]`; see `interface.trajectories`.
        subcarriers, segments: `[G, N]` bool, the different sets of subcarriers that devices send on, and
            `[G, S]` which of H different sets each of their segments is.
        rotation, eigenvalues: `[H, J, R, R]` and `[H, J, R]`. On such a set, F·rotation has orthonormal
            columns. Along them the channel has these variances.
        shrink, cost: `[H, J, R, L]` s/(1 + s) and `[H, J, L]` Σ_r ln(1 + s), for s = eigenvalue·level.
        own_symbols: `[P, U]` bool, the different sets of symbols that devices send in.
        time_filters, time_eigenvalues: `[P, C, U, B]` orthonormal on such a set, and `[P, C, B]` variances.
        static_share: `[P, C]` share of a channel's power that lies in its mean over those symbols.
    """

    def __init__(
        self,
        pilots: Pilots,
        grid: Grid,
        s: AdaptiveSettings,
        device: torch.device,
        fitted: bytes | None = None,
    ) -> None:
        self.T, self.N, self.grid, self.ranges = pilots.T, pilots.N, grid, grid.ranges
        self.S = 1 if fitted else segment_count(self.N, grid.spacing, s)
        self.n, self.shared = math.ceil(self.N / self.S), False
        with torch.device("cpu"), torch.no_grad():
            self.used, self.symbols = pilots.used.T, pilots.used.any(1).nonzero()[:, 0]
            sends = (
                pilots.used[None]
                if isinstance(pilots, DftPilots)
                else pilots.unit(torch.arange(pilots.K)) != 0
            )
            self.subcarriers, subcarrier_set = sends.any(1).unique(dim=0, return_inverse=True)
            self.own_symbols, symbol_set = sends.any(2)[:, self.symbols].unique(dim=0, return_inverse=True)
            self.subcarrier_set, self.symbol_set = (
                subcarrier_set.expand(pilots.K),
                symbol_set.expand(pilots.K),
            )
            # They reach further than those of AMP, as far as `least_noise` allows.
            decibels = s.level_step_db * torch.arange(s.levels + s.extra_levels, dtype=torch.float64)
            self.levels = s.least_level * 10 ** (decibels / 10) / self.N
            self._over_frequency(fitted)
            self._over_time()
            self._find_span(pilots)
            self.offset_observable = analyse_pilots(pilots, grid.times).offset_observable
            # An odd number of cells, so that one of them is centred on 0.
            cells = (
                2 * self.ranges.offset * s.offset_density * (float(self.times[self.symbols].diff().sum()) + 1)
            )
            count = math.ceil(cells) | 1 if cells > 1 and (sends.sum(1) > 1).any() else 1
            self.offsets = 2 * self.ranges.offset / count * centred(count, self.times)
        for name, table in vars(self).items():
            if isinstance(table, Tensor):
                setattr(self, name, table.to(device))

    def with_profile(self, delays: Tensor, shares: Tensor) -> "ExactDictionary":
        """A copy with only one profile, over the whole band, which stays at its `delays`, `[paths]`."""
        other = copy.copy(self)
        other.S, other.n, other.shared = 1, self.N, True
        other.earliest = other.latest = delays.new_zeros(1)
        other._set_roots(path_roots(delays, shares, self.N, _LEAST_SHARE)[None])
        return other

    @cached_property
    def delay_columns(self) -> Tensor:
        """`[G, columns, N]` the columns of `operators.beams` on each set of subcarriers."""
        with torch.inference_mode(False):  # a later call may need them in a graph
            return torch.stack([delay_columns(used, self.roots) for used in self.subcarriers])

    def split(self, values: Tensor) -> Tensor:
        """`[..., S, n]` from `[..., N]`. Zeros fill the last segment."""
        return pad(values, (0, self.S * self.n - self.N)).unflatten(-1, (self.S, self.n))

    def by_segment(self, values: Tensor) -> Tensor:
        """`[frames, S, U·n, count]` from `[frames, count, U, N]`."""
        return self.split(values).permute(0, 3, 2, 4, 1).flatten(2, 3)

    def _over_frequency(self, fitted: bytes | None) -> None:
        spacing, (first, last) = self.grid.spacing, self.grid.window
        if fitted is None:
            roots = frequency_roots(self.n, spacing, last - first, _LEAST_SHARE)
            start, end = extents(spacing, last - first)
        else:
            roots = torch.frombuffer(bytearray(fitted), dtype=torch.complex128).view(
                len(PROFILES), self.n, -1
            )
            roots = roots @ torch.linalg.eigh(roots.mH @ roots).eigenvectors.flip(2)
            start = end = torch.zeros(len(PROFILES), dtype=torch.float64)
        self.earliest, self.latest = first - start, torch.maximum(last - end, first - start)
        self._set_roots(roots)

    def _set_roots(self, roots: Tensor) -> None:
        self.roots, self.variance = roots, squared(roots).sum(1)
        self.ranks = (self.variance > 0).sum(1).tolist()

        sets, segments = self.split(self.subcarriers).flatten(0, 1).unique(dim=0, return_inverse=True)
        self.segments = segments.view(-1, self.S)
        J, _, R = self.roots.shape
        self.rotation = self.roots.new_zeros(len(sets), J, R, R)
        self.eigenvalues = self.variance.new_zeros(len(sets), J, R)
        for j, rank in enumerate(self.ranks):
            for h, used in enumerate(sets):
                rotation, values = _orthonormalising(self.roots[j, used, :rank])
                self.rotation[h, j, :rank, :rank], self.eigenvalues[h, j, :rank] = rotation, values
        snr = self.eigenvalues[..., None] * self.levels
        self.shrink, self.cost = snr / (1 + snr), snr.log1p().sum(2)

    def _find_span(self, pilots: Pilots) -> None:
        self.elements = int(self.used.sum())
        if isinstance(pilots, DftPilots):
            rows = pilots.rows[self.symbols].T
            weight = pilots.weight[self.symbols].T
            gram = (rows[:, :, None] == rows[:, None]) * weight[:, :, None] * weight[:, None].conj()
        else:
            book = pilots.unit(torch.arange(pilots.K))[:, self.symbols].permute(2, 1, 0)
            gram = book @ book.mH
        values, vectors = torch.linalg.eigh(gram.to(torch.complex128))
        kept = values > 1e-4 * values[:, -1:]
        self.span, self.span_size = (vectors * kept[:, None])[..., -int(kept.sum(1).max()) :], int(kept.sum())
        apart = self.subcarriers.sum(0).max() == 1
        groups = self.subcarriers if apart else self.subcarriers.any(0, keepdim=True)
        self.blocks = groups[..., None] & kept[:, -self.span.shape[2] :]
        self.largest_block = int(self.blocks.sum((1, 2)).max())

    def _over_time(self) -> None:
        times = torch.tensor(self.grid.times or range(self.T), dtype=torch.float64)
        self.times = times - times[-1] / 2
        self.pilot_times = self.times[self.symbols]
        self.doppler = self.ranges.doppler * torch.tensor(DOPPLER_SHARES, dtype=torch.float64)
        covariance = jakes(self.doppler, times[self.symbols, None] - times[self.symbols])
        self.time_roots = square_roots(covariance)
        self.time_variance = self.time_roots.square().sum(1)
        self.kriging = times.new_zeros(len(self.doppler), self.T, self.time_roots.shape[2])
        self.kriging[:, self.symbols] = self.time_roots / self.time_variance.clamp_min(1e-30)[:, None]
        seen = self.time_roots * self.own_symbols[:, None, :, None]
        rotation, self.time_eigenvalues = _orthonormalising(seen)
        self.time_filters = seen @ rotation
        self.static_share = seen.sum(2).square().sum(2) / self.own_symbols.sum(1, keepdim=True).square()


def _orthonormalising(roots: Tensor) -> tuple[Tensor, Tensor]:
    """V such that `roots`·V has orthonormal or zero columns, and the eigenvalues of roots·rootsᴴ, falling."""
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(roots.mH @ roots))
    kept = values > _LEAST_SHARE * values[..., :1]
    return vectors * (kept / values.where(kept, 1).sqrt())[..., None, :], values * kept
