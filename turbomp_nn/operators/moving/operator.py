"""The channel model on real tensors: the matrix A from the coefficients x to the grid, and what AMP needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.trajectories import TrackedEstimate, Trajectories
from turbomp_nn.link import as_pilots
from turbomp_nn.link.scenario import NORMAL_SYMBOL
from turbomp_nn.operators.modes import centred, even_grid, polynomials
from turbomp_nn.operators.moving.pilots import PilotTables, pilot_tables

# The number of polynomials over the symbols.
P = 2
# A scan tries delays at most this many cycles per band apart. Half way between two, a device loses 1.3 dB.
_DELAY_STEP = 0.6
# A scan takes this many devices at a time, so that its products stay in the processor's cache.
_SCAN_PIECE = 128


def positions(count: int, like: Tensor) -> Tensor:
    """`[count]` equally spaced points between −1/2 and 1/2, with mean 0."""
    return centred(count, like) / count


def spread(T: int) -> float:
    """The standard deviation of the positions of T symbols."""
    return math.sqrt((1 - 1 / T**2) / 12)


def real_matrix(real: Tensor, imag: Tensor) -> Tensor:
    """`[2, rows, 2, columns]`: the real matrix that does what `real` + j·`imag` does."""
    return torch.stack([torch.stack([real, -imag], 1), torch.stack([imag, real], 1)])


def times_j(x: Tensor, axis: int) -> Tensor:
    """j·x, where the first half of `axis` is the real part."""
    real, imag = x.split(x.shape[axis] // 2, axis)
    return torch.cat([-imag, real], axis)


@dataclass(kw_only=True)
class MovingEstimate(TrackedEstimate):
    """Its `trajectories` hold the coefficients `[frames·D, 2·R·P, M]`, and (ν, τ) as their one parameter.

    Attributes:
        candidates: `[frames, D]` distinct device numbers. Every other device has a channel of zero.
        residual: `[frames, N, M, 2·T]` the last weighted residual, relative to the received amplitude.
    """

    candidates: Tensor
    residual: Tensor

    @property
    def devices(self) -> Tensor:
        """The name of `candidates` in release 0.3."""
        return self.candidates

    @staticmethod
    def expand(*arguments: Any) -> Tensor:
        """`real_channels` as complex numbers."""
        return torch.view_as_complex(real_channels(*arguments))


def real_channels(columns: Tensor, T: int, symbols: Tensor, mean: Tensor, shift: Tensor) -> Tensor:
    """`[..., M, S, N, 2]` the channels at S `symbols`, which count from the first of the T pilot symbols.

    The constant and the slope are multiplied by exp(−κ·(t² − mean of t²)/2). This gives the conditional
    mean for a Gaussian Doppler spectrum, whose width κ follows from the slope's share of the energy. So a
    prediction far from the pilots falls to zero.

    Args:
        columns: `[2·R, N·2]` ψ and j·ψ.
        mean, shift: `[..., 2·R·P, M]` the coefficients, and `[..., 2]` the offset ν and the delay τ.
    """
    M, t = mean.shape[-1], (symbols.to(mean) - (T - 1) / 2) / T
    x = mean.unflatten(-2, (-1, P)).movedim(-3, -1)  # [..., P, M, 2·R]
    # The channels have the caller's scale, at which a square may underflow.
    peak = x.detach().abs().flatten(-3).amax(-1).clamp_min(torch.finfo(x.dtype).tiny)
    energy = (x.flatten(-2) / peak[..., None, None]).square().sum(-1)
    share = energy[..., 1:] / (energy.sum(-1, keepdim=True) + 1e-30)
    decay = (share * (1 - (t / spread(T)).square()) / 2).exp()
    phase, phi = 2 * math.pi * shift[..., :1] * t, polynomials(positions(T, t), P, t)
    weights = [(decay * part)[..., None] * phi for part in (phase.cos(), phase.sin())]
    by_symbol = torch.cat(weights, -1) @ torch.cat([x, times_j(x, -1)], -3).flatten(-2)
    rows = by_symbol.unflatten(-1, (M, -1)).transpose(-3, -2).flatten(-3, -2)

    n = positions(columns.shape[1] // 2, columns)
    phase = 2 * math.pi * shift[..., 1:, None] * torch.stack([n, n], 1).flatten()
    delayed = torch.addcmul(columns * phase.cos(), times_j(columns, 0), phase.sin())
    return (rows @ delayed).unflatten(-2, (M, -1)).unflatten(-1, (-1, 2))


class MovingOperator:
    """A for D candidates, each with its own carrier offset ν and delay τ. Its columns have norm 1.

    An axis of length 2 holds the real and the imaginary part. The axes are ordered so that both products are
    large matrix products, with no transpose of a large array between them:

        grid           [frames, N, M, 2·T]
        pilots         [frames·N, 2·T, D], from `rotated`
        coefficients   [frames, 2·R·P, M, D]
        shift          [frames, D, 2], which is (ν, τ) in cycles per grid

    Args:
        basis: `[2, N, R]` the real and the imaginary part of the columns ψ. It sets the device and precision.
        pilots: `[K, T, N]` complex, or a `Pilots` object. Each device's pilot is scaled to mean power 1.
        delay_us: The earliest and the latest mean delay that a scan tries.
        subcarrier_spacing, symbol_duration: In Hz and in s, as in a call of a receiver.

    Attributes:
        K, T, N, R: The sizes.
        band, duration: The grid's width in Hz and its length in s. They turn τ into s and ν into Hz.
    """

    def __init__(
        self,
        basis: Tensor,
        pilots: Any,
        delay_us: Sequence[float] = (-1.0, 5.0),
        subcarrier_spacing: float = 15e3,
        symbol_duration: float | None = None,
    ) -> None:
        self.tables = pilots if isinstance(pilots, PilotTables) else pilot_tables(as_pilots(pilots), basis)
        (N, K, T, _), R = self.tables.values.shape, basis.shape[2]
        if basis.shape != (2, N, R):
            raise TurboMPError(f"The basis must be [2, {N}, R] for these pilots, not {list(basis.shape)}.")
        self.K, self.T, self.N, self.R = K, T, N, R
        self.band = N * subcarrier_spacing
        self.duration = T * (symbol_duration or NORMAL_SYMBOL / subcarrier_spacing)
        earliest, latest = (1e-6 * self.band * end for end in delay_us)
        self.delays = even_grid(earliest, latest, 1 / _DELAY_STEP, basis)
        n, t = positions(N, basis), positions(T, basis)
        phi = polynomials(t, P)

        # The phase 2π(ν·t − τ·n) of every resource element is this matrix times (ν, τ).
        self.phase = 2 * math.pi * torch.stack([t.expand(N, T), -n[:, None].expand(N, T)], 2).flatten(0, 1)
        # Ψᴴ, and the same for the flat channels of the scan.
        self.frequency = real_matrix(basis[0].T, -basis[1].T).mT.reshape(2 * R, 2 * N)
        ramp = 2 * math.pi * self.delays[:, None] * n
        self.ramps = real_matrix(ramp.cos(), ramp.sin()).mT.reshape(-1, 2 * N)
        # It turns z into the rows φ·z and φ·(−jz). Their real products with a pilot s give Σ φ·z·s*.
        one = torch.eye(T, device=basis.device, dtype=basis.dtype)
        turns = torch.stack([real_matrix(one, 0 * one), real_matrix(0 * one, -one)])
        self.time = torch.einsum("cbsat,tp->atcpbs", turns, phi).reshape(2 * T, -1)
        # |ψ_r(n)·φ_p(t)|², for the real and for the imaginary part of each resource element.
        self.shapes = _kron(basis.square().sum(0).T, phi.square().T.repeat(1, 2))
        self.derivatives, self.rotations = _alignment(basis, n, t, phi)

    def pilots_of(self, devices: Tensor) -> tuple[Tensor, Tensor]:
        """The pilots s of the `[frames, D]` devices, and j·s, each `[frames·N, 2, T, D]`."""
        chosen = self.tables.values.index_select(1, devices.flatten()).unflatten(1, devices.shape)
        chosen = chosen.permute(1, 0, 4, 3, 2).contiguous().flatten(0, 1)
        return chosen, times_j(chosen, 1)

    def rotated(self, pilots: tuple[Tensor, Tensor], shift: Tensor) -> Tensor:
        """The result of `pilots_of` times exp(j2π(ν·t − τ·n))."""
        phase = _product(self.phase, shift.mT).view(-1, 1, self.T, shift.shape[1])
        return torch.addcmul(pilots[0] * phase.cos(), pilots[1], phase.sin()).flatten(1, 2)

    def forward(self, coefficients: Tensor, pilots: Tensor) -> Tensor:
        """A·x, as a grid."""
        M, D = coefficients.shape[2:]
        by_subcarrier = _product(self.frequency.T, coefficients.reshape(-1, 2 * self.R, P * M * D))
        rows = by_subcarrier.view(-1, 2 * P * M, D).bmm(pilots.mT).view(-1, 2 * P, M, 2 * self.T)
        grid = rows.transpose(1, 2).reshape(-1, 4 * P * self.T) @ self.time.T
        return grid.view(-1, self.N, M, 2 * self.T)

    def adjoint(self, grid: Tensor, pilots: Tensor) -> Tensor:
        """Aᴴ·z, as coefficients."""
        M, (size, D) = grid.shape[2], pilots.shape[1:]
        rows = (grid.reshape(-1, size) @ self.time).view(-1, M, 2 * P, size).transpose(1, 2).flatten(1, 2)
        by_subcarrier = rows.bmm(pilots).view(-1, 2 * self.N, P * M * D)
        return _product(self.frequency, by_subcarrier).view(-1, 2 * self.R * P, M, D)

    def energy(self, coefficients: Tensor) -> Tensor:
        """`[frames, D, R·P]` the mean of |x|² over the antennas."""
        return (coefficients * coefficients).sum(2).unflatten(1, (2, -1)).sum(1).mT / coefficients.shape[2]

    def per_coefficient(self, factors: Tensor) -> Tensor:
        """Real `[frames, D, R·P]` factors as `[frames, 2·R·P, 1, D]`, which multiplies the coefficients."""
        return torch.cat([factors.mT] * 2, 1).contiguous().unsqueeze(2)

    def jacobian(self, slope: Tensor) -> Tensor:
        """`[frames, N, 1, 2·T]` the diagonal of A·diag(slope)·Aᴴ, for pilots of modulus 1.

        With the denoiser's derivative as the `[frames, D, R·P]` slope, it turns z into the Onsager term.
        """
        return (slope.sum(1) @ self.shapes).view(-1, self.N, 1, 2 * self.T)

    def scan(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        """For all K devices, the highest energy of a flat channel in `grid`, and its delay τ: `[frames, K]`.

        In white noise of variance 1, the energy at one delay has the mean M.
        """
        M, constant = grid.shape[2], self.time.view(2 * self.T, 2, P, 2, -1)[:, :, 0].mT.flatten(1)
        rows = (grid @ constant).unflatten(3, (2, -1)).permute(1, 3, 0, 2, 4).reshape(self.N, -1, 2 * self.T)
        energies = []
        for pilots in self.tables.values.flatten(2).mT.split(max(_SCAN_PIECE, self.K // 32), 2):
            by_delay = self.ramps @ (rows @ pilots).view(2 * self.N, -1)
            energies.append((by_delay * by_delay).view(2 * len(self.delays), -1, M, pilots.shape[2]).sum(2))
        energy, best = torch.cat(energies, 2).unflatten(0, (2, -1)).sum(0).max(0)
        return energy / self.N, self.delays[best]

    def realign(
        self, u: Tensor, shrink: Tensor, gate: Tensor | float = 1.0, pull: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """One Newton step to add to the shift, and the coefficients `u` of the same channels after that step.

        The remaining offset of a channel g is Re⟨g, −j·∂g/∂t⟩ / (2π‖g‖²). The remaining delay is
        Re⟨g, j·∂g/∂n⟩ / (2π‖g‖²). The coefficients are updated to first order in the step.

        Args:
            u: Coefficients in noise of variance 1.
            shrink: `[frames, D, R·P]` the weight of each coefficient, between 0 and 1.
            gate, pull: Numbers or `[frames, D, 2]`. The step is gate·(remaining offset or delay) + pull.
        """
        (size, M, D), columns = u.shape[1:], u.flatten(2)
        weighted = (self.per_coefficient(shrink) * u).flatten(2)

        def inner(other: Tensor) -> Tensor:
            return (weighted * other).view(-1, size * M, D).sum(1)

        left = torch.stack([inner(_product(matrix, columns)) for matrix in self.derivatives], 2)
        step = (gate * left / (inner(columns) + M)[..., None] + pull).clamp(-0.5, 0.5)
        for matrix, change in zip(self.rotations, step.mT.contiguous()[:, None].split(1, 2), strict=True):
            u = torch.addcmul(u, _product(matrix, columns).view(-1, size, M, D), change)
        return step, u

    def estimate(
        self, devices: Tensor, mean: Tensor, shift: Tensor, prob: Tensor, error: Tensor, **fields: Any
    ) -> MovingEstimate:
        """The `Estimate` of all K devices. It stores only the candidates, and builds channels on demand.

        Args:
            devices, prob, error: `[frames, D]` the candidates, their `activity_prob` and their `error_var`.
            mean: `[frames, D, 2·R·P, M]` the coefficients, with the candidates on the second axis.
            fields: `residual`, which is a grid, and any further fields of `Estimate`.
        """
        own = {"activity_prob": prob, "error_var": error}
        own |= {"frequency_offset": shift[..., 0] / self.duration, "mean_delay": shift[..., 1] / self.band}
        trajectories = Trajectories(mean, (shift,), partial(MovingEstimate.expand, self.frequency, self.T))
        sizes = self.K, self.T, self.N
        return MovingEstimate.on_candidates(devices, sizes, trajectories, own, candidates=devices, **fields)


def _product(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix @ x for each frame. For a matrix that learns, `@` would transpose x in memory."""
    return matrix.expand(x.shape[0], -1, -1).bmm(x)


