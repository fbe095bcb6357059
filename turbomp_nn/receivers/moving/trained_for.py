"""The ranges that a `MovingReceiver` was trained for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, construct, require_number
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.link.frames import slope_delay
from turbomp_nn.operators.moving.basis import without_blocked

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
