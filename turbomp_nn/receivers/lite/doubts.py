"""What `turbo_mp_lite` was trained for, and the signs of a frame outside that.

These tests never copy a value to the host, so they can be part of a compiled or exported network.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, construct, require_number
from turbomp_nn.interface.diagnosis import CANDIDATES_FULL, INTERFERENCE
from turbomp_nn.interface.doubts import define_doubt
from turbomp_nn.interface.residual import by_chance
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.link.frames import slope_delay
from turbomp_nn.receivers.lite.estimate import LiteEstimate
from turbomp_nn.receivers.lite.operator import POLYNOMIALS, independent_antennas, spread, times_j
from turbomp_nn.receivers.lite.pilots import PilotTables, neighbour_products

OUTSIDE_TRAINING = define_doubt(
    "outside_training",
    "the data lie outside the receiver's training: in T or the SNR, or in a device's carrier offset, delay, "
    "delay spread or speed (compare them with the option `trained_for`; train for these data, or use "
    "turbo_mp_adaptive)",
)

# The set counts as full when active devices take this share of it.
_FULL = 0.95
# The SNR is taken from the frame's own devices, which may be this much stronger than the mean, in dB.
_SNR_MARGIN = 9.0
# A device's offset, delay and speed are tested only if its energy is this many times its error.
_STRONG = 30.0
# They may exceed the training range by this factor. The two margins are added, in cycles per grid.
_TOLERANCE, _OFFSET_MARGIN, _DELAY_MARGIN = 1.5, 0.1, 0.7
# The devices may have this share of their energy in the slope over the symbols, whatever the training was.
_HARMLESS_SLOPE = 2e-3
# Noise alone triggers each test on the residual with a probability of about exp(−_SURPRISE).
_SURPRISE = 12.0
# An interferer counts from this share of the residual, and a jammer from this power over the mean.
_DIRECTED, _JAMMED = 0.45, 2.0
_DRAWS = 1000


class TrainedFor(NamedTuple):
    """The ranges of a training.

    Attributes:
        T, snr_db, delay_us: The lowest and the highest value. The delay is a device's mean delay.
        delay_spread_ns: Its RMS value over the devices, and its largest value.
        offset_hz, doppler_hz: The largest values.
    """

    T: Sequence[int] = (4, 12)
    snr_db: Sequence[float] = (-10.0, 20.0)
    delay_us: Sequence[float] = (-1.0, 5.0)
    delay_spread_ns: Sequence[float] = (400.0, 1200.0)
    offset_hz: float = 350.0
    doppler_hz: float = 100.0

    @classmethod
    def checked(cls, given: Any) -> "TrainedFor":
        """From the option `trained_for`."""
        if not isinstance(given, Mapping):
            raise TurboMPError(
                f"trained_for must map some of {', '.join(cls._fields)} to values, not {given!r}."
            )
        trained = construct("trained_for", cls, dict(given))
        for name, ends in zip(cls._fields, trained[:4], strict=False):
            if np.shape(ends) != (2,) or require_number(name, ends[0]) > require_number(name, ends[1]):
                raise TurboMPError(f"trained_for.{name} must be [low, high], not {ends!r}.")
        for name, value in zip(cls._fields[4:], trained[4:], strict=True):
            require_number(f"trained_for.{name}", value, 0, ends="[)")
        return trained

    @classmethod
    def measured(
        cls, channel: ChannelModel, s: Scenario, T: Sequence[int] | None, snr_db: Sequence[float] | None
    ) -> "TrainedFor":
        """From draws of the channel. A range that is None is the scenario's one value."""
        links = channel.links(_DRAWS, s.M, s.N, s.subcarrier_spacing, make_generator(0, "ranges"), "train")
        g = links.response
        delay = 1e6 * slope_delay(g, s.subcarrier_spacing)
        earliest, latest = delay.quantile(delay.new_tensor([0.002, 0.998])).tolist()
        # Neighbouring subcarriers have the correlation 1 − (2π·Δf·delay spread)²/2.
        left, right = g[..., :-1].flatten(1), g[..., 1:].flatten(1)
        correlation = torch.linalg.vecdot(left, right).abs() / (left.norm(dim=1) * right.norm(dim=1) + 1e-30)
        width = 1e9 * (2 - 2 * correlation).relu().sqrt() / (2 * math.pi * s.subcarrier_spacing)

        def largest(values: Tensor | None) -> int:
            return 0 if values is None else round(float(values.abs().max()))

        return cls(
            T=list(T or [s.T] * 2),
            snr_db=list(snr_db or [s.snr_db] * 2),
            delay_us=[round(earliest, 2), round(latest, 2)],
            delay_spread_ns=[largest(width.square().mean().sqrt()), largest(width)],
            offset_hz=largest(links.frequency_offset),
            doppler_hz=largest(links.doppler),
        )


