"""The matrix A of `turbo_mp_lite` and its adjoint, on real tensors.

A candidate with the carrier offset ν and the delay τ has this channel at the antenna m:

    g[t, n] = exp(j2π(ν·t − τ·n)) · Σ_r Σ_p x[r, p, m] · ψ_r(n) · φ_p(t)

The positions t and n run from −1/2 to 1/2 over the grid, so ν and τ are in cycles per grid. The ψ_r are R
orthonormal columns over the subcarriers. The φ_p are a constant and a slope over the symbols.

An axis of length 2 holds the real and the imaginary part. The axes are ordered so that both products are
large matrix products, with no transpose of a large array between them:

    grid           [frames, N, M, 2·T]
    pilots         [frames, N, 2·T, D]
    coefficients   [frames, 2·R·P, M, D]
"""

import math

import torch
from torch import Tensor

from turbomp_nn.receivers.lite.pilots import PilotTables

# P, the number of polynomials over the symbols.
POLYNOMIALS = 2
# A scan takes this many devices at a time, so that its products stay in the processor's cache.
_SCAN_PIECE = 128


def positions(count: int, like: Tensor) -> Tensor:
    """`[count]` equally spaced points between −1/2 and 1/2, with mean 0."""
    return (torch.arange(count, device=like.device, dtype=like.dtype) - (count - 1) / 2) / count


def polynomials(t: Tensor, T: int) -> Tensor:
    """`[..., P]` the values of φ at the positions `t`. They are orthonormal on the T pilot symbols."""
    return torch.stack([torch.ones_like(t), t / spread(T)], -1) / math.sqrt(T)


def spread(T: int) -> float:
    """The standard deviation of the positions of T symbols."""
    return math.sqrt((1 - 1 / T**2) / 12)


def real_matrix(real: Tensor, imag: Tensor) -> Tensor:
    """`[2, rows, 2, columns]`: the real matrix that does what `real` + j·`imag` does."""
    return torch.stack([torch.stack([real, -imag], 1), torch.stack([imag, real], 1)])


def times_j(x: Tensor, axis: int) -> Tensor:
    """j·x, where the first half of `axis` is the real part."""
    half = x.shape[axis] // 2
    return torch.cat([-x.narrow(axis, half, half), x.narrow(axis, 0, half)], axis)


def independent_antennas(grid: Tensor) -> Tensor:
    """`[frames]` trace² / ‖·‖² of the covariance over the antennas: M if it is white, and 1 for rank 1."""
    M = grid.shape[2]
    rows = torch.cat([grid, times_j(grid, 3)], 2).transpose(1, 2).flatten(2)
    covariance = rows @ rows[:, :M].mT
    trace = grid.square().flatten(1).sum(1)
    return (trace.square() / (covariance.square().flatten(1).sum(1) + 1e-30)).clamp_min(1)


def occupied_share(grid: Tensor) -> Tensor:
    """`[frames]` the share of the band that holds the power: 1 if it is white, and 1/N for one subcarrier."""
    spectrum = grid.square().flatten(2).sum(2) + 1e-12
    return spectrum.mean(1).square() / spectrum.square().mean(1)


def _kron(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, None, :, None] * b[:, None]).flatten(2).flatten(0, 1)


