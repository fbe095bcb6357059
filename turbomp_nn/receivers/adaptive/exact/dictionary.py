"""The covariance dictionary for the exact linear step: square roots of the components of `profiles`.

It differs from that of AMP in three ways. Each delay profile is cut to the window of delays that the
pilots tell apart. The symbols may lie at any times. And a wide band is split into S segments of n
subcarriers, whose channels are taken as independent, so that the cost grows in proportion to N.
"""

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.modes import centred, orthonormalising, path_roots, square_roots
from turbomp_nn.receivers.adaptive.dictionary import CovarianceDictionary, power_levels
from turbomp_nn.receivers.adaptive.profiles import PROFILES, extents, frequency_roots, jakes
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings

# A mode with less than this share of the power is left out: −100 dB.
_LEAST_SHARE = 1e-10


def segment_count(N: int, spacing: float, s: AdaptiveSettings) -> int:
    """S, the number of segments of the band."""
    return min(N, math.ceil(N * spacing / s.segment_bandwidth_hz))


class ExactDictionary(CovarianceDictionary):
    """With the tables of the exact step, in double precision. U counts the symbols that carry pilots.

    Attributes:
        pilot_symbols, pilot_times: The `[U]` numbers and times of these symbols.
        pilot_grid: `[U, N]` bool, their elements that carry pilots.
        span, span_size: `[N, U, ·]` orthonormal or zero columns that span all pilots on each subcarrier, and
            the number of these columns.
        blocks: `[groups, N, ·]` bool, the columns of `span` for each group of devices that has its
            subcarriers to itself.
        may_share_profile: Whether the book and the blocks are small enough for the second run of `crowded`.
        shared, one_segment: Whether it has come from `with_profile`, and whether S was 1 before that.
        levels: Here they are the SNR on one subcarrier of the sum over a device's symbols.
        roots, variance, ranks: `[J, n, R]` F with orthogonal columns and Profile_j = F·Fᴴ, `[J, R]` their
            squared norms, and how many of them are not zero.
        earliest, latest: `[J]` the mean delays between which each profile lies within the window.
        time_roots, time_variance: `[C, U, B]` and `[C, B]`, like `roots` and `variance`, for Jakes_c.
        segments: `[G, S]` which of H different sets of subcarriers each segment of a support is.
        rotation, eigenvalues: `[H, J, R, R]` and `[H, J, R]`. On such a set, F·rotation has orthonormal
            columns. Along them the channel has these variances.
        shrink, cost: `[H, J, R, L]` s/(1 + s) and `[H, J, L]` Σ_r ln(1 + s), for s = eigenvalue·level.
        own_symbols, symbol_set: `[P, U]` bool, the different sets of symbols, and `[K]` each device's set.
        time_filters, time_eigenvalues: `[P, C, U, B]` orthonormal on such a set, and `[P, C, B]` variances.
        static_share: `[P, C]` share of a channel's power that lies in its mean over those symbols.
    """

    def add_tables(self, pilots: Pilots, sends: Tensor, s: AdaptiveSettings, fitted: bytes | None) -> None:
        self.pilot_symbols, self.pilot_times = self.symbols.nonzero()[:, 0], self.times[self.symbols]
        self.pilot_grid = pilots.used[self.symbols]
        self.own_symbols, symbol_set = sends.any(2)[:, self.symbols].unique(dim=0, return_inverse=True)
        self.symbol_set = symbol_set.expand(self.K)
        # They reach further than those of AMP, as far as `least_noise` allows.
        self.levels = power_levels(s.levels + s.extra_levels, s) / self.N
        self.S = 1 if fitted else segment_count(self.N, self.grid.spacing, s)
        self.n, self.shared, self.one_segment = math.ceil(self.N / self.S), False, self.S == 1
        spacing, (first, last) = self.grid.spacing, self.grid.window
        start, end = self.times.new_zeros(2, len(PROFILES)) if fitted else extents(spacing, last - first)
        self.earliest, self.latest = first - start, torch.maximum(last - end, first - start)
        self._set_roots(frequency_roots(self.n, spacing, last - first, _LEAST_SHARE, fitted))
        self._over_time()
        self._find_span(pilots)
        largest_block = int(self.blocks.sum((1, 2)).max())
        self.may_share_profile = s.medium_book >= self.K and largest_block <= s.most_fit_elements
        # An odd number of cells, so that one of them is centred on 0.
        cells = 2 * self.ranges.offset * s.offset_density * (float(self.pilot_times.diff().sum()) + 1)
        count = math.ceil(cells) | 1 if cells > 1 and (sends.sum(1) > 1).any() else 1
        self.offsets = 2 * self.ranges.offset / count * centred(count, self.times)

    def with_profile(self, delays: Tensor, shares: Tensor) -> "ExactDictionary":
        """A copy with only one profile, over the whole band, which stays at its `delays`, `[paths]`."""
        other = copy.copy(self)
        other.S, other.n, other.shared = 1, self.N, True
        other.earliest = other.latest = delays.new_zeros(1)
        other._set_roots(path_roots(delays, shares, self.N, _LEAST_SHARE)[None])
        return other

    def pilots_of(self, pilots: Pilots, devices: Tensor | None = None) -> Tensor:
        """`[..., U, N]` the pilots of some devices, or of all."""
        devices = torch.arange(self.K, device=self.like.device) if devices is None else devices
        return pilots.unit(devices)[..., self.pilot_symbols, :].to(self.like)

    def on_pilot_symbols(self, grid: Tensor) -> Tensor:
        """`[frames, M, U, N]` from `[frames, N, T, M]`."""
        return grid[:, :, self.pilot_symbols].permute(0, 3, 2, 1).to(self.like).contiguous()

    def profile_modes(self, support: Tensor, profile: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The candidates' `roots` `[frames, D, n, R]`, and each segment's `rotation` and `eigenvalues`."""
        R = max(self.ranks[j] for j in profile.unique().tolist())
        place = self.segments[support], profile[..., None]
        rotation, eigenvalues = self.rotation[..., :R, :R][place], self.eigenvalues[..., :R][place]
        return self.roots[..., :R][profile], rotation, eigenvalues

    def split(self, values: Tensor) -> Tensor:
        """`[..., S, n]` from `[..., N]`. Zeros fill the last segment."""
        return pad(values, (0, self.S * self.n - self.N)).unflatten(-1, (self.S, self.n))

    def by_segment(self, values: Tensor) -> Tensor:
        """`[frames, S, U·n, count]` from `[frames, count, U, N]`."""
        return self.split(values).permute(0, 3, 2, 4, 1).flatten(2, 3)

    def _set_roots(self, roots: Tensor) -> None:
        self.roots, self.variance = roots, squared(roots).sum(1)
        self.ranks = (self.variance > 0).sum(1).tolist()

        sets, segments = self.split(self.supports).flatten(0, 1).unique(dim=0, return_inverse=True)
        self.segments = segments.view(-1, self.S)
        J, _, R = self.roots.shape
        self.rotation = self.roots.new_zeros(len(sets), J, R, R)
        self.eigenvalues = self.variance.new_zeros(len(sets), J, R)
        for j, rank in enumerate(self.ranks):
            for h, used in enumerate(sets):
                rotation, values = orthonormalising(self.roots[j, used, :rank], _LEAST_SHARE)
                self.rotation[h, j, :rank, :rank], self.eigenvalues[h, j, :rank] = rotation, values
        snr = self.eigenvalues[..., None] * self.levels
        self.shrink, self.cost = snr / (1 + snr), snr.log1p().sum(2)

    def _find_span(self, pilots: Pilots) -> None:
        if isinstance(pilots, DftPilots):
            rows, weight = pilots.rows[self.symbols].T, pilots.weight[self.symbols].T
            gram = (rows[:, :, None] == rows[:, None]) * weight[:, :, None] * weight[:, None].conj()
        else:
            book = pilots.unit(torch.arange(pilots.K))[:, self.pilot_symbols].permute(2, 1, 0)
            gram = book @ book.mH
        values, vectors = torch.linalg.eigh(gram.to(self.like))
        kept = values > 1e-4 * values[:, -1:]
        self.span, self.span_size = (vectors * kept[:, None])[..., -int(kept.sum(1).max()) :], int(kept.sum())
        apart = self.supports.sum(0).max() == 1
        groups = self.supports if apart else self.supports.any(0, keepdim=True)
        self.blocks = groups[..., None] & kept[:, -self.span.shape[2] :]

    def _over_time(self) -> None:
        self.time_roots = square_roots(jakes(self.doppler, self.pilot_times[:, None] - self.pilot_times))
        self.time_variance = self.time_roots.square().sum(1)
        self.kriging = self.times.new_zeros(len(self.doppler), self.T, self.time_roots.shape[2])
        self.kriging[:, self.symbols] = self.time_roots / self.time_variance.clamp_min(1e-30)[:, None]
        seen = self.time_roots * self.own_symbols[:, None, :, None]
        rotation, self.time_eigenvalues = orthonormalising(seen, _LEAST_SHARE)
        self.time_filters = seen @ rotation
        self.static_share = seen.sum(2).square().sum(2) / self.own_symbols.sum(1, keepdim=True).square()
