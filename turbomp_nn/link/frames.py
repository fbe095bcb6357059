"""Simulated frames, which hold the channels of the active devices alone."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from turbomp_nn.link.channel import ChannelModel
from turbomp_nn.link.pilot_families import make_pilots
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.link.scenario import Scenario
from turbomp_nn.link.seeding import complex_normal, make_generator
from turbomp_nn.link.tdl import TdlChannel
from turbomp_nn.memory import COMPLEX_BYTES, require_memory


@dataclass(frozen=True)
class Frames:
    """Received frames and the truth behind them. D counts the active devices of all frames.

    Attributes:
        y: `[frames, M, T, N]` complex.
        active: `[frames, K]` bool.
        response: `[D, M, N]` complex channels, in the order of `active.nonzero()`.
        factor: `[D or 1, N, L]` complex factors of their frequency covariances.
        antenna_covariance: `[M, M]`, or None for independent antennas.
    """

    scenario: Scenario
    pilots: Pilots
    y: Tensor
    active: Tensor
    response: Tensor
    factor: Tensor
    antenna_covariance: Tensor | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def noise_var(self) -> float:
        """Complex noise variance per resource element."""
        return self.scenario.noise_var

    @property
    def channel(self) -> Tensor:
        """`[frames, K, M, N]` complex, zero for an inactive device; built on demand."""
        shape = (*self.active.shape, *self.response.shape[1:])
        needed = COMPLEX_BYTES * math.prod(shape)
        require_memory(needed, "The dense channel", "Use `response`.", self.y.device)
        return self.response.new_zeros(shape).index_put_((self.active,), self.response)


def simulate(
    scenario: Scenario | None = None,
    frames: int = 1,
    channel: ChannelModel | None = None,
    pilots: Pilots | None = None,
    seed: int = 0,
    split: str = "test",
    batch: tuple[int, ...] = (),
    device: torch.device | str = "cpu",
) -> Frames:
    """y[f, m, t, n] = Σ_k pilots[k, t, n] · channel[f, k, m, n] + noise, with Bernoulli activity.

    Args:
        scenario: The reference setting by default.
        channel: TDL-C at 300 ns by default.
        pilots: By default, drawn from the scenario's family with `seed`.
        seed, split, batch: Together they fix the random stream; `batch` numbers the calls.
        device: Where the frames are generated. Each kind of device has its own streams.
    """
    s = scenario or Scenario()
    channel = channel or TdlChannel()
    needed = frames * (8 * s.K + 4 * COMPLEX_BYTES * s.N * (s.K * s.activity_rate * (s.M + s.T) + s.M * s.T))
    what = f"Simulating {frames} frames with K={s.K} and M={s.M}"
    require_memory(needed, what, "Simulate fewer frames at a time, or lower K, M or activity_rate.", device)
    pilots = pilots or make_pilots(s.pilots, s.K, s.T, s.N, seed)
    generator = make_generator(seed, split, *batch, device=device)

    active = torch.rand(frames, s.K, generator=generator, device=device) < s.activity_rate
    frame, devices = active.nonzero(as_tuple=True)
    draw = channel.draw(len(devices), s.M, s.N, s.subcarrier_spacing, generator, split)
    y = math.sqrt(s.noise_var) * complex_normal(generator, frames, s.M, s.T, s.N)
    sent = pilots.select(devices)
    # One symbol at a time keeps the temporary at the size of the channels.
    for t in range(s.T):
        y[:, :, t] += torch.zeros_like(y[:, :, t]).index_add_(0, frame, draw.response * sent[:, None, t])
    return Frames(s, pilots, y, active, draw.response, draw.factor, channel.antenna_covariance(s.M))