class Operator:
    """The matrices that the layers of one call share.

    Args:
        basis: `[2, N, R]` the columns ψ.
        delays: The delays τ that a scan tries.
    """

    def __init__(self, basis: Tensor, tables: PilotTables, delays: Tensor) -> None:
        N, R = basis.shape[1:]
        pilots = tables.by_subcarrier
        T = pilots.shape[1] // 2
        self.N, self.T, self.R = N, T, R
        self.K, self.by_device, self.delays = pilots.shape[2], tables.by_device, delays
        size = max(_SCAN_PIECE, self.K // 32)
        self.pieces = [pilots[:, :, start : start + size] for start in range(0, self.K, size)]
        n, t = positions(N, basis), positions(T, basis)
        phi = polynomials(t, T)

        # The phase 2π(ν·t − τ·n) of every resource element is this matrix times (ν, τ).
        self.phase = 2 * math.pi * torch.stack([t.expand(N, T), -n[:, None].expand(N, T)], 2).flatten(0, 1)
        # Ψᴴ, and the same for the flat channels of the scan.
        self.frequency = real_matrix(basis[0].T, -basis[1].T).mT.reshape(2 * R, 2 * N)
        ramp = 2 * math.pi * delays[:, None] * n
        self.ramps = real_matrix(ramp.cos(), ramp.sin()).mT.reshape(-1, 2 * N)
        # It turns z into the rows φ·z and φ·(−jz). Their real products with a pilot s give Σ φ·z·s*.
        one = torch.eye(T, device=basis.device, dtype=basis.dtype)
        turns = torch.stack([real_matrix(one, 0 * one), real_matrix(0 * one, -one)])
        self.time = torch.einsum("cbsat,tp->atcpbs", turns, phi).reshape(2 * T, 2, POLYNOMIALS, 2 * T)
        # |ψ_r(n)·φ_p(t)|², for the real and for the imaginary part of each resource element.
        self.shapes = _kron(basis.square().sum(0).T, phi.square().T.repeat(1, 2))
        self.derivatives, self.rotations = self._alignment(basis, n, t, phi)

    def _alignment(
        self, basis: Tensor, n: Tensor, t: Tensor, phi: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """For `aligned`, as matrices on the coefficients: (−j·∂/∂t, j·∂/∂n)/2π and (−j·t, j·n)·2π."""
        columns = real_matrix(basis[0], basis[1]).flatten(2)  # [2, N, 2·R]
        j_columns = times_j(columns, 0)
        j = columns.flatten(0, 1).T @ j_columns.flatten(0, 1)
        # Differences between neighbours stand for the derivative along the band.
        middle = (columns[:, 1:] + columns[:, :-1]).flatten(0, 1) / 2
        change = (j_columns[:, 1:] - j_columns[:, :-1]).flatten(0, 1) * self.N**2 / (self.N - 1)
        by_n = columns.flatten(0, 1).T @ (j_columns * n[:, None]).flatten(0, 1)
        same = torch.eye(POLYNOMIALS, device=basis.device, dtype=basis.dtype)
        time_derivative = same[:, :1] * same[1:] / spread(self.T)
        derivatives = [_kron(-j, time_derivative), _kron(middle.T @ change, same)]
        rotations = [_kron(-j, phi.T @ (t[:, None] * phi)), _kron(by_n, same)]
        return [x / (2 * math.pi) for x in derivatives], [x * (2 * math.pi) for x in rotations]

    def pilots_of(self, devices: Tensor) -> tuple[Tensor, Tensor]:
        """The pilots s of the `[frames, D]` devices, and j·s, each `[frames, N, 2, T, D]`."""
        chosen = self.by_device.index_select(0, devices.flatten()).unflatten(0, devices.shape)
        chosen = chosen.mT.contiguous().unflatten(1, (self.N, 2, self.T))
        return chosen, times_j(chosen, 2)

    def rotated(self, pilots: tuple[Tensor, Tensor], shift: Tensor) -> Tensor:
        """The result of `pilots_of` times exp(j2π(ν·t − τ·n)), for `shift` `[frames, D, 2]` = (ν, τ)."""
        phase = (self.phase @ shift.mT).unflatten(1, (self.N, 1, self.T))
        return torch.addcmul(pilots[0] * phase.cos(), pilots[1], phase.sin()).flatten(2, 3)

    def adjoint(self, grid: Tensor, pilots: Tensor) -> Tensor:
        """Aᴴ·z, as coefficients."""
        M, D = grid.shape[2], pilots.shape[3]
        rows = (grid @ self.time.flatten(1)).unflatten(3, (-1, 2 * self.T)).transpose(2, 3).flatten(2, 3)
        by_subcarrier = rows @ pilots
        coefficients = self.frequency @ by_subcarrier.view(-1, 2 * self.N, POLYNOMIALS * M * D)
        return coefficients.view(-1, 2 * self.R * POLYNOMIALS, M, D)

    def forward(self, coefficients: Tensor, pilots: Tensor) -> Tensor:
        """A·x, as a grid."""
        M, D = coefficients.shape[2:]
        by_subcarrier = self.frequency.T @ coefficients.reshape(-1, 2 * self.R, POLYNOMIALS * M * D)
        rows = by_subcarrier.view(-1, self.N, 2 * POLYNOMIALS * M, D) @ pilots.mT
        return rows.unflatten(2, (-1, M)).transpose(2, 3).flatten(3) @ self.time.flatten(1).T

    def scan(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        """For all K devices, the highest energy of a flat channel in `grid`, and its delay: `[frames, K]`."""
        M = grid.shape[2]
        rows = (grid @ self.time[:, :, 0].flatten(1)).unflatten(3, (2, -1))
        rows = rows.permute(1, 3, 0, 2, 4).reshape(self.N, -1, 2 * self.T)
        energies = []
        for pilots in self.pieces:
            by_delay = self.ramps @ (rows @ pilots).view(2 * self.N, -1)
            energies.append((by_delay * by_delay).view(2 * len(self.delays), -1, M, pilots.shape[2]).sum(2))
        energy, best = torch.cat(energies, 2).unflatten(0, (2, -1)).sum(0).max(0)
        return energy, self.delays[best]

    def aligned(self, u: Tensor, shrink: Tensor, gate: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """One Newton step on (ν, τ), and the coefficients `u` of the same channels after that step.

        The remaining offset of a channel g is Re⟨g, −j·∂g/∂t⟩ / (2π‖g‖²). The remaining delay is
        Re⟨g, j·∂g/∂n⟩ / (2π‖g‖²). The coefficients are updated to first order in the step.

        Args:
            u: Coefficients in noise of variance 1.
            shrink: `[frames, 2·R·P, 1, D]` the weight of each coefficient.
            gate, pull: `[frames, D, 2]`. The step is gate·(remaining offset or delay) + pull.
        """
        size, M, D = u.shape[1:]
        columns, weighted = u.view(-1, size, M * D), (shrink * u).view(-1, size, M * D)

        def product(other: Tensor) -> Tensor:
            return (weighted * other).view(-1, size * M, D).sum(1)

        left = torch.stack([product(matrix @ columns) for matrix in self.derivatives], 2)
        step = (gate * left / (product(columns) + M)[..., None] + pull).clamp(-0.5, 0.5)
        for axis, matrix in enumerate(self.rotations):
            u = u + (matrix @ columns).view(-1, size, M, D) * step[:, None, None, :, axis].contiguous()
        return step, u
