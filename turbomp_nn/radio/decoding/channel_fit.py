"""Data-aided channel estimation in one frame, with the soft data symbols as further pilots.

Device d has a frequency offset f, a delay τ, and independent Gaussian coefficients c:

    g[m, s, n] = exp(j2π·(f·s − τ·n)) · Σ_q Σ_r polynomial[s, q] · basis[n, r] · c[r, q, m]
    Var c[r, q, m] = frequency_var[r] · time_var[q]

Symbols s and subcarriers n count from the middle of the slot. Conjugate gradients find the posterior mean of
all devices' c together. Then f, τ, the variances and the noise are fitted to it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.interface.residual import by_chance
from turbomp_nn.operators.conjugate_gradients import Solution, conjugate_gradients
from turbomp_nn.operators.modes import centred, eigen, polynomials, wave
from turbomp_nn.radio.packets import SLOT_SYMBOLS

# Single precision resolves nothing below this share of the received power.
NOISE_FLOOR = 1e-6
# The basis covers exponential delay profiles with these RMS spreads in 1/Δf: 30 ns to 2 µs at 15 kHz.
_SPREADS = np.geomspace(4.5e-4, 0.03, 8)
# It keeps the directions that have at least this share of their power.
_LEAST_SHARE = 2e-5
# At the start, each polynomial is expected to have this share of the power of the one before.
_TIME_DECAY = 0.05
# This share of a channel's power is added to the error variance that the receiver reports.
_LEAST_FIRST_ERROR = 0.02
# The weight of a variance's old value in its update, counted in observed coefficients.
_PSEUDO_COUNT = 2.0
_GRADIENT_STEPS, _VARIANCE_STEPS = 4, 2


class SlotNoise(NamedTuple):
    """On subcarrier n, the covariance across the antennas is level[n] · axes · diag(excess) · axesᴴ.

    Attributes:
        level: `[N]`, higher on jammed subcarriers.
        axes: `[M, M]` unitary.
        excess: `[M]`, above 1 in the directions of interferers and 1 in the others.
        extra: `[L]` white noise of each symbol that neither these nor the soft symbols account for.
    """

    level: Tensor
    axes: Tensor
    excess: Tensor
    extra: Tensor


def measure_noise(residual: Tensor, used: Tensor, extra: Tensor) -> SlotNoise:
    """White noise, except for subcarriers and directions that stand out.

    These count in full, since the LLRs of the bits depend on them. AMP's `NoiseEstimator` counts only what
    exceeds a threshold, so that its iteration stays smooth.

    Args:
        residual: `[M, T, N]` complex, in units where the frame has power 1.
        used: `[T, N]` bool, true on the resource elements that carry pilots.
    """
    M = len(residual)
    residual = residual * used
    samples = (M * used.sum(0)).clamp_min(1)
    power = squared(residual).sum((0, 1)) / samples
    ratio = power / power[used.any(0)].median().clamp_min(NOISE_FLOOR)
    jamming = ratio.where(ratio > by_chance(samples, surprise=18), 1.0)

    levelled = (residual * jamming.rsqrt()).flatten(1)
    count = int(used.sum())
    values, axes = eigen(levelled @ levelled.mH / count)
    values = values.clamp_min(NOISE_FLOOR)
    # White noise has its eigenvalues below the upper edge of the Marchenko-Pastur law.
    edge = (1 + math.sqrt(M / count)) ** 2
    interfered = values > 2 * edge * values[-min(M, count) :].median()
    white = values[~interfered].mean()
    return SlotNoise(white * jamming, axes, (values / white).clamp_min(1).where(interfered, 1.0), extra)


class Bases(NamedTuple):
    """What the devices of a slot of L symbols share. Columns are orthogonal, and have mean power 1.

    Attributes:
        polynomials: `[L, Q]` real, of rising degree.
        basis: `[N, R]` complex, the principal directions of channels with a mean delay of 0.
        shares: `[R]` their mean shares of a channel's power.
    """

    polynomials: Tensor
    basis: Tensor
    shares: Tensor


def time_polynomials(L: int, symbols: Tensor) -> Tensor:
    """`[S, Q]` float64 values at S symbols of the polynomials of a slot. A slot of 14 symbols has three."""
    slot = torch.arange(L, device=symbols.device).double()
    return math.sqrt(L) * polynomials(slot, min(L, 2 + round(L / SLOT_SYMBOLS)), symbols.double())


@lru_cache(8)
def bases_for(L: int, N: int, device: torch.device) -> Bases:
    """The bases on L symbols and N subcarriers."""
    angle = 2j * math.pi * np.arange(1 - N, N)[:, None] * _SPREADS
    correlation = (np.exp(angle) / (1 + angle)).mean(1)
    shares, basis = np.linalg.eigh(correlation[np.subtract.outer(np.arange(N), np.arange(N)) + N - 1] / N)
    kept = shares > _LEAST_SHARE
    return Bases(
        time_polynomials(L, torch.arange(L, device=device)).float(),
        torch.tensor(basis[:, kept] * math.sqrt(N), dtype=torch.complex64, device=device),
        torch.tensor(shares[kept], dtype=torch.float32, device=device),
    )


def channels_at(L: int, symbols: Tensor, modes: Tensor, offset: Tensor) -> Tensor:
    """`[D, M, S, N]` the channels of a `ChannelFit` on a slot of L symbols, at any S `symbols`."""
    time = wave(offset, symbols - (L - 1) / 2)[..., None] * time_polynomials(L, symbols)
    return torch.einsum("dsq,dqmn->dmsn", time.to(modes), modes)


def _cycles_per_step(x: Tensor, axis: int) -> Tensor:
    """`[D]` mean phase advance of `[D, ...]` along an axis."""
    steps = x.shape[axis] - 1
    lagged = x.narrow(axis, 1, steps) * x.narrow(axis, 0, steps).conj()
    return lagged.flatten(1).sum(1).angle() / (2 * math.pi)


class ChannelFit(NamedTuple):
    """The channels of D devices over a slot, with their priors.

    Attributes:
        modes: `[D, Q, M, N]` complex Σ_r basis[n, r]·c[r, q, m]·exp(−j2π·τ·n).
        offset: `[D]` f, in cycles per symbol.
        frequency_var, time_var: `[D, R]` and `[D, Q]`.
        error_var: `[D, L]` variance of the error at each symbol.
    """

    modes: Tensor
    offset: Tensor
    frequency_var: Tensor
    time_var: Tensor
    error_var: Tensor

    @classmethod
    def start(cls, channel: Tensor, error_var: Tensor) -> "ChannelFit":
        """From a receiver's `[D, M, L, N]` channels and their `[D]` error variances."""
        D, _, L, N = channel.shape
        bases = bases_for(L, N, channel.device)
        offset = _cycles_per_step(channel, 2)
        modes = torch.einsum("dsq,dmsn->dqmn", _time_functions(bases, offset).conj() / L, channel)
        _, coefficients = _in_basis(modes, bases)
        found = squared(coefficients).sum(1).mean(1)
        missed = error_var + _LEAST_FIRST_ERROR * found.sum(1) + NOISE_FLOOR
        time_var = _TIME_DECAY ** torch.arange(modes.shape[1]).to(found).expand(D, -1)
        frequency_var = found + missed[:, None] * bases.shares
        return cls(modes, offset, frequency_var, time_var, error_var[:, None].expand(D, L))

    @property
    def bases(self) -> Bases:
        """The bases of its slot."""
        return bases_for(self.error_var.shape[1], self.modes.shape[3], self.modes.device)

    @property
    def delay(self) -> Tensor:
        """`[D]` τ, in units of 1/Δf."""
        return -_cycles_per_step(self.modes[:, 0], 2)

    def at(self, rows: Tensor, symbols: slice) -> Tensor:
        """`[D, M, S, N]` channels of some devices, at some symbols of the slot."""
        time = _time_functions(self.bases, self.offset[rows])[:, symbols]
        return torch.einsum("dsq,dqmn->dmsn", time, self.modes[rows])


