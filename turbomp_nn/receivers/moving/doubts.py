"""What a `MovingReceiver` was trained for, and the signs of a frame outside that.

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
from turbomp_nn.interface.residual import SURPRISE, by_chance, directed_share
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.link.frames import slope_delay
from turbomp_nn.operators.moving.basis import without_blocked
from turbomp_nn.operators.moving.operator import MovingOperator, P, spread, times_j
from turbomp_nn.operators.moving.pilots import neighbour_products

OUTSIDE_TRAINING = define_doubt(
    "outside_training",
    "the data lie outside the receiver's training: in the pilot symbols or the SNR, or in a device's carrier "
    "offset, delay, delay spread or speed (compare them with the option `trained_for`; train for these data, "
    "or use turbo_mp_adaptive)",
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
# A jammer counts from this power over the mean.
_JAMMED = 2.0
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
            raise TurboMPError(f"trained_for must map some of {', '.join(cls._fields)} to values.")
        trained = construct("trained_for", cls, dict(given))
        for name, value in trained._asdict().items():
            if name.endswith("_hz"):
                require_number(f"trained_for.{name}", value, 0, ends="[)")
            elif np.shape(value) != (2,) or require_number(name, value[0]) > require_number(name, value[1]):
                raise TurboMPError(f"trained_for.{name} must be [low, high], not {value!r}.")
        return trained

    @classmethod
    def measured(
        cls, channel: ChannelModel, s: Scenario, T: Sequence[int] | None, snr_db: Sequence[float] | None
    ) -> "TrainedFor":
        """From draws of the channel. A range that is None is the scenario's one value."""
        links = channel.links(_DRAWS, s.M, s.N, s.subcarrier_spacing, make_generator(0, "ranges"), "train")
        g = without_blocked(links.response)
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


def moving_doubts(estimate: Any, A: MovingOperator, trained: TrainedFor, times: Any = None) -> dict[str, Any]:
    """`[frames]` bool for each doubt of a `MovingEstimate`. `times` are the caller's `symbol_times`."""
    has_gaps = times is not None and times[-1] - times[0] > A.duration * (1 - 0.5 / A.T)
    prob = estimate.activity_prob.gather(1, estimate.candidates)
    # `[frames, D, 2·R, P, M]`
    x = estimate.trajectories.coefficients.unflatten(0, prob.shape).unflatten(2, (-1, P))
    outside = _beyond_ranges(estimate, x, prob, A, trained) | _too_selective(estimate, x, A, trained)
    return {
        CANDIDATES_FULL: (prob.sum(1) > _FULL * prob.shape[1]) & (prob.shape[1] < A.K),
        OUTSIDE_TRAINING: outside | _device_left(estimate.residual, A) | has_gaps,
        INTERFERENCE: _coloured(estimate.residual),
    }


def independent_antennas(grid: Tensor) -> Tensor:
    """`[frames]` trace² / ‖·‖² of the covariance over the antennas: M if it is white, and 1 for rank 1."""
    rows = grid.transpose(1, 2)
    covariance = torch.cat([rows, times_j(rows, 3)], 1).flatten(2) @ rows.flatten(2).mT
    trace = grid.square().sum((1, 2, 3))
    return (trace.square() / (covariance.square().sum((1, 2)) + 1e-30)).clamp_min(1)


def _beyond_ranges(estimate: Any, x: Tensor, prob: Tensor, A: MovingOperator, trained: TrainedFor) -> Tensor:
    """Whether T, the SNR, the devices' mean speed, or a strong device's offset or delay is out of range."""
    M, duration = x.shape[4], A.duration
    energy = x.square().sum((2, 4)) / (M * A.T * A.N)
    strong = (prob > 0.99) & (energy.sum(2) > _STRONG * estimate.error_var.gather(1, estimate.candidates))

    largest = _TOLERANCE * (trained.offset_hz + trained.doppler_hz) * duration + _OFFSET_MARGIN
    earliest, latest = (1e-6 * A.band * end for end in trained.delay_us)
    offset, delay = estimate.trajectories.parameters[0].unflatten(0, prob.shape).unbind(2)
    beyond = (offset.abs() > largest) | (delay < earliest - _DELAY_MARGIN) | (delay > latest + _DELAY_MARGIN)

    # Jakes fading puts the share (2π·f_D)²·(variance of the time)/2 of the energy into the slope.
    usual = (2 * math.pi * _TOLERANCE * trained.doppler_hz * duration * spread(A.T)) ** 2 / 2
    share, count = energy[..., 1] / (energy.sum(2) + 1e-30), strong.sum(1)
    fast = (share * strong).sum(1) > (usual + _HARMLESS_SLOPE) * (count + SURPRISE / M)

    # Written so that NaN counts as outside.
    usual_snr = estimate.channel_gain <= estimate.noise_var * 10 ** ((trained.snr_db[1] + _SNR_MARGIN) / 10)
    return ((strong & beyond).sum(1) > 0) | fast | ~usual_snr | (not trained.T[0] <= A.T <= trained.T[1])


def _too_selective(estimate: Any, x: Tensor, A: MovingOperator, trained: TrainedFor) -> Tensor:
    """Whether the delay spread, as a mean over the devices by their energy, is beyond the training's.

    The RMS slope of a centred channel along the band is 2π times its delay spread.
    """
    slopes = (A.frequency[:, 2:] - A.frequency[:, :-2]) * (A.N / (2 * math.pi))
    x = x[:, :, :, 0].mT
    moment = ((x @ (slopes @ slopes.T)) * x).sum((1, 2, 3))
    energy = x.square().sum((2, 3))
    usual, largest = (1e-9 * A.band * value for value in trained.delay_spread_ns)
    # The strongest device alone may have the largest spread. The last term allows for the noise.
    allowed = usual**2 * energy.sum(1) + largest**2 * energy.amax(1)
    return moment > _TOLERANCE**2 * allowed + x.shape[2] * estimate.noise_var


def _device_left(residual: Tensor, A: MovingOperator) -> Tensor:
    """Whether the residual still holds a device's pilot, at any offset and delay.

    Such a pilot shows in the products of neighbouring symbols, in which the channel cancels.
    """
    products = neighbour_products(residual.unflatten(3, (2, -1))).sum(2)
    both = torch.stack([products, times_j(products, 2)], 1).flatten(2)
    energy = (both @ A.tables.neighbours.flatten(1).T).square().sum(1)
    chance = (math.log(A.K) + SURPRISE) * products.square().sum((1, 2, 3))
    # A candidate's own error leaves up to this share of the residual, and many antennas can see that.
    share = A.R * P / (A.N * A.T)
    return energy.amax(1) > chance.maximum((share * residual.square().sum((1, 2, 3))).square())


def _coloured(residual: Tensor) -> Tensor:
    """Whether the residual comes from one direction, or lies on a few subcarriers."""
    N, M, T = residual.shape[1], residual.shape[2], residual.shape[3] // 2
    spectrum = residual.square().flatten(2).sum(2)
    jammed = spectrum.amax(1) > _JAMMED * by_chance(M * T) * spectrum.mean(1)
    directed = directed_share(M / independent_antennas(residual), M, N * T) > 0
    return jammed | (directed & (spectrum.sum(1) > 0))
