"""The LMMSE estimate on a known set of devices, and the oracle that is told the true set."""

from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.receiver import Problem, Receiver
from turbomp_nn.link.frames import Frames
from turbomp_nn.memory import require_memory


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
    sent = pilots.permute(2, 1, 0)
    if len(covariance) == 1:
        flat = sent.flatten(0, 1)
        signal = (flat @ flat.mH).view(N, T, N, T) * covariance[0, :, None, :, None]
    else:  # row by row, since all at once would take a temporary of N²·T·D
        back = sent.conj().permute(2, 0, 1).contiguous()
        signal = torch.stack([sent[n] @ (covariance[:, n, :, None] * back).flatten(1) for n in range(N)])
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


class Oracle(Receiver):
    """LMMSE given the true active set and each device's true covariance. For evaluation only."""

    def coefficient_count(self, N: int) -> int:
        return N

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        raise TurboMPError(
            "The oracle needs the true active set and covariances, so it runs on simulated frames alone. "
            "Call oracle.on_frames(frames), or use baseline=oracle in an evaluation."
        )

    def on_frames(self, frames: Frames, blind: bool = False, **options: Any) -> Estimate:
        s, y = frames.scenario, frames.y
        needed = y.element_size() * (len(y) * s.K * s.M * s.N + 8 * (s.T * s.N) ** 2)
        require_memory(needed, f"The oracle at K={s.K} and M={s.M}", "Lower batch_size, K or M.", y.device)
        channel = y.new_zeros(len(y), s.K, s.M, s.N)
        factor = frames.factor.to(torch.complex128)
        shared = len(factor) == 1
        factors = [factor] * len(y) if shared else factor.split(frames.active.sum(1).tolist())
        for frame, own in enumerate(factors):
            devices = frames.active[frame].nonzero()[:, 0]
            if len(devices):
                sent = frames.pilots.select(devices)
                found = lmmse(
                    y[frame].mT.flatten(1), sent, own @ own.mH, s.noise_var, frames.antenna_covariance
                )
                channel[frame, devices] = found.to(y)
        return Estimate(frames.active.to(y.real), channel, torch.eye(s.N).to(y))