def _time_functions(bases: Bases, offset: Tensor) -> Tensor:
    """`[D, L, Q]` polynomial[s, q]·exp(j2π·f·s)."""
    return wave(offset, centred(len(bases.polynomials), offset))[:, :, None] * bases.polynomials


def _in_basis(modes: Tensor, bases: Bases) -> tuple[Tensor, Tensor]:
    """`[D, N]` exp(−j2π·τ·n) for the mean delays τ of the modes, and their `[D, Q, M, R]` coefficients."""
    N = modes.shape[3]
    ramp = wave(_cycles_per_step(modes[:, 0], 2), centred(N, modes))
    return ramp, (modes * ramp.conj()[:, None, None]) @ (bases.basis.conj() / N)


def refit(
    channels: ChannelFit, noise: SlotNoise, y: Tensor, mean: Tensor, variance: Tensor, used: Tensor
) -> tuple[ChannelFit, SlotNoise, Tensor]:
    """One update of the channels, their priors and the noise. The symbols' uncertainty counts as noise.

    The last result is the residual y − Σ_d g_d·mean_d, with g estimated without each element in turn.

    Args:
        y: `[M, L, N]` complex.
        mean, variance: `[D, L, N]` of the sent symbols. Pilots have no variance.
        used: `[T, N]` bool, true on the resource elements that carry pilots.
    """
    bases = channels.bases
    (D, Q, M, N), L, T = channels.modes.shape, y.shape[1], len(used)
    ramp, coefficients = _in_basis(channels.modes, bases)
    power = squared(channels.modes).sum(1).mean(1)
    uncertain = (variance * (power[:, None] + channels.error_var[:, :, None])).sum(0)
    weight = 1 / (noise.level + noise.extra[:, None] + uncertain)
    weight[:T] *= used
    symbol_snr = squared(mean) * weight
    snr, rotation, error_var = _posterior(channels, bases, symbol_snr.sum(2))

    # The unknowns ξ, `[R, D, Q, M]`, are c in coordinates where prior and noise are white.
    whitening = noise.excess.rsqrt()
    spread = channels.frequency_var.T.sqrt()[:, :, None, None] * whitening
    mixing = (channels.time_var.sqrt()[:, :, None] * rotation).to(y)
    unmixing = (rotation.mT * channels.time_var.rsqrt()[:, None]).to(y)
    start = (unmixing @ coefficients.flatten(2)).view(D, Q, M, -1).permute(3, 0, 1, 2)
    start = start.contiguous() @ (noise.axes.conj() * whitening) / spread
    time = _time_functions(bases, channels.offset) @ mixing
    sent = (mean * ramp[:, None] * weight.sqrt()).permute(2, 1, 0)
    matrix = (sent[..., None] * time.transpose(0, 1)).reshape(N, L, D * Q)
    target = (y * weight.sqrt()).permute(2, 1, 0) @ (noise.axes.conj() * whitening)
    snr = snr[..., None] / noise.excess
    unknowns, residual, _ = _solved(matrix, bases.basis, spread, target, start, snr)

    # An estimate also fits some of the noise, which shrinks the residual by this factor.
    shrinkage = 1 + (symbol_snr * error_var[:, :, None]).sum(0)
    colouring = noise.axes * noise.excess.sqrt()
    amplitude = weight.rsqrt().where(weight > 0, 0.0)
    left = squared(residual).mean(2).T * amplitude.square() * shrinkage - uncertain
    residual = (residual @ colouring.T).permute(2, 1, 0) * amplitude
    noise = measure_noise((residual * shrinkage.sqrt())[:, :T], used, torch.zeros_like(noise.extra))
    noise.extra[T:] = (left - noise.level)[T:].mean(1).clamp_min(0)

    coefficients = mixing @ ((unknowns * spread) @ colouring.T).permute(1, 2, 3, 0).reshape(D, Q, -1)
    modes = (coefficients.view(D, Q, M, -1) @ bases.basis.T) * ramp[:, None, None]
    frequency_var, time_var = _variances(channels, unknowns, snr / (1 + snr), rotation)
    channels = ChannelFit(modes, channels.offset, frequency_var, time_var, error_var)
    return _with_new_offsets(channels), noise, residual * shrinkage


