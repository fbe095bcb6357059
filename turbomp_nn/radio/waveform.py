"""The uplink in the time domain, with interference between symbols and between subcarriers, and an ADC.

Antenna m receives, at the time t of each sample,

    r_m(t) = Σ_d exp(j2π·f_d·t) · Σ_l a_dlm(t) · x_d(t − τ_dl) + noise.

x_d is the OFDM signal of device d in continuous time, so a delay τ need not be a whole number of samples.
No transmit or receive filter is applied. The time t counts from the middle of the pilot symbols.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link import Frames, Scenario
from turbomp_nn.link.seeding import complex_normal, phasor
from turbomp_nn.radio.ofdm import Ofdm, make_ofdm

# Devices are simulated in groups whose delayed signals hold about this many samples.
_GROUP_SAMPLES = 2**20
# A delay up to this far above a whole number of samples is rounded down. It allows for float32 errors.
_ROUNDING = 1e-3


def received_signal(frames: Frames, ofdm: Ofdm, margin: int = 0) -> Tensor:
    """`[frames, M, margin + frame length + margin]` what the devices contribute to each frame's samples.

    The margins hold the parts of early and late signals that fall outside the frame. There is no noise.
    """
    assert frames.links is not None
    links, device = frames.links, frames.y.device
    frame = frames.active.nonzero()[:, 0]
    sent = _sent(frames)
    samples = torch.arange(-margin, ofdm.length(sent.shape[1]) + margin, device=device)
    times = samples.double() / ofdm.sample_rate - pilot_centre(ofdm, frames.scenario.T)
    signal = frames.y.new_zeros(len(frames), frames.scenario.M, len(samples))

    def add(devices: Tensor, shape: Tensor, gain: Tensor, basis: Tensor) -> None:
        """Add paths whose gain at each sample is `gain` `[D, L, M, J]` times `basis` `[J, samples]`."""
        step = max(1, _GROUP_SAMPLES // (shape.shape[-1] * len(samples)))
        groups = (whole.split(step) for whole in (devices, shape.expand(len(devices), -1, -1), gain))
        for own, shapes, gains in zip(*groups, strict=True) if len(devices) else ():
            delay = _path_delays(shapes, frames.mean_delay[own], ofdm.subcarrier_spacing)
            paths = _delayed(sent[own], shapes, delay * ofdm.sample_rate, ofdm, samples)
            part = (torch.einsum("dlmj,dli->dmji", gains, paths) * basis).sum(2)
            part *= phasor(frames.frequency_offset[own, None] * times)[:, None]
            signal.index_add_(0, frame[own], part)

    everyone = torch.arange(len(frame), device=device)
    add(everyone, links.paths.shape, links.paths.gain[..., None], torch.ones(1, device=device))
    for fading in links.fading:
        if len(fading.devices):
            nodes, basis = _interpolation(times, float(fading.shift.abs().max()))
            add(fading.devices, fading.taps.shape, fading.gain_change(nodes), basis)
    return signal if frames.antenna_phase is None else signal * frames.antenna_phase[..., None]


def interfering_signal(frames: Frames, ofdm: Ofdm) -> Tensor | float:
    """`[frames, M, frame length]` the interferers, which send OFDM symbols aligned with the frame."""
    if frames.interference is None:
        return 0.0
    signal = ofdm.modulate(frames.interference.signal(frames.slot.shape[2], frames.generator("interferers")))
    return signal if frames.antenna_phase is None else signal * frames.antenna_phase[..., None]


def pilot_centre(ofdm: Ofdm, T: int) -> float:
    """The time in s from the start of a frame to the middle of its T pilot symbols."""
    return ofdm.symbol_times(T).mean().item()


def matching_scenario(scenario: Scenario, ofdm: Ofdm) -> Scenario:
    """The scenario with the subcarrier spacing and the symbol duration of `ofdm`."""
    duration = ofdm.require_duration(scenario.symbol_duration, scenario.T)
    return replace(scenario, subcarrier_spacing=ofdm.subcarrier_spacing, symbol_duration=duration)


def _sent(frames: Frames) -> Tensor:
    """`[D, symbols, N]` the grid that each active device sends."""
    pilots = frames.pilots.select(frames.active.nonzero()[:, 1])
    return pilots if frames.data is None else torch.cat([pilots, frames.data.x], 1)


def _path_delays(shape: Tensor, mean_delay: Tensor, spacing: float) -> Tensor:
    """`[D, L]` delays in s of the taps `[D, N, L]`, from their phase step between subcarriers.

    A tap that is not a single path, as in a recorded channel, is given the mean delay of its device.
    """
    shape = shape.to(torch.complex128)
    step = (shape[:, :-1] * shape[:, 1:].conj()).sum(1)
    single_path = step.abs() > (1 - 1e-5) * shape[:, 1:].abs().square().sum(1)
    # The step gives a delay modulo 1/Δf. The value nearest to the mean delay is the true one.
    excess = (step * torch.exp(-2j * math.pi * spacing * mean_delay[:, None].double())).angle()
    return mean_delay[:, None] + single_path * excess / (2 * math.pi * spacing)


def _delayed(sent: Tensor, shape: Tensor, delay: Tensor, ofdm: Ofdm, samples: Tensor) -> Tensor:
    """`[D, L, samples]` the signal of each grid `[D, S, N]` over each path, with `delay` in samples.

    Within a symbol, the phase ramp in `shape` delays the signal exactly. What remains is to move the
    boundaries between the symbols.
    """
    symbols, size = sent.shape[1], ofdm.fft_size
    bodies = ofdm.bodies(sent[:, None] * shape.mT[:, :, None]).flatten(2)
    starts = torch.tensor(ofdm.body_starts(symbols), device=sent.device)
    shifts, which = (delay - _ROUNDING).ceil().long().unique(return_inverse=True)
    sent_at = samples - shifts[:, None]
    symbol = torch.bucketize(sent_at, starts + size, right=True)
    on_air = (sent_at >= 0) & (symbol < symbols)
    symbol = symbol.clamp_max(symbols - 1)
    # Before and after the frame, the index points at a zero that is appended to the bodies.
    index = torch.where(on_air, symbol * size + (samples - starts[symbol]) % size, symbols * size)
    return torch.nn.functional.pad(bodies, (0, 1)).gather(2, index[which])


def _interpolation(times: Tensor, doppler: float) -> tuple[Tensor, Tensor]:
    """J Chebyshev nodes in s, and the `[J, samples]` polynomials that interpolate fading between them."""
    middle, half = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    # The Chebyshev coefficients of exp(j·w·x) fall off rapidly beyond the order w.
    count = 4 + math.ceil(1.5 * 2 * math.pi * doppler * half)
    order = torch.arange(count, dtype=torch.float64, device=times.device)
    angles = math.pi * (order + 0.5) / count
    at_nodes = (order[:, None] * angles).cos()
    at_samples = (order[:, None] * ((times - middle) / half).clamp(-1, 1).acos()).cos()
    return middle + half * angles.cos(), torch.linalg.solve(at_nodes, at_samples).float()


@dataclass(frozen=True)
class Adc:
    """A uniform quantiser of I and Q, whose step gives the least squared error on a Gaussian signal."""

    bits: int

    def __post_init__(self) -> None:
        if require_integer("adc_bits", self.bits) > 15:
            raise TurboMPError(f"adc_bits is at most 15, not {self.bits}. Leave it out for an ideal ADC.")

    def __call__(self, samples: Tensor, power: Tensor | float) -> Tensor:
        """Quantise complex samples with a gain control that expects the mean `power`.

        The result is divided by the Bussgang gain, so it is the input plus uncorrelated distortion.
        """
        unit_step, distortion = _best_step(self.bits)
        step = unit_step * (power / 2) ** 0.5
        top = 2 ** (self.bits - 1)
        levels = torch.view_as_real(samples / step).floor().clamp(-top, top - 1) + 0.5
        return torch.view_as_complex(levels) * step / (1 - distortion)

    def full_scale(self, power: float) -> float:
        """The output value that the converter's full scale stands for, with that gain control."""
        step, distortion = _best_step(self.bits)
        return 2 ** (self.bits - 1) * step * math.sqrt(power / 2) / (1 - distortion)


