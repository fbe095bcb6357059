"""The LMMSE estimate on a known set of devices, and the oracle that is told the true set."""

import math
from typing import Any

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.layout import LOGIT_LIMIT
from turbomp_nn._internal.memory import require_memory
from turbomp_nn.baselines.large_lmmse import iterative_lmmse, path_lmmse
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.receiver import Problem, Receiver
from turbomp_nn.interface.trajectories import Jakes, TrackedEstimate, Trajectories
from turbomp_nn.link.frames import Frames

# A time mode is left out if all its energy, for the strongest device, is below this share of the noise
# on one resource element.
_NEGLIGIBLE = 1e-2
# Up to this many resource elements, a factorisation is quicker than iterating.
_DIRECT = 640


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
    matters = values > max(_NEGLIGIBLE * s.noise_var / strongest, 1e-12)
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
            modes = iterative_lmmse(y, pilots, factor, disturbance, antennas)
        else:
            modes = path_lmmse(y, pilots, factor, disturbance, directions.to(y))
    return modes * phase[:, None]
