"""The LMMSE estimate on a known set of devices, and the oracle that is told the true set."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.layout import LOGIT_LIMIT
from turbomp_nn._internal.memory import require_memory
from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.interface import Estimate, Problem, Receiver
from turbomp_nn.interface.trajectories import Jakes, TrackedEstimate, Trajectories
from turbomp_nn.link.frames import Frames
from turbomp_nn.operators.conjugate_gradients import Map, conjugate_gradients

# A time mode is left out if all its energy, for the strongest device, is below this share of the noise
# on one resource element.
_NEGLIGIBLE_MODE = 1e-2
# Up to this many resource elements, a factorisation is quicker than iterating.
_DIRECT = 640
# Iterating stops when the remaining error, in posterior variances per unknown, is about this.
_TOLERANCE = 1e-6
_MAX_STEPS = 5000
# A component is left out if all its energy is below this share of the noise on one resource element.
_NEGLIGIBLE_COMPONENT = 1e-3


def lmmse(
    y: Tensor, pilots: Tensor, covariance: Tensor, noise: float | Tensor, antennas: Tensor | None = None
) -> Tensor:
    """ĝ_d = C_d·P_dᴴ·(Σ_d P_d C_d P_dᴴ + σ² I)⁻¹·y for one frame, in double precision.

    Args:
        y: `[M, N·T]`, element n·T + t.
        pilots: `[D, T, N]`.
        covariance: `[D or 1, N, N]` across frequency.
        antennas: `[M, M]` covariance across antennas, if not the identity.

    Returns:
        `[D, M, N]` complex128.
    """
    y, pilots, covariance = (x.to(torch.complex128) for x in (y, pilots, covariance))
    _, T, N = pilots.shape
    by_subcarrier = pilots.permute(2, 1, 0)
    if len(covariance) == 1:
        flat = by_subcarrier.flatten(0, 1)
        signal = (flat @ flat.mH).view(N, T, N, T) * covariance[0, :, None, :, None]
    else:  # row by row, since all at once would take a temporary of N²·T·D
        back = by_subcarrier.conj().permute(2, 0, 1).contiguous()
        signal = torch.stack(
            [by_subcarrier[n] @ (covariance[:, n, :, None] * back).flatten(1) for n in range(N)]
        )
    signal = signal.reshape(N * T, N * T)

    def solve(level: float | Tensor, rows: Tensor) -> Tensor:
        matrix = level * signal
        matrix.diagonal().add_(noise)
        return level * torch.cholesky_solve(rows.T, torch.linalg.cholesky(matrix)).T

    if antennas is None:
        z = solve(1.0, y)
    else:  # along the eigenvectors, the antennas are independent
        levels, axes = torch.linalg.eigh(antennas.to(y))
        z = axes @ torch.cat(
            [solve(level, row[None]) for level, row in zip(levels, axes.mH @ y, strict=True)]
        )
    return torch.einsum("mnt,dtn->dmn", z.unflatten(1, (N, T)), pilots.conj()) @ covariance.mT


def _motion(frames: Frames) -> tuple[Tensor, Tensor, Tensor]:
    """The parameters of `Jakes` for the active devices: offset, Doppler shift and `[D, T, B]` weights.

    The B modes over time are the eigenvectors of J₀(2π f_D (t − t')) on the pilot symbols. They are scaled
    so that each coefficient has the covariance of the channel at one instant.
    """
    s = frames.scenario
    offset, doppler = (hz.double() * s.symbol_period for hz in (frames.frequency_offset, frames.doppler))
    if not frames.changes or not len(offset):
        return offset, doppler, offset.new_full((len(offset), s.T, 1), 1 / s.T)
    t = torch.arange(s.T).to(offset)
    correlation = torch.special.bessel_j0(2 * math.pi * doppler[:, None, None] * (t[:, None] - t))
    values, vectors = torch.linalg.eigh(correlation)
    strongest = float(frames.factor.abs().square().sum((1, 2)).max()) * frames.pilots.power * s.M
    matters = values > max(_NEGLIGIBLE_MODE * s.noise_var / strongest, 1e-12)
    matters[:, -1] = True
    weights = vectors * (matters / values.clamp_min(1e-12).sqrt())[:, None]
    return offset, doppler, weights[..., matters.any(0)]


class Oracle(Receiver):
    """LMMSE given the true active set and the true statistics. For evaluation only.

    It is told each device's gains, its carrier offset, its covariance over time and frequency and, on the
    clustered channel, the directions of its rays; and the covariance of the interference. Inter-carrier
    interference counts as noise.
    """

    is_oracle = True

    def coefficient_count(self, N: int) -> int:
        return N

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        raise TurboMPError(
            "The oracle needs the true active set and covariances, so it runs only on simulated frames. "
            "Call oracle.on_frames(frames), or use baseline=oracle in an evaluation."
        )

    def on_frames(self, frames: Frames, blind: bool = False, **options: Any) -> Estimate:
        s, y = frames.scenario, frames.y
        needed = y.element_size() * len(y) * s.K * s.M * s.N
        require_memory(needed, f"The oracle at K={s.K} and M={s.M}", "Lower batch_size, K or M.", y.device)
        (frame, device), motion, expand = frames.active.nonzero().T, _motion(frames), Jakes(range(s.T))
        D, _, B = motion[2].shape
        pilots = frames.pilots.select(device).to(torch.complex128)[:, None]
        noise = torch.full((len(y),), s.noise_var, dtype=torch.float64, device=y.device)
        if frames.changes:
            kept = torch.sinc(frames.frequency_offset.double() / s.subcarrier_spacing)
            received = pilots[:, 0].abs().square() * frames.factor.abs().square().sum(2)[:, None]
            noise = noise.index_add(0, frame, received.mean((1, 2)) * (1 - kept.square()))
            each_mode = torch.eye(B).to(pilots).expand(D, B, B)[..., None]
            over_time = expand(torch.arange(s.T).to(kept), each_mode, *motion)
            pilots = pilots * kept[:, None, None, None] * over_time
        modes = y.new_zeros(D, B, s.M, s.N)
        for f in frame.unique().tolist():
            modes[frame == f] = _solve(frames, f, frame == f, pilots, noise[f]).to(y)
        prob = frames.active.to(y.real)
        return TrackedEstimate(
            activity_prob=prob,
            activity_llr=LOGIT_LIMIT * (2 * prob - 1),
            basis=torch.eye(s.N).to(y),
            row=(frames.active.flatten().cumsum(0).view_as(prob) - 1).where(frames.active, -1),
            trajectories=Trajectories(modes, motion, expand),
            T=s.T,
        )


def _solve(frames: Frames, frame: int, own: Tensor, pilots: Tensor, noise: Tensor) -> Tensor:
    """`[D, B, M, N]` modes of the devices that `own` marks. `pilots` is `[all devices, B, T, N]`."""
    y, pilots = frames.y[frame].to(torch.complex128), pilots[own]
    (M, T, N), (D, B) = y.shape, pilots.shape[:2]
    phase = y.new_ones(M) if frames.antenna_phase is None else frames.antenna_phase[frame]
    y = y * phase.conj()[:, None, None]
    factor = (frames.factor if len(frames.factor) == 1 else frames.factor[own]).to(y)
    directions = frames.links.directions if frames.links else None
    if frames.device_gains is not None and frames.device_gains.shape[2] > 1:
        # With several access points, each antenna is a direction of its own. `factor` has the mean gain.
        gains = frames.device_gains[frame, frames.active[frame]]
        directions = (gains / gains.mean(1, keepdim=True)).sqrt().diag_embed()
        directions = directions[:, None].expand(-1, factor.shape[2], -1, -1)
    elif directions is not None:
        directions = directions[own]
    antennas = frames.antenna_covariance
    if directions is None and frames.interference is None and T * N <= _DIRECT:
        covariance = factor @ factor.mH
        covariance = covariance if len(factor) == 1 else covariance.repeat_interleave(B, 0)
        modes = lmmse(y.mT.flatten(1), pilots.flatten(0, 1), covariance, noise, antennas).unflatten(0, (D, B))
    else:
        disturbance = noise * torch.eye(M).to(y)[None]
        if frames.interference is not None:
            disturbance = disturbance + frames.interference.covariance(frame)
        if directions is None:
            modes = _iterative_lmmse(y, pilots, factor, disturbance, antennas)
        else:
            modes = _path_lmmse(y, pilots, factor, disturbance, directions.to(y))
    return modes * phase[:, None]


def _iterative_lmmse(
    y: Tensor, pilots: Tensor, factor: Tensor, disturbance: Tensor, antennas: Tensor | None = None
) -> Tensor:
    """`[D, B, M, N]` estimate of channels whose covariance is a product over frequency and antennas.

    The model is y[m, t, n] = Σ_d Σ_b pilots[d, b, t, n] · g[d, b, m, n] + disturbance, with g = F x and
    x ~ CN(0, I). Conjugate gradients solve (I + Fᴴ Pᴴ R⁻¹ P F) x̂ = Fᴴ Pᴴ R⁻¹ y, in double precision.

    Args:
        y: `[M, T, N]`.
        pilots: `[D, B, T, N]`.
        factor: `[D or 1, N, L]` of the covariance over frequency.
        disturbance: `[N or 1, M, M]` covariance R of noise and interference.
        antennas: `[M, M]` covariance across the antennas, if not the identity.
    """
    (D, B), M, precision = pilots.shape[:2], len(y), torch.linalg.inv(disturbance)
    root = torch.eye(M).to(y) if antennas is None else torch.linalg.cholesky(antennas.to(y))
    # Along these axes, over the antennas and over frequency, each device's own equations are nearly diagonal.
    levels, axes = torch.linalg.eigh(root.mH @ precision.mean(0) @ root)
    energy = pilots.abs().square().sum(2)
    values, vectors = torch.linalg.eigh(factor.mH @ (energy.sum(1)[..., None] * factor))
    matters = (values * levels.max() > _NEGLIGIBLE_COMPONENT).any(0)
    matters[-1] = True
    shape = factor @ vectors[..., matters]
    scale = 1 / (1 + (energy @ shape.abs().square())[:, :, None] * levels[:, None])
    forth, back, mix = shape.mT.contiguous(), shape.conj().resolve_conj(), root @ axes

    def expand(x: Tensor) -> Tensor:
        return (x.flatten(1, 2) @ forth).view(D, B, M, -1)

    def collect(g: Tensor) -> Tensor:
        return (g.reshape(D, B * M, -1) @ back).view(D, B, M, -1)

    unmixed = torch.linalg.solve(mix, y.flatten(1)).view_as(y)
    return mix @ _iterate(unmixed, pilots, mix.mH @ precision @ mix, expand, collect, lambda x: x * scale)


def _path_lmmse(y: Tensor, pilots: Tensor, factor: Tensor, disturbance: Tensor, directions: Tensor) -> Tensor:
    """As `_iterative_lmmse`, where column l of `factor` arrives by the J rays `directions` `[D, L, M, J]`."""
    (D, B), M, precision = pilots.shape[:2], len(y), torch.linalg.inv(disturbance)
    factor, (L, J) = factor.expand(D, -1, -1), directions.shape[1::2]
    energy, mean_precision = pilots.abs().square().sum(2), precision.mean(0)
    blocks = []  # the inverse of each device's own equations, on the clusters that it has
    for d, count in enumerate(
        ((factor != 0).any(1) * torch.arange(1, L + 1, device=y.device)).amax(1).tolist()
    ):
        taps, rays = factor[d, :, :count], directions[d, :count].transpose(0, 1).flatten(1)
        across = (rays.mH @ mean_precision @ rays).view(count, J, count, J)
        gram = (taps.mH @ (energy[d, :, :, None] * taps))[:, :, None, :, None] * across
        gram = gram.reshape(B, count * J, count * J) + torch.eye(count * J, device=y.device)
        blocks.append(torch.cholesky_inverse(torch.linalg.cholesky(gram)))
    forth, back = factor.mT.contiguous(), factor.conj().resolve_conj()
    directions, adjoint = directions.contiguous(), directions.mH.resolve_conj().contiguous()

    def expand(x: Tensor) -> Tensor:
        gain = directions @ x.view(D, B, L, J).permute(0, 2, 3, 1)
        return (gain.permute(0, 3, 2, 1).flatten(1, 2) @ forth).view(D, B, M, -1)

    def collect(g: Tensor) -> Tensor:
        gain = (g.reshape(D, B * M, -1) @ back).view(D, B, M, L).permute(0, 3, 2, 1)
        return (adjoint @ gain).permute(0, 3, 1, 2).reshape(D, B, L * J, 1).contiguous()

    def precondition(x: Tensor) -> Tensor:
        result = torch.zeros_like(x)
        for d, block in enumerate(blocks):
            result[d, :, : block.shape[1]] = block @ x[d, :, : block.shape[1]]
        return result

    return _iterate(y, pilots, precision, expand, collect, precondition)


def _iterate(
    y: Tensor, pilots: Tensor, precision: Tensor, expand: Map, collect: Map, precondition: Map
) -> Tensor:
    """F x̂, from y `[M, T, N]` and R⁻¹. `expand` is F and `collect` is Fᴴ."""
    D, B, _, N = pilots.shape
    by_subcarrier = pilots.flatten(0, 1).permute(2, 1, 0).contiguous()
    matched = by_subcarrier.mH.resolve_conj().contiguous()
    whiten = torch.linalg.cholesky(precision).conj().resolve_conj()

    def forward(x: Tensor) -> Tensor:
        return by_subcarrier @ expand(x).view(-1, N).T.contiguous().view(N, D * B, -1) @ whiten

    def adjoint(z: Tensor) -> Tensor:
        return collect((matched @ (z @ whiten.mH)).flatten(1).T.contiguous().view(D, B, -1, N))

    white = y.permute(2, 1, 0) @ whiten
    start = torch.zeros_like(adjoint(white))
    solution = conjugate_gradients(forward, adjoint, precondition, white, start, _MAX_STEPS, _TOLERANCE)
    if not solution.converged:
        message = "The oracle's solver has not converged, so its error is too high. Lower snr_db."
        warnings.warn(ModelFitWarning(message), stacklevel=2)
    return expand(solution.mean)
