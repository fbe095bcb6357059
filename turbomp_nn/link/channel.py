"""The interface of a channel model, the impairments that all models share, and recorded channels."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_flag, require_number
from turbomp_nn.link.antennas import Interferers, Panel
from turbomp_nn.link.motion import Fading, Taps, jakes
from turbomp_nn.link.pilots import as_tensor
from turbomp_nn.link.ranges import Range, as_range
from turbomp_nn.link.scenario import Scenario
from turbomp_nn.link.seeding import branch, uniform


class Draw(NamedTuple):
    """Channels of D devices.

    Attributes:
        response: `[D, M, N]` complex frequency responses, of mean power 1 over the population.
        factor: `[D or 1, N, L]` complex; a device's frequency covariance is `factor · factorᴴ`.
    """

    response: Tensor
    factor: Tensor


@dataclass(frozen=True)
class Links:
    """A `Draw` with the other properties of its D devices. A property is None if it is absent or unknown.

    Attributes:
        taps: The parts of `response` that fade independently.
        directions: `[D, L, M, J]` complex; column l of `factor` has the covariance
            `directions · directionsᴴ` across the antennas.
        mean_delay: `[D]` in s.
        frequency_offset, doppler: `[D]` in Hz.
        gain: `[D, 1 or M]` large-scale gains. `response` includes them, and `factor` their mean over M.
    """

    response: Tensor
    factor: Tensor
    taps: Taps | None = None
    directions: Tensor | None = None
    mean_delay: Tensor | None = None
    frequency_offset: Tensor | None = None
    doppler: Tensor | None = None
    fading: tuple[Fading, ...] = ()
    gain: Tensor | None = None

    @property
    def paths(self) -> Taps:
        """`taps`, or where they are unknown, each antenna's whole response as one tap."""
        if self.taps is not None:
            return self.taps
        D, M, _ = self.response.shape
        return Taps(self.response.mT, torch.eye(M).to(self.response).expand(D, M, M))


class Population(NamedTuple):
    """The devices of some frames: who is active, `active.nonzero()`, their links, and all K gains."""

    active: Tensor
    places: tuple[Tensor, ...]
    links: Links
    gains: Tensor | None