def _posterior(channels: ChannelFit, bases: Bases, symbol_snr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each device's posterior covariance, with the errors of the others as noise.

    Args:
        symbol_snr: `[D, L]` Σ_n |mean|² over the noise variance.

    Returns:
        The `[R, D, Q]` SNRs of the combinations of polynomials that have independent errors, those
        combinations as `[D, Q, Q]` orthogonal columns, and the `[D, L]` error variances.
    """
    time = bases.polynomials * channels.time_var.sqrt()[:, None]
    error_var = channels.error_var
    for _ in range(_VARIANCE_STEPS):
        disturbance = symbol_snr * error_var / len(bases.basis)
        precision = symbol_snr / (1 + disturbance.sum(0) - disturbance).clamp_min(1)
        values, rotation = torch.linalg.eigh((time * precision[:, :, None]).mT @ time)
        snr = channels.frequency_var.T[:, :, None] * values.clamp_min(0)
        left = (channels.frequency_var.T[:, :, None] / (1 + snr)).sum(0)
        error_var = ((time @ rotation).square() * left[:, None]).sum(2)
    return snr, rotation, error_var


def _solved(
    matrix: Tensor, basis: Tensor, spread: Tensor, target: Tensor, start: Tensor, snr: Tensor
) -> Solution:
    """A few steps from `start` towards the LMMSE estimate of ξ, `[R, D, Q, M]`, which has this `snr`.

    A scales ξ by `spread`, takes it to the subcarriers with `basis` `[N, R]`, and to the symbols with
    `matrix` `[N, L, D·Q]`.
    """
    N, _, M = target.shape
    matrix_adjoint, basis_adjoint = matrix.mH.resolve_conj(), basis.mH.resolve_conj()
    spread, variance = spread.to(start), (1 / (1 + snr)).to(start)

    def forward(x: Tensor) -> Tensor:
        return matrix @ (basis @ (x * spread).flatten(1)).view(N, -1, M)

    def adjoint(r: Tensor) -> Tensor:
        return (basis_adjoint @ (matrix_adjoint @ r).flatten(1)).view(start.shape) * spread

    return conjugate_gradients(forward, adjoint, variance.mul, target, start, _GRADIENT_STEPS)


def _variances(
    channels: ChannelFit, unknowns: Tensor, expected: Tensor, rotation: Tensor
) -> tuple[Tensor, Tensor]:
    """The prior variances, each scaled by the energy of its estimates over the energy that it predicts."""

    def ratio(found: Tensor, predicted: Tensor) -> Tensor:
        return (found + _PSEUDO_COUNT) / (predicted + _PSEUDO_COUNT)

    found = squared(unknowns).sum((2, 3))
    frequency_var = channels.frequency_var * ratio(found, expected.sum((2, 3))).T
    found = squared(rotation.to(unknowns) @ unknowns.permute(1, 2, 0, 3).flatten(2)).sum(2)
    predicted = (rotation.square() * expected.sum((0, 3))[:, None]).sum(2)
    time_var = channels.time_var * ratio(found, predicted)
    return frequency_var, (time_var / time_var[:, :1]).clamp(NOISE_FLOOR, 1)


def _with_new_offsets(channels: ChannelFit) -> ChannelFit:
    """The same channels, with the phase slope that all their coefficients share moved into the offset."""
    bases, modes = channels.bases, channels.modes.flatten(2)
    time = bases.polynomials.to(modes)
    lagged = (time[1:].T @ time[:-1] * (modes @ modes.mH)).sum((1, 2))
    change = lagged.angle() / (2 * math.pi)
    projection = _time_functions(bases, change).mH @ time / len(time)
    modes = (projection @ modes).view_as(channels.modes)
    return channels._replace(modes=modes, offset=channels.offset + change)