def _kron(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, None, :, None] * b[:, None]).flatten(2).flatten(0, 1)


def _alignment(basis: Tensor, n: Tensor, t: Tensor, phi: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """For `realign`, as matrices on the coefficients: (−j·∂/∂t, j·∂/∂n)/2π and (−j·t, j·n)·2π."""
    columns, N = real_matrix(basis[0], basis[1]).flatten(2), len(n)  # [2, N, 2·R]
    j_columns = times_j(columns, 0)
    j = columns.flatten(0, 1).T @ j_columns.flatten(0, 1)
    # Differences between neighbours stand for the derivative along the band.
    middle = (columns[:, 1:] + columns[:, :-1]).flatten(0, 1) / 2
    change = (j_columns[:, 1:] - j_columns[:, :-1]).flatten(0, 1) * N**2 / (N - 1)
    by_n = columns.flatten(0, 1).T @ (j_columns * n[:, None]).flatten(0, 1)
    same = torch.eye(P, device=basis.device, dtype=basis.dtype)
    derivatives = [_kron(-j, same[:, :1] * same[1:] / spread(len(t))), _kron(middle.T @ change, same)]
    rotations = [_kron(-j, phi.T @ (t[:, None] * phi)), _kron(by_n, same)]
    return [x / (2 * math.pi) for x in derivatives], [x * (2 * math.pi) for x in rotations]
