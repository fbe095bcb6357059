"""Write a simulated uplink as a SigMF recording, with the truth in a file beside it."""

import math
import os
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn._internal.atomic import replacing
from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.files.results import ArrayStore, write_result
from turbomp_nn.link import ChannelModel, Frames, Scenario, as_pilots, make_generator, make_pilots, simulate
from turbomp_nn.link.ranges import Range, as_range
from turbomp_nn.link.seeding import complex_normal, phasor
from turbomp_nn.radio import waveform
from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.packets import PacketFormat
from turbomp_nn.radio.recordings.sample_data import plain_metadata
from turbomp_nn.radio.recordings.sigmf_metadata import DATA, FREQUENCY, META, require_own, write_metadata

TRUTH = ".truth.npz"
_BATCH_FRAMES = 8
# Noise is drawn and written in blocks of this many samples per antenna.
_BLOCK = 2**16


def simulate_recording(
    path: str | os.PathLike[str],
    ofdm: Ofdm,
    scenario: Scenario | None = None,
    frames: int = 1,
    channel: ChannelModel | None = None,
    pilots: Any = None,
    packets: PacketFormat | None = None,
    gap: Range = (200, 2000),
    carrier_offset: float = 0.0,
    adc_bits: int | None = None,
    seed: int = 0,
) -> Path:
    """Write NAME.sigmf-meta, NAME.sigmf-data and NAME.truth.npz, and return the path of the last.

    The scenario's subcarrier spacing and symbol duration follow from `ofdm`. The samples are written frame by
    frame, so a recording may be larger than the memory. Only an earlier simulation of this name is replaced.

    Args:
        path: NAME, with or without the suffix .sigmf-meta.
        scenario, frames, channel, pilots, packets, seed: As in `simulate`.
        gap: The samples of noise before each frame and after the last. A range is drawn anew for each gap.
        carrier_offset: The receiver's own offset in Hz, which all devices share.
        adc_bits: Quantise I and Q to this many bits, and store them as integers. The gain control is fixed
            at the mean power of a frame. Without it the samples are cf32.
    """
    name = str(Path(path).expanduser()).removesuffix(META).removesuffix(DATA)
    require_own(Path(name + META))
    s = waveform.matching_scenario(scenario or Scenario(), ofdm)
    pilots = make_pilots(s.pilots, s.K, s.T, s.N, seed) if pilots is None else as_pilots(pilots)
    frames = require_integer("frames", frames)
    carrier_offset = require_number("carrier_offset (Hz)", carrier_offset)
    adc = None if adc_bits is None else waveform.Adc(adc_bits)
    length = ofdm.length(s.T + (packets.symbols if packets else 0))
    generator = make_generator(seed, "recording")
    shortest, longest = as_range("gap", gap, 0, whole=True)
    gaps = torch.randint(shortest, longest + 1, (frames + 1,), generator=generator)
    starts = (gaps + length).cumsum(0) - length
    # The true channels include the phase of the common offset at the middle of each frame's pilots.
    phase = phasor(carrier_offset * (starts.double() / ofdm.sample_rate + waveform.pilot_centre(ofdm, s.T)))

    def signals(truth: ArrayStore) -> Iterator[tuple[int, Tensor]]:
        for first in range(0, frames, _BATCH_FRAMES):
            count = min(_BATCH_FRAMES, frames - first)
            batch = simulate(s, count, channel, pilots, seed, "test", (first,), packets=packets)
            _note_truth(truth, batch, first, phase)
            margin = _margin(batch, ofdm, length)
            signal = waveform.received_signal(batch, ofdm, margin)
            signal[..., margin : margin + length] += waveform.interfering_signal(batch, ofdm)
            yield from zip((starts[first : first + count] - margin).tolist(), signal, strict=True)

    noise_var = (s if channel is None else channel.operating_point(s)).noise_var
    power = noise_var + s.K * s.activity_rate * pilots.power * pilots.occupancy * s.N / ofdm.fft_size
    with ArrayStore(Path(name).parent) as truth, replacing(Path(name + DATA)) as stream:
        for start, block in _overlap_add(signals(truth), s.M, int(starts[-1]), 2 * length):
            times = torch.arange(start, start + block.shape[1], dtype=torch.float64) / ofdm.sample_rate
            block = block * phasor(carrier_offset * times)
            block += math.sqrt(noise_var) * complex_normal(generator, *block.shape)
            stream.write(_stored(block, adc, power).tobytes())
        scale = 1.0 if adc is None else 1 / adc.full_scale(power)
        known = {"frame_start": starts[:-1], "pilots": pilots.dense()}
        known |= {"carrier_offset": torch.full((frames,), carrier_offset), "scale": torch.tensor(scale)}
        write_result(Path(name + TRUTH), truth.arrays() | {key: known[key].numpy() for key in known})
    metadata = plain_metadata(np.dtype("<f4" if adc is None else "<i2"), s.M)
    metadata["global"] |= {
        "core:sample_rate": ofdm.sample_rate,
        "core:recorder": "turbomp_nn",
        "core:description": f"Simulated uplink: {s}, {ofdm}. The truth is in {Path(name + TRUTH).name}.",
    }
    metadata["captures"][0] |= {FREQUENCY: ofdm.carrier_frequency} if ofdm.carrier_frequency else {}
    write_metadata(Path(name + META), metadata)
    return Path(name + TRUTH)


