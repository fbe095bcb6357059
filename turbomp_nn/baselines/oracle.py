"""The LMMSE estimate on a known set of devices, and the oracle that is told the true set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from scipy import special
from torch import Tensor

from turbomp_nn._internal.memory import require_memory
from turbomp_nn.baselines.large_lmmse import iterative_lmmse, path_lmmse
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.receiver import Problem, Receiver
from turbomp_nn.link.frames import Frames
from turbomp_nn.link.symbols import as_symbols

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


@dataclass
class OracleEstimate(Estimate):
    """The oracle's estimate, which follows the channels in time.

    Attributes:
        modes: `[D, B, M, N]` complex, for the D active devices; None where channels are static.
        trajectory: Gives the `[D, S, B]` weights of the modes at S symbols.
    """

    modes: Tensor | None = None
    trajectory: Callable[[Any], Tensor] | None = None

    def channels_of(self, frame: Tensor, device: Tensor, symbols: Any = None) -> Tensor:
        if symbols is None or self.modes is None or self.trajectory is None:
            return super().channels_of(frame, device, symbols)
        known = self.activity_prob > 0
        place = (known.flatten().cumsum(0).view_as(known) - 1)[frame, device]
        listed, trajectory = known[frame, device], self.trajectory(symbols).to(self.modes)
        channel = self.modes.new_zeros(
            *place.shape, self.modes.shape[2], trajectory.shape[1], self.modes.shape[3]
        )
        channel[listed] = torch.einsum("dsq,dqmn->dmsn", trajectory[place[listed]], self.modes[place[listed]])
        return channel

    def channel_at(self, symbols: Any) -> Tensor:
        if self.modes is None:
            return super().channel_at(symbols)
        x = self.coefficients
        needed = 2 * x.element_size() * x.numel() * len(as_symbols(symbols))
        require_memory(needed, "The dense channel estimate", "Use `estimate.detected(symbols)`.", x.device)
        frame, device = (torch.arange(size, device=x.device) for size in x.shape[:2])
        return self.channels_of(frame[:, None], device, symbols)

    def scaled(self, amplitude: Tensor) -> Self:
        own = amplitude.expand_as(self.activity_prob)[self.activity_prob > 0, None, None, None]
        return replace(super().scaled(amplitude), modes=None if self.modes is None else self.modes * own)

    def reordered(self, subcarriers: Tensor) -> Self:
        modes = None if self.modes is None else self.modes[..., subcarriers]
        return replace(super().reordered(subcarriers), modes=modes)


def _time_modes(frames: Frames) -> Callable[[Any], Tensor]:
    """g_d(t) = Σ_b trajectory[d, t, b] · x[d, b]. Each x[d, b] has the covariance of g_d at one instant.

    The modes are the eigenvectors of J₀(2π f_D (t − t')) on the pilot symbols, rotated by the carrier offset.
    At any other symbol they give the conditional mean.
    """
    s, device = frames.scenario, frames.y.device
    doppler, offset = frames.doppler.double().cpu(), frames.frequency_offset.double()
    pilot_times = s.times(range(s.T))

    def correlation(times: Tensor) -> Tensor:
        lag = 2 * math.pi * doppler[:, None, None] * (times[:, None] - pilot_times)
        return torch.from_numpy(special.j0(lag.numpy()))  # PyTorch's J₀ is good to 10⁻⁷ only

    values, vectors = torch.linalg.eigh(correlation(pilot_times))
    strongest = float(frames.factor.abs().square().sum((1, 2)).max()) * frames.pilots.power * s.M
    matters = values > max(_NEGLIGIBLE * s.noise_var / strongest, 1e-12)
    matters[:, -1] = True
    weights = (vectors * (matters / values.clamp_min(1e-12).sqrt())[:, None])[..., matters.any(0)]

    def trajectory(symbols: Any) -> Tensor:
        times = s.times(symbols).cpu()
        turn = torch.exp(2j * math.pi * offset[:, None] * times.to(device))
        return (correlation(times) @ weights).to(device) * turn[..., None]

    return trajectory


class Oracle(Receiver):
    """LMMSE given the true active set and the true statistics. For evaluation only.

    It is told each device's carrier offset, its covariance over time and frequency and, on the clustered
    channel, the directions of its rays; and the covariance of the interference. Inter-carrier
    interference counts as noise.
    """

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
        channel, (frame, device) = y.new_zeros(len(y), s.K, s.M, s.N), frames.active.nonzero(as_tuple=True)
        estimate = OracleEstimate(frames.active.to(y.real), channel, torch.eye(s.N).to(y))
        if len(frame) == 0:
            return estimate
        pilots = frames.pilots.select(device).to(torch.complex128)[:, None]
        noise = torch.full((len(y),), s.noise_var, dtype=torch.float64, device=y.device)
        if frames.changes:
            estimate.trajectory = _time_modes(frames)
            kept = torch.sinc(frames.frequency_offset.double() / s.subcarrier_spacing)
            received = (pilots[:, 0].abs().square() * frames.factor.abs().square().sum(2)[:, None]).mean(
                (1, 2)
            )
            noise = noise.index_add(0, frame, received * (1 - kept.square()))
            pilots = pilots * (kept[:, None, None] * estimate.trajectory(range(s.T)).mT)[..., None]
        modes = torch.cat([_solve(frames, f, frame == f, pilots, noise[f]) for f in frame.unique().tolist()])
        if estimate.trajectory is None:
            channel[frame, device] = modes[:, 0].to(y)
        else:
            middle = estimate.trajectory([(s.T - 1) / 2])[:, 0]
            channel[frame, device] = torch.einsum("dq,dqmn->dmn", middle, modes).to(y)
            estimate.modes = modes.to(y)
        return estimate


def _solve(frames: Frames, frame: int, own: Tensor, pilots: Tensor, noise: Tensor) -> Tensor:
    """`[D, B, M, N]` modes of the devices that `own` marks. `pilots` is `[all devices, B, T, N]`."""
    y, pilots = frames.y[frame].to(torch.complex128), pilots[own]
    (M, T, N), (D, B) = y.shape, pilots.shape[:2]
    phase = y.new_ones(M) if frames.antenna_phase is None else frames.antenna_phase[frame]
    y = y * phase.conj()[:, None, None]
    factor = (frames.factor if len(frames.factor) == 1 else frames.factor[own]).to(y)
    directions = frames.links.directions if frames.links else None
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
            modes = path_lmmse(y, pilots, factor, disturbance, directions[own].to(y))
    return modes * phase[:, None]
