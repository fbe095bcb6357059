"""The covariance dictionary: the components of `profiles`, as tables for the grid of one set of pilots."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.link.ambiguity import analyse_pilots
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators import modes
from turbomp_nn.operators.modes import Modes
from turbomp_nn.priors.components import component_posterior
from turbomp_nn.receivers.adaptive.grid import Grid
from turbomp_nn.receivers.adaptive.noise import axis_weights
from turbomp_nn.receivers.adaptive.profiles import DOPPLER_SHARES, PROFILES, frequency_roots, jakes
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


class CovarianceDictionary(ABC):
    """The tables that both linear steps need. They are built on the CPU, and moved to the device of `like`.

    Args:
        like: A complex tensor in the precision of the linear step.
        fitted: Delay profiles that replace `PROFILES`; see `frequency_roots`.

    Attributes:
        used, symbols: `[N, T]` and `[T]` bool, the resource elements and the symbols that carry pilots.
        elements: The number of these elements.
        supports, support: `[G, N]` bool, the different sets of subcarriers, and `[K]` each device's set.
        times: `[T]` in symbol durations, from the middle of the symbols.
        doppler: `[C]` float64 largest shift of each Doppler class, in cycles per symbol.
        offset_observable: `[K]`, as in `PilotAnalysis`.
        offsets: Those that a scan tries.
        levels: `[L]` the power levels.
        kriging: `[C, T, B]` float64 weights that give the channel at any symbol; see `trajectories.Jakes`.
    """

    offsets: Tensor
    levels: Tensor
    kriging: Tensor

    def __init__(
        self, pilots: Pilots, grid: Grid, s: AdaptiveSettings, like: Tensor, fitted: bytes | None = None
    ) -> None:
        self.K, self.T, self.N, self.grid, self.ranges = pilots.K, pilots.T, pilots.N, grid, grid.ranges
        with torch.device("cpu"), torch.no_grad():
            self.like = torch.zeros((), dtype=like.dtype)
            self.used, self.symbols, self.elements = pilots.used.T, pilots.used.any(1), int(pilots.used.sum())
            alike = isinstance(pilots, DftPilots)
            sends = pilots.used[None] if alike else (pilots.unit(torch.arange(self.K)) != 0).cpu()
            self.supports, support = sends.any(1).unique(dim=0, return_inverse=True)
            self.support = support.expand(self.K)
            times = torch.tensor(grid.times or range(self.T), dtype=torch.float64)
            self.times = times - times[-1] / 2
            self.doppler = grid.ranges.doppler * torch.tensor(DOPPLER_SHARES, dtype=torch.float64)
            self.offset_observable = analyse_pilots(pilots, grid.times).offset_observable
            self.add_tables(pilots, sends, s, fitted)
        vars(self).update(map_tensors(lambda table: table.to(like.device), vars(self)))

    @abstractmethod
    def add_tables(self, pilots: Pilots, sends: Tensor, s: AdaptiveSettings, fitted: bytes | None) -> None:
        """Set the tables of one linear step. `sends`, `[K or 1, T, N]` bool, is where each device sends."""

    @cached_property
    def delay_columns(self) -> Tensor:
        """`[G, columns, N]` the columns of `operators.modes` on each support."""
        with torch.inference_mode(False):  # a later call may need them in a graph
            return torch.stack([modes.delay_columns(used, self.like) for used in self.supports])


def power_levels(count: int, s: AdaptiveSettings) -> Tensor:
    """`[count]` float64 levels, as a device's energy on one antenna over the noise."""
    return s.least_level * 10 ** (s.level_step_db / 10 * torch.arange(count, dtype=torch.float64))


class _Band(NamedTuple):
    """The profiles' modes on one support.

    Attributes:
        filters, places: `[N, modes]` that give the coefficients in all profiles, and their places in J·R.
    """

    modes: Modes
    filters: Tensor
    places: Tensor


@lru_cache(maxsize=128)
def _band(roots: Tensor, used: tuple[bool, ...], device: torch.device, dtype: torch.dtype) -> _Band:
    with torch.inference_mode(False):  # a later call may need the tables in a graph
        points = torch.tensor(used, device="cpu")
        if all(used):  # on the whole band, the roots' columns are the modes already
            variance = squared(roots).sum(1)
            rows = (roots * variance.clamp_min(1e-30).rsqrt()[:, None]).mT
        else:
            rotation, variance = modes.orthonormalising(roots[:, points])
            rows = (roots @ rotation).mT
        places = (roots != 0).any(1).flatten().nonzero()[:, 0]
        filters = (rows.flatten(0, 1)[places] * points).mH.resolve_conj().to(device, dtype)
        own = Modes(rows.contiguous().to(filters), variance.to(filters.real))
        return _Band(own, filters, places.to(device))