class ChannelModel(ABC):
    """A population of device channels. A subclass provides `draw`.

    Attributes:
        array: The receiver's antennas; None is a linear array with half-wavelength spacing.
        oracle_is_bound: Whether the covariances in a draw describe its channels fully. The oracle is
            then a bound for every receiver.
    """

    array: Panel | None = None
    interferers = Interferers()
    random_phases = False
    oracle_is_bound = True

    @abstractmethod
    def draw(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str = "test"
    ) -> Draw:
        """Draw channels at one instant, on the generator's device.

        `spacing` is Δf in Hz. `split` is "train", "validation" or "test", and selects a part of a data set.
        """

    def links(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str = "test"
    ) -> Links:
        """The same channels as from `draw`, together with their variation over time."""
        return Links(*self.draw(devices, M, N, spacing, generator, split))

    def antenna_covariance(self, M: int) -> Tensor | None:
        """`[M, M]` covariance across antennas that all devices share, or None for the identity."""
        return None

    def gains(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, 1]` large-scale gains of devices that need no channel, distributed as `Links.gain`."""
        return torch.ones(count, 1, dtype=torch.float32, device=generator.device)

    def operating_point(self, scenario: Scenario) -> Scenario:
        """The scenario with its SNR at mean channel power 1. It differs only for a model with path loss."""
        return scenario

    def populate(
        self, s: Scenario, frames: int, generator: torch.Generator, split: str, able: Tensor | None = None
    ) -> Population:
        """Draw the active devices, among those that `able` `[frames, K]` marks, and their channels."""
        lot = uniform(generator, 0, 1, frames, s.K)
        lot = lot if able is None else lot.masked_fill(~able, math.inf)
        if s.fixed_count:
            drawn = lot.topk(round(s.activity_rate * s.K), largest=False).indices
            active = torch.zeros_like(lot, dtype=torch.bool).scatter(1, drawn, True) & lot.isfinite()
        else:
            active = lot < s.activity_rate
        places = active.nonzero(as_tuple=True)
        links = self.links(len(places[0]), s.M, s.N, s.subcarrier_spacing, generator, split)
        if links.gain is None:
            return Population(active, places, links, None)
        gains = self.gains(frames * s.K, branch(generator, "gains")).view(frames, s.K, 1)
        return Population(active, places, links, gains.index_put(places, links.gain))


class ChannelSource(ChannelModel):
    """A channel model with the impairments of a real uplink. A subclass provides `propagate`.

    A setting given as a range [low, high] is uniform, and is drawn anew for every device or interferer.

    Args:
        timing_offset_us: Delay τ₀ in µs, of either sign.
        gain_db: Power in dB. The population is scaled to mean power 1, so only a range has an effect.
        synchronised_share: Share of the devices whose timing offset is zero.
        frequency_offset_hz: Carrier offset, with its inter-carrier interference.
        doppler_hz: Largest Doppler shift of Jakes fading.
        interferers: Their number per frame. By default there is none, or one if `interference_db` or
            `jammed_subcarriers` is given.
        interference_db: Power of each interferer above the noise, per antenna and affected resource
            element. It is 20 by default.
        jammed_subcarriers: The number of subcarriers that each interferer occupies, or None for all.
        random_phases: Give each antenna an unknown phase, which is the same for all signals of a frame.
    """

    def __init__(
        self,
        *,
        timing_offset_us: Range = 0.0,
        gain_db: Range = 0.0,
        synchronised_share: float = 0.0,
        frequency_offset_hz: Range = 0.0,
        doppler_hz: Range = 0.0,
        interferers: Range | None = None,
        interference_db: Range | None = None,
        jammed_subcarriers: int | None = None,
        random_phases: bool = False,
    ) -> None:
        self.timing_offset_us = as_range("timing_offset_us", timing_offset_us)
        self.gain_db = as_range("gain_db", gain_db)
        self.synchronised_share = require_number("synchronised_share", synchronised_share, 0, 1, "[]")
        self.frequency_offset_hz = as_range("frequency_offset_hz", frequency_offset_hz)
        self.doppler_hz = as_range("doppler_hz", doppler_hz, 0)
        self.interferers = Interferers(interferers, interference_db, jammed_subcarriers)
        self.random_phases = require_flag("random_phases", random_phases)

    @abstractmethod
    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        """Static channels that include each device's timing and power. `place` can add these two."""

    def draw(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str = "test"
    ) -> Draw:
        self.interferers.check(N)
        links = self.propagate(devices, M, N, spacing, generator, split)
        return Draw(links.response, links.factor)

    def links(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str = "test"
    ) -> Links:
        self.interferers.check(N)
        # If a subclass overrides `draw`, the channels must come from that method.
        static = self.propagate if type(self).draw is ChannelSource.draw else super().links
        return self.move(static(devices, M, N, spacing, generator, split), generator)

    def timing(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, 1]` timing offsets in s."""
        late = uniform(generator, 0, 1, count, 1) >= self.synchronised_share
        return 1e-6 * uniform(generator, *self.timing_offset_us, count, 1) * late

    def power(self, count: int, generator: torch.Generator) -> Tensor | float:
        """`[count, 1]` power gains of mean 1."""
        width = (self.gain_db[1] - self.gain_db[0]) * math.log(10) / 10
        if width == 0:
            return 1.0
        return uniform(generator, 0, width, count, 1).exp() * (width / math.expm1(width))

    def gains(self, count: int, generator: torch.Generator) -> Tensor:
        return super().gains(count, generator) * self.power(count, generator)

    def place(self, links: Links, spacing: float, generator: torch.Generator) -> Links:
        """Give each device its timing offset and power."""
        if not any(self.timing_offset_us) and self.gain_db[0] == self.gain_db[1]:
            return links
        (D, _, N), side = links.response.shape, branch(generator, "timing and power")
        late = self.timing(D, side)
        power = torch.ones_like(late) * self.power(D, side)
        ramp = tap_factor(late, power, N, spacing)
        if self.gain_db[0] < self.gain_db[1]:
            links = replace(links, gain=power if links.gain is None else power * links.gain)

        def shifted(taps: Taps) -> Taps:
            return taps._replace(shape=taps.shape * ramp)

        return replace(
            links,
            response=links.response * ramp.mT,
            factor=links.factor * ramp,
            taps=links.taps and shifted(links.taps),
            mean_delay=None if links.mean_delay is None else links.mean_delay + late[:, 0],
            fading=tuple(replace(part, taps=shifted(part.taps)) for part in links.fading),
        )

    def move(self, links: Links, generator: torch.Generator) -> Links:
        """Give each device its carrier offset and Doppler fading."""
        D = len(links.response)
        if any(self.frequency_offset_hz):
            offset = uniform(branch(generator, "offset"), *self.frequency_offset_hz, D)
            links = replace(links, frequency_offset=offset)
        if any(self.doppler_hz):
            side, taps = branch(generator, "doppler"), links.taps
            if taps is None:  # the principal components are used as the taps
                shape = torch.linalg.svd(links.factor, full_matrices=False).U
                taps = Taps.keeping_directions(shape, shape.mH @ links.response.mT)
            doppler = uniform(side, *self.doppler_hz, D)
            links = replace(links, doppler=doppler, fading=(jakes(taps, doppler, side),))
        return links


def tap_factor(delay: Tensor, power: Tensor, N: int, spacing: float) -> Tensor:
    """factor[d, n, l] = √ρ_l · exp(−j2π Δf τ_l n), from delays τ (s) and powers ρ, both `[D, L]`."""
    phase = (-2 * math.pi * spacing) * delay[:, None, :] * torch.arange(N, device=delay.device)[:, None]
    amplitude = power.sqrt()[:, None, :]
    return torch.complex(amplitude * phase.cos(), amplitude * phase.sin())


def weighted_delay(delay: Tensor, power: Tensor) -> Tensor:
    """`[D]` mean of the delays `[D or 1, L]`, weighted by the powers `[D, L]`."""
    return (delay * power).sum(1) / power.sum(1)


class SampleChannel(ChannelSource):
    """Draws, with replacement, from recorded channels.

    The samples are scaled to mean power 1. Training uses the first part. The rest is split in halves for
    validation and evaluation. If M is less than the number of recorded antennas, the first M are used.

    Args:
        samples: `[samples, M, N]` complex.
        validation_share: Share of the samples (or groups), at the end, that training never sees.
        groups: One label per sample. Samples with the same label are similar, so they stay in one part.
        impairments: Those of `ChannelSource`.

    Attributes:
        training, validation, test: The three parts.
    """

    oracle_is_bound = False

    def __init__(
        self, samples: Tensor, validation_share: float = 0.1, groups: Any = None, **impairments: Any
    ) -> None:
        super().__init__(**impairments)
        share = require_number("validation_share", validation_share, 0, 1)
        samples = as_tensor("The channel samples", samples)
        if samples.ndim != 3 or len(samples) < 2 or samples.numel() == 0:
            raise TurboMPError(
                "Channel samples must be [samples, M, N] with two or more samples, not "
                f"{list(samples.shape)}."
            )
        peak = samples.abs().max()
        if not peak.isfinite() or peak == 0:
            raise TurboMPError("The channel samples are all zero or hold NaN or Inf. Remove such samples.")
        samples = (samples / peak).to(torch.complex64)
        samples = samples / samples.abs().square().mean().sqrt()
        parts = _three_ways(len(samples), share, groups)
        self.training, self.validation, self.test = (samples[part] for part in parts)
        rows = self.training.flatten(0, 1).to(torch.complex128)
        values, vectors = torch.linalg.eigh(rows.T @ rows.conj() / len(rows))
        self._factor = (vectors * values.clamp_min(0).sqrt()).to(torch.complex64)[None]
        self._components = vectors.to(torch.complex64)[None]

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        part = {"train": self.training, "validation": self.validation}.get(split, self.test)
        _, antennas, subcarriers = part.shape
        if antennas < M or subcarriers != N:
            raise TurboMPError(
                f"The channel samples have M={antennas} and N={subcarriers}, but M={M} and N={N} are asked "
                f"for. Set M={antennas} N={subcarriers}, or give the file's axis order, as in "
                "channel.axes=[N,M,samples]."
            )
        device = generator.device
        chosen = torch.randint(len(part), (devices,), generator=generator, device=device)
        response, taps = part[chosen.to(part.device), :M].to(device), None
        if any(self.doppler_hz):
            shape = self._components.to(device)
            taps = Taps.keeping_directions(shape, (response @ shape[0].conj()).mT)
        return self.place(Links(response, self._factor.to(device), taps), spacing, generator)


def _three_ways(samples: int, held_share: float, groups: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Masks of the training, validation and test samples."""
    labels = list(range(samples)) if groups is None else np.ravel(np.asarray(groups)).tolist()
    if len(labels) != samples or any(label != label for label in labels):
        raise TurboMPError(
            f"The groups must be one label, not NaN, for each of the {samples} channel samples; "
            f"there are {len(labels)}."
        )
    number = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    group, count = torch.tensor([number[label] for label in labels]), len(number)
    if count < 3 and groups is not None:
        raise TurboMPError(
            f"Training, validation and test each need their own group, but there are only {count}. "
            "Record more, or set channel.group=false to split by position."
        )
    if count < 3:
        warnings.warn("With two channel samples, validation and test share one.", stacklevel=3)
        return group == 0, group == 1, group == 1
    held = min(max(2, round(held_share * count)), count - 1)
    training, test = group < count - held, group >= count - held + held // 2
    return training, ~training & ~test, test
