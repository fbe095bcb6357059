"""A population whose devices come from several sources."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn.errors import TurboMPError, require_number
from turbomp_nn.link.antennas import as_panel
from turbomp_nn.link.cell import PathLossChannel
from turbomp_nn.link.channel import ChannelModel, ChannelSource, Links
from turbomp_nn.link.frames import slope_delay
from turbomp_nn.link.motion import Taps
from turbomp_nn.link.ranges import as_list

_PER_DEVICE = ("timing_offset_us", "gain_db", "synchronised_share", "frequency_offset_hz", "doppler_hz")


class BlendedChannel(ChannelSource):
    """Draws each device from one of several sources.

    Args:
        sources: Channel models. Interference and antenna phases belong to the frame, so they are set on
            the blend and not on these.
        weights: Relative share of each; equal by default.
        array, impairments: As for the sources. A value other than None replaces that of every source.
    """

    def __init__(
        self,
        sources: Sequence[ChannelModel],
        weights: Sequence[float] | None = None,
        array: Any = None,
        **impairments: Any,
    ) -> None:
        given = {key: value for key, value in impairments.items() if value is not None}
        super().__init__(**given)
        self.array = as_panel(array)
        shared = [key for key in _PER_DEVICE if key in given]
        self.sources = [self._adopt(source, shared) for source in as_list(sources)]
        shares = [1.0] * len(self.sources) if weights is None else as_list(weights)
        self.weights = [require_number("Each of weights", share, 0, ends="[)") for share in shares]
        if len(self.weights) != len(self.sources) or not any(self.weights):
            raise TurboMPError("A blend needs one or more sources, and a weight for each, not all zero.")
        if len(arrays := {source.array for source in self.sources} - {None}) > 1:
            raise TurboMPError("The sources of a blend have different arrays. Set array on the blend alone.")
        self.array = next(iter(arrays), None)
        for source in self.sources:
            source.array = self.array
        self.oracle_is_bound = False  # the oracle is only told each device's covariance over frequency

    def _adopt(self, source: Any, shared: list[str]) -> ChannelModel:
        if not isinstance(source, ChannelModel):
            raise TurboMPError(f"Each source of a blend must be a channel model, not {source!r}.")
        if isinstance(source, PathLossChannel):
            raise TurboMPError("A cell cannot be a source of a blend. Make the blend the cell's fading.")
        if source.interferers or source.random_phases:
            raise TurboMPError("Set interference and random_phases on the blend, not on one of its sources.")
        if shared and (not isinstance(source, ChannelSource) or isinstance(source, BlendedChannel)):
            raise TurboMPError(f"A blend cannot set {shared[0]} of a {type(source).__name__}. Set it there.")
        source = copy.copy(source)
        for key in shared:
            setattr(source, key, getattr(self, key))
        source.array = self.array or source.array
        return source

    def move(self, links: Links, generator: torch.Generator) -> Links:
        """Each source has already given its devices their offsets and fading."""
        return links

    def _choose(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count]` the source of each device."""
        weights = torch.tensor(self.weights, dtype=torch.float32, device=generator.device)
        return torch.multinomial(weights, count + 1, replacement=True, generator=generator)[:count]

    def gains(self, count: int, generator: torch.Generator) -> Tensor:
        offered = torch.cat([source.gains(count, generator) for source in self.sources], 1)
        return offered.gather(1, self._choose(count, generator)[:, None])

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        choice = self._choose(devices, generator)
        places = [(choice == index).nonzero()[:, 0] for index in range(len(self.sources))]
        parts = [
            source.links(len(own), M, N, spacing, generator, split)
            for source, own in zip(self.sources, places, strict=True)
        ]
        order = torch.cat(places).argsort()

        def joined(value: Callable[[Links], Tensor]) -> Tensor:
            return torch.cat([value(part) for part in parts])[order]

        def joined_by_tap(value: Callable[[Links], Tensor]) -> Tensor:
            """The last axis counts taps, and is padded with zeros to the largest count."""
            L = max(value(part).shape[-1] for part in parts)
            return joined(
                lambda p: pad(value(p), (0, L - value(p).shape[-1])).expand(len(p.response), -1, -1)
            )

        def if_any(name: str, absent: Tensor) -> Tensor | None:
            if all(getattr(part, name) is None for part in parts):
                return None
            return joined(lambda p: absent[: len(p.response)] if (x := getattr(p, name)) is None else x)

        zeros = torch.zeros_like(choice, dtype=torch.float32)
        return Links(
            joined(lambda part: part.response),
            joined_by_tap(lambda part: part.factor),
            Taps(joined_by_tap(lambda p: p.paths.shape), joined_by_tap(lambda p: p.paths.gain.mT).mT),
            mean_delay=joined(
                lambda p: slope_delay(p.response, spacing) if p.mean_delay is None else p.mean_delay
            ),
            frequency_offset=if_any("frequency_offset", zeros),
            doppler=if_any("doppler", zeros),
            gain=if_any("gain", 1 + zeros[:, None]),
            fading=tuple(
                replace(fading, devices=own[fading.devices])
                for part, own in zip(parts, places, strict=True)
                for fading in part.fading
            ),
        )