@cache
def _best_step(bits: int) -> tuple[float, float]:
    """The step and the mean squared error of the best uniform quantiser for N(0, 1)."""
    from scipy.optimize import minimize_scalar

    top = 2 ** (bits - 1)

    def error(full_scale: float) -> float:
        lower = torch.arange(top, dtype=torch.float64, device="cpu") * full_scale / top
        level = lower + full_scale / top / 2
        probability = -torch.special.ndtr(-lower).diff(append=lower.new_zeros(1))
        moment = -((-lower.square() / 2).exp() / math.sqrt(2 * math.pi)).diff(append=lower.new_zeros(1))
        return 1 + 2 * float((level.square() * probability - 2 * level * moment).sum())

    best = minimize_scalar(error, bounds=(1, 7), method="bounded")
    return float(best.x) / top, float(best.fun)


def through_waveform(frames: Frames, ofdm: Ofdm, adc_bits: int | None = None) -> Frames:
    """The same devices and channels, with pilots and data received through the time-domain channel.

    Each frame is sent alone, and is demodulated at its true start. The noise is drawn anew. The gain control
    of the ADC follows the power of each frame on each antenna.
    """
    if not math.isclose(frames.scenario.subcarrier_spacing, ofdm.subcarrier_spacing, rel_tol=1e-4):
        raise TurboMPError(
            f"The frames have a subcarrier spacing of {frames.scenario.subcarrier_spacing:g} Hz, and the "
            f"OFDM symbols {ofdm.subcarrier_spacing:g} Hz. Make the sample rate fft_size times the spacing."
        )
    scenario = matching_scenario(frames.scenario, ofdm)
    samples = received_signal(frames, ofdm) + interfering_signal(frames, ofdm)
    noise = complex_normal(frames.generator("samples"), *samples.shape)
    samples = samples + math.sqrt(scenario.noise_var) * noise
    if adc_bits is not None:
        samples = Adc(adc_bits)(samples, samples.abs().square().mean(-1, keepdim=True))
    slot = ofdm.demodulate(samples, scenario.N)
    data = frames.data and frames.data._replace(y=slot[:, :, scenario.T :])
    return replace(frames, scenario=scenario, y=slot[:, :, : scenario.T], data=data)


def evaluation_layout(keys: dict[str, Any] | None, scenario: Scenario) -> Ofdm | None:
    """The checked layout from the `ofdm` keys of an evaluation, or None if none of them is set."""
    if not keys or all(value is None for value in keys.values()):
        return None
    # The same layout sends and receives, so neither the carrier nor the standard of a PRACH can be wrong.
    with warnings.catch_warnings(action="ignore"):
        ofdm = make_ofdm(keys, keys.get("sample_rate"), scenario.subcarrier_spacing)
    ofdm.bins(scenario.N)
    ofdm.require_duration(scenario.symbol_duration, scenario.T)
    if keys.get("adc_bits") is not None:
        Adc(keys["adc_bits"])
    return ofdm


def as_evaluated(frames: Frames, keys: dict[str, Any] | None) -> Frames:
    """The frames through the waveform if any of the `ofdm` keys is set, and otherwise as they are."""
    ofdm = evaluation_layout(keys, frames.scenario)
    return frames if ofdm is None or keys is None else through_waveform(frames, ofdm, keys.get("adc_bits"))
