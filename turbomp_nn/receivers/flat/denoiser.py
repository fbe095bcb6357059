"""Modules B and D for flat fading. If a device has the gain g, its evidence for activity is

    ℓ = Σ over the access points of  M·( g/(g + v) · e/v − ln(1 + g/v) )

This is exact if the other devices add up to Gaussian noise of variance v. A small network corrects ℓ where
they do not, and where g is only an estimate. It also chooses the gain and the damping for the next layer.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

_DEVICE_FEATURES, _FRAME_FEATURES = 10, 14
# The network gives the offset of the LLR in this unit, since offsets of 10 and more are usual.
_OFFSET_UNIT = 4.0
# The network changes a gain, or the slope of the LLR, by at most the factor exp(3).
_LARGEST_CORRECTION = 3.0
_TINY = 1e-12


class FlatObservation(NamedTuple):
    """What the denoiser is given.

    Attributes:
        power, variance, gamma: `[frames, P, K]` e, v and γ.
        gains: `[frames, P, K]` the devices' gains, or None if they are not known.
        antennas: M, the antennas of one access point.
        frame: `[frames, 10]` numbers that describe the frame and the layer.
    """

    power: Tensor
    variance: Tensor
    gamma: Tensor
    gains: Tensor | None
    antennas: int
    frame: Tensor


class FlatDenoiser(nn.Module):
    """A perceptron that all devices and layers share. It keeps `memory` numbers per device between layers.

    It sees only ratios of powers, and means over the devices. So it serves any K and any unit of power.
    Untrained, it gives ℓ, g and a damping of 0.5.
    """

    def __init__(self, width: int, memory: int) -> None:
        super().__init__()
        self.memory = memory
        self.of_device = nn.Linear(_DEVICE_FEATURES + memory, width)
        self.of_frame = nn.Sequential(
            nn.Linear(_FRAME_FEATURES + 2 * memory, width), nn.SiLU(), nn.Linear(width, width)
        )
        self.hidden = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.to_memory, self.to_corrections = nn.Linear(width, memory), nn.Linear(width, 4)
        for parameter in self.to_corrections.parameters():
            nn.init.zeros_(parameter)

    def forward(
        self, seen: FlatObservation, prob: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The evidence, the gains, the damping and the new memory. `prob` `[frames, K]` is the last π."""
        e, v, M = seen.power, seen.variance, seen.antennas
        # The ML estimate of g is e − v. A gain below its standard deviation v/√M cannot be told from zero.
        gains = (e - v).maximum(v / math.sqrt(M)) if seen.gains is None else seen.gains
        snr = gains / v + _TINY
        shrink = snr / (1 + snr)
        evidence = M * (shrink * e / v - snr.log1p()).sum(1)

        # An access point counts by its Fisher information about the device's activity.
        information = (shrink / shrink.amax(1, keepdim=True)).square()
        antennas, weight = M * information.sum(1), information / information.sum(1, keepdim=True)
        ratio, snr, present, level = (
            (weight * x).sum(1) + _TINY for x in (e / v, snr, seen.gamma / v, gains)
        )
        share = (prob + _TINY) / (prob + _TINY).sum(1, keepdim=True)
        level = level.log() - (share * level.log()).sum(1, keepdim=True)
        spread = ((share * level.square()).sum(1) + 1 / M).sqrt()
        score = antennas.sqrt() * (ratio - 1)  # of variance 1 for a silent device
        tailed = [evidence / 4, score / 2, antennas.sqrt() * snr, antennas.sqrt() * present]
        tailed += [level / spread[:, None], level]
        own = [x.asinh() / 2 for x in tailed]
        own += [(ratio + 0.1).log() / 3, antennas.log() / 3, prob, present / (present + snr)]

        silent = ((1 - prob) * own[1].square()).mean(1)
        population = torch.stack([spread.log(), 4 * silent, own[1].mean(1), (share * own[2]).sum(1)], 1)
        frame = torch.cat([seen.frame, population, memory.mean(1), (share[:, None] @ memory)[:, 0]], 1)
        features = self.of_device(torch.cat([torch.stack(own, 2), memory], 2))
        hidden = self.hidden(features + self.of_frame(frame)[:, None])

        offset, slope, gain, damping = self.to_corrections(hidden).unbind(2)
        slope, gain = ((_LARGEST_CORRECTION * (x / _LARGEST_CORRECTION).tanh()).exp() for x in (slope, gain))
        evidence = slope * evidence + _OFFSET_UNIT * offset
        return evidence, gains * gain[:, None], (2 * damping).sigmoid(), self.to_memory(hidden).tanh()
