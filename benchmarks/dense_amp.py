"""MMV-AMP as research scripts write it: NumPy, one dense complex128 matrix, one frame at a time."""

from typing import Any

import numpy as np
import torch
from scipy.special import expit

from turbomp_nn import Estimate
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.baselines.time_domain import delay_profile
from turbomp_nn.link import Frames, Pilots
from turbomp_nn.operators import DelayBasis


class DenseAmp:
    """The time-domain model on 8 taps. The first call with some pilots builds their matrices."""

    pilots: Pilots | None = None

    def on_frames(self, frames: Frames, blind: bool = False) -> Estimate:
        """It always estimates the noise itself."""
        if frames.pilots is not self.pilots:
            self._prepare(frames)
        prob, x = (
            torch.from_numpy(np.stack(part)) for part in zip(*map(self, frames.y.numpy()), strict=True)
        )
        return Estimate(prob.float(), x.to(frames.y), torch.from_numpy(self.basis).to(frames.y))

    def _prepare(self, frames: Frames) -> None:
        s, taps = frames.scenario, DelayBasis()
        self.basis, self.scenario, self.pilots = taps(s.N)[0].numpy(), s, frames.pilots
        self.power = delay_profile(taps, ChannelStatistics().covariance(s.N), flat=False)[0].numpy()[:, None]
        self.A = np.einsum("ktn,nr->tnkr", frames.pilots.dense().numpy(), self.basis).reshape(s.T * s.N, -1)
        self.A_h = np.ascontiguousarray(self.A.conj().T)

    def __call__(self, y: Any, iterations: int = 20, damping: float = 0.7) -> Any:
        """`[K]` probabilities and `[K, M, taps]` coefficients from one frame `[M, T, N]`."""
        s, rows = self.scenario, len(self.A)
        y = y.reshape(s.M, rows).T.astype(complex)
        x, z = np.zeros((s.K, len(self.power), s.M), complex), y
        fitted = np.zeros_like(y)
        for _ in range(iterations):
            tau = np.mean(abs(z) ** 2) / rows
            u = x + (self.A_h @ z).reshape(x.shape) / rows
            shrink, energy = self.power / (self.power + tau), abs(u) ** 2 / tau
            evidence = (shrink * energy + np.log1p(-shrink)).sum((1, 2))
            p = expit(evidence + np.log(s.activity_rate / (1 - s.activity_rate)))[:, None, None]
            onsager = (p * shrink * (1 + (1 - p) * shrink * energy)).sum((0, 1)) / rows
            x, before = x + damping * (p * shrink * u - x), fitted
            fitted = self.A @ x.reshape(-1, s.M)
            z = z + damping * (y - before + onsager * z - z) - (fitted - before)
        return p[:, 0, 0], (p * shrink * u).transpose(0, 2, 1)