def _note_truth(truth: ArrayStore, batch: Frames, first: int, phase: Tensor) -> None:
    frame, device = batch.active.nonzero(as_tuple=True)
    values = {
        "active": batch.active,
        "active_channel": batch.response * phase[first + frame, None, None],
        "frequency_offset": batch.frequency_offset.float(),
        "mean_delay": batch.mean_delay.float(),
    }
    if batch.data is not None:
        values |= {"payload": batch.data.payload, "payload_frame": first + frame, "payload_device": device}
    for key, value in values.items():
        truth.append(key, value.numpy())


def _margin(batch: Frames, ofdm: Ofdm, length: int) -> int:
    """The samples to simulate before and after a frame: the largest mean delay, and half a symbol more."""
    delay = math.ceil(max(batch.mean_delay.abs().tolist(), default=0) * ofdm.sample_rate)
    if delay > length:
        raise TurboMPError("A device is early or late by more than a frame. Lower timing_offset_us.")
    return delay + ofdm.fft_size // 2


def _overlap_add(
    signals: Iterator[tuple[int, Tensor]], M: int, total: int, overlap: int
) -> Iterator[tuple[int, Tensor]]:
    """Consecutive blocks of the sum of `[M, samples]` signals, each with its first sample.

    No signal starts more than `overlap` samples before the one ahead of it.
    """
    done, pending = 0, torch.zeros(M, 0, dtype=torch.complex64)
    for start, signal in chain(signals, [(total + overlap, pending)]):  # the last one brings out the rest
        while (size := min(_BLOCK, start - overlap - done)) > 0:
            yield done, pad(pending, (0, size - pending.shape[1]))
            done, pending = done + size, pending[:, size:]
        signal = pad(signal, (start - done, 0))  # a negative padding cuts off what lies before sample 0
        pending = pad(pending, (0, max(signal.shape[1] - pending.shape[1], 0)))
        pending[:, : signal.shape[1]] += signal


def _stored(block: Tensor, adc: waveform.Adc | None, power: float) -> Any:
    """`[samples, M]` as in the file. The ADC's levels are spread over the range of int16."""
    if adc is None:
        return block.T.contiguous().numpy()
    levels = torch.view_as_real(adc(block, power).T.contiguous()) / adc.full_scale(power)
    return (levels * 2**15).round().numpy().astype(np.dtype("<i2"))