def lite_doubts(
    estimate: LiteEstimate, tables: PilotTables, trained: TrainedFor, band: float, duration: float
) -> dict[str, Tensor]:
    """`[frames]` bool for each doubt. The grid is `band` Hz wide and `duration` s long."""
    prob = estimate.activity_prob.gather(1, estimate.devices)
    K, D = estimate.activity_prob.shape[1], prob.shape[1]
    beyond = _beyond_ranges(estimate, prob, trained, band, duration)
    return {
        CANDIDATES_FULL: (prob.sum(1) > _FULL * D) & (D < K),
        OUTSIDE_TRAINING: beyond | _too_selective(estimate, trained, band) | _device_left(estimate, tables),
        INTERFERENCE: _coloured(estimate.residual),
    }


def _beyond_ranges(
    estimate: LiteEstimate, prob: Tensor, trained: TrainedFor, band: float, duration: float
) -> Tensor:
    assert (
        estimate.error_var is not None
        and estimate.noise_var is not None
        and estimate.channel_gain is not None
    )
    T, N, M = estimate.grid.T, len(estimate.grid.n), estimate.mean.shape[3]
    energy = estimate.mean.square().sum(3).unflatten(2, (-1, POLYNOMIALS)).sum(2) / (M * T * N)
    strong = (prob > 0.99) & (energy.sum(2) > _STRONG * estimate.error_var.gather(1, estimate.devices))

    largest = _TOLERANCE * (trained.offset_hz + trained.doppler_hz) * duration + _OFFSET_MARGIN
    earliest, latest = (1e-6 * band * end for end in trained.delay_us)
    offset, delay = estimate.shift[..., 0], estimate.shift[..., 1]
    beyond = (offset.abs() > largest) | (delay < earliest - _DELAY_MARGIN) | (delay > latest + _DELAY_MARGIN)

    # Jakes fading puts the share (2π·f_D)²·(variance of the time)/2 of the energy into the slope.
    usual = (2 * math.pi * _TOLERANCE * trained.doppler_hz * duration * spread(T)) ** 2 / 2 + _HARMLESS_SLOPE
    share, count = energy[..., 1] / (energy.sum(2) + 1e-30), strong.sum(1)
    fast = (share * strong).sum(1) > usual * (count + _SURPRISE / M)

    # Written so that NaN counts as outside.
    usual_snr = estimate.channel_gain <= estimate.noise_var * 10 ** ((trained.snr_db[1] + _SNR_MARGIN) / 10)
    return (strong & beyond).any(1) | fast | ~usual_snr | (not trained.T[0] <= T <= trained.T[1])


def _too_selective(estimate: LiteEstimate, trained: TrainedFor, band: float) -> Tensor:
    """Whether the delay spread, as a mean over the devices by their energy, is beyond the training's.

    The RMS slope of a centred channel along the band is 2π times its delay spread.
    """
    assert estimate.noise_var is not None
    columns, N = estimate.grid.columns, len(estimate.grid.n)
    slopes = (columns[:, 1:] - columns[:, :-1]).flatten(1) * (N / (2 * math.pi))
    x = estimate.mean.unflatten(2, (-1, POLYNOMIALS))[:, :, :, 0].mT
    moment = ((x @ (slopes @ slopes.T)) * x).flatten(1).sum(1)
    energy = x.square().flatten(2).sum(2)
    usual, largest = (1e-9 * band * value for value in trained.delay_spread_ns)
    # The strongest device alone may have the largest spread. The last term allows for the noise.
    allowed = usual**2 * energy.sum(1) + largest**2 * energy.amax(1)
    return moment > _TOLERANCE**2 * allowed + x.shape[2] * estimate.noise_var


def _device_left(estimate: LiteEstimate, tables: PilotTables) -> Tensor:
    """Whether the residual still holds a device's pilot, at any offset and delay.

    Such a pilot shows in the products of neighbouring symbols, in which the channel cancels.
    """
    residual = estimate.residual
    products = neighbour_products(residual.unflatten(3, (2, -1))).sum(2)
    both = torch.stack([products, times_j(products, 2)], 1).flatten(2)
    energy = (both @ tables.neighbours).square().sum(1)
    chance = (math.log(energy.shape[1]) + _SURPRISE) * products.square().flatten(1).sum(1)
    # A candidate's own error leaves up to this share of the residual, and many antennas can see that.
    share = estimate.mean.shape[2] / (residual.shape[1] * residual.shape[3])
    return energy.amax(1) > chance.maximum((share * residual.square().flatten(1).sum(1)).square())


def _coloured(residual: Tensor) -> Tensor:
    """Whether the residual comes from one direction, or lies on a few subcarriers."""
    N, M, T = residual.shape[1], residual.shape[2], residual.shape[3] // 2
    spectrum = residual.square().flatten(2).sum(2)
    jammed = spectrum.amax(1) > _JAMMED * by_chance(M * T, _SURPRISE) * spectrum.mean(1)

    # If the share s comes from one direction, M over the number of independent antennas is 1 + (M − 1)·s².
    limit = 1 + (M - 1) * _DIRECTED**2 + M / (N * T) * by_chance(M * M / 2, _SURPRISE)
    return jammed | ((limit * independent_antennas(residual) < M) & (spectrum.sum(1) > 0))