class AmpDictionary(CovarianceDictionary):
    """With the tables of AMP. Those of a support are built when a candidate first needs them.

    Attributes:
        time: `[T, B]` polynomials over the pilot symbols. A channel is held as its B coefficients in them.
        doppler_axes, doppler_variance: `[C, B, B]` eigenvectors and `[C, B]` eigenvalues of the coefficients'
            covariance in each class, if the first coefficient has the variance 1.
    """

    def add_tables(self, pilots: Pilots, sends: Tensor, s: AdaptiveSettings, fitted: bytes | None) -> None:
        real, count = self.like.real, int(self.symbols.sum())
        roots = frequency_roots(self.N, self.grid.spacing, fitted=fitted)
        self._bands = [partial(_band, roots, tuple(used)) for used in self.supports.tolist()]
        self.levels = power_levels(s.levels, s).to(real)
        widest = self.ranges.offset
        self.offsets = modes.even_grid(-widest, widest, s.offset_density * self.T, real)

        time = modes.polynomials_on(self.symbols, count)
        covariance = time.T @ jakes(self.doppler, self.times[:, None] - self.times) @ time
        held = covariance[-1].diagonal().cumsum(0) / count
        # The slope is always kept, since the carrier offset is estimated from it.
        B = min(count, max(2, 1 + int((held < 1 - s.time_basis_loss).sum())))
        time, covariance = time[:, :B], covariance[:, :B, :B]
        values, vectors = torch.linalg.eigh(covariance / covariance[:, :1, :1])
        self.time, self.times = time.to(real), self.times.to(real)
        self.doppler_axes, self.doppler_variance = vectors.to(real), values.clamp_min(0).to(real)
        self.kriging = time @ torch.linalg.pinv(covariance, rtol=1e-10, hermitian=True)

    def posterior(
        self, static: Tensor, noise: Tensor, support: Tensor, priors: tuple[Tensor, ...], s: AdaptiveSettings
    ) -> list[Tensor]:
        """The activity LLR `[frames, D]` of a static channel, and the shares of the profiles and levels.

        Args:
            static, noise: `[frames, D, M, N]` whitened responses, and `[frames, M]` the rising variances.
            priors: `[frames, D, J]` and `[frames, D, L]` weights of the profiles and of the levels.
        """
        M = noise.shape[1]
        energies = self._per_support(lambda band, x: (squared(x @ band.filters),), support, static)[0]
        # This rules out the levels whose mean LLR is too low to tell a device from noise.
        detectable = logsigmoid(M * (self.levels - self.levels.log1p()) - s.least_mean_llr)
        log_priors = priors[0].log(), (priors[1].log() + detectable).log_softmax(2)

        def of(band: _Band, energy: Tensor, profiles: Tensor, levels: Tensor) -> tuple[Tensor, ...]:
            J, R = band.modes.variance.shape
            snr = band.modes.variance[:, None] * (self.levels[:, None] / self.N)
            energy = energy.new_zeros(J * R, len(energy)).index_copy_(0, band.places, energy.T).view(J, R, -1)
            tables = snr / (1 + snr), M * snr.log1p().sum(2), profiles.T.contiguous(), levels.T.contiguous()
            llr, weights, mass = component_posterior(energy, *tables)
            return llr, (weights.sum(1) / mass).T, (weights.sum(0) / mass).T

        def with_axes(weights: Tensor) -> list[Tensor]:
            return self._per_support(of, support, (weights[:, None, None] @ energies)[:, :, 0], *log_priors)

        llr, *shares = with_axes(torch.ones_like(noise))
        if (noise[:, -1] > noise[:, 0]).any():  # otherwise the noise is white, and all weights are 1
            _, *shares = with_axes(axis_weights(noise, s.noisy_axes_weight))
        return [llr, *shares]

    def modes(self, support: Tensor, profile: Tensor, least: Tensor, weight: Tensor) -> list[Tensor]:
        """Each device's `Modes` at the precision `weight` `[frames, N]`: rows, |rows|² and variances.

        Devices of one frame, support and profile share them. Modes that are weaker than every such device's
        `least` variance, `[frames, D]`, are left out.
        """
        G, J = len(self.supports), len(PROFILES)
        frame = torch.arange(len(weight), device=weight.device)[:, None]
        shared, place_of = ((frame * G + support) * J + profile).flatten().unique(return_inverse=True)
        unbounded = least.new_full(shared.shape, torch.inf)
        least = unbounded.scatter_reduce(0, place_of, least.detach().flatten(), "amin")
        frame, on, of = shared // (G * J), (shared // J % G)[None], (shared % J)[None]
        variance = self._per_support(lambda band, j: (band.modes.variance[j],), on, of)[0][0]
        variance = variance * (variance > least[:, None])
        R = max(1, int((variance > 0).sum(1).max()))
        rows = self._per_support(lambda band, j: (band.modes.rows[j, :R],), on, of)[0][0]
        rows, variance = modes.reweighted(Modes(rows, variance[:, :R]), weight[frame] * self.supports[on[0]])
        tables = rows, squared(rows), variance
        return [x.index_select(0, place_of).unflatten(0, support.shape) for x in tables]

    def _per_support(
        self, compute: Callable[..., tuple[Tensor, ...]], support: Tensor, *arguments: Tensor
    ) -> list[Tensor]:
        """`compute(band, *arguments)` on the devices of each support, all as `[frames, D, ...]`."""

        def band(index: int) -> _Band:
            return self._bands[index](self.like.device, self.like.dtype)

        rows = [argument.flatten(0, 1) for argument in arguments]
        if len(self.supports) == 1:
            return [result.unflatten(0, support.shape) for result in compute(band(0), *rows)]
        indices, order = support.flatten().sort(stable=True)
        indices, counts = (values.tolist() for values in indices.unique_consecutive(return_counts=True))
        groups = zip(indices, order.split(counts), strict=True)
        results = [compute(band(index), *(x[some] for x in rows)) for index, some in groups]
        joined = map_tensors(lambda *parts: torch.cat(parts), *results)
        return [result[order.argsort()].unflatten(0, support.shape) for result in joined]
