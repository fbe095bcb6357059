"""Write a simulated uplink as a SigMF recording, with the truth in a file beside it."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.atomic import replacing
from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.files.results import ArrayStore, write_result
from turbomp_nn.link import ChannelModel, Frames, Scenario, as_pilots, make_generator, make_pilots, simulate
from turbomp_nn.link.ranges import Range, as_range
from turbomp_nn.link.seeding import complex_normal, phasor
from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.packets import PacketFormat
from turbomp_nn.radio.recordings.sigmf_files import DATA, META, library, write_metadata
from turbomp_nn.radio.waveform import (
    Adc,
    interfering_signal,
    matching_scenario,
    pilot_centre,
    received_signal,
)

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
    frame, so a recording may be larger than the memory. Earlier files of these names are replaced.

    Args:
        path: NAME, with or without the suffix .sigmf-meta.
        scenario, frames, channel, pilots, packets, seed: As in `simulate`.
        gap: The samples of noise before each frame and after the last. A range is drawn anew for each gap.
        carrier_offset: The receiver's own offset in Hz, which all devices share.
        adc_bits: Quantise I and Q to this many bits, and store them as integers. The gain control is fixed
            at the mean power of a frame. Without it the samples are cf32.
    """
    library()
    name = str(Path(path).expanduser()).removesuffix(META).removesuffix(DATA)
    s = matching_scenario(scenario or Scenario(), ofdm)
    pilots = make_pilots(s.pilots, s.K, s.T, s.N, seed) if pilots is None else as_pilots(pilots)
    frames = require_integer("frames", frames)
    carrier_offset = require_number("carrier_offset (Hz)", carrier_offset)
    adc = None if adc_bits is None else Adc(adc_bits)
    length = ofdm.length(s.T + (packets.symbols if packets else 0))
    generator = make_generator(seed, "recording")
    shortest, longest = as_range("gap", gap, 0, whole=True)
    gaps = torch.randint(shortest, longest + 1, (frames + 1,), generator=generator)
    starts = (gaps + length).cumsum(0) - length
    # The true channels include the phase of the common offset at the middle of each frame's pilots.
    phase = phasor(carrier_offset * (starts.double() / ofdm.sample_rate + pilot_centre(ofdm, s.T)))

    def signals(truth: ArrayStore) -> Iterator[tuple[int, Tensor]]:
        for first in range(0, frames, _BATCH_FRAMES):
            count = min(_BATCH_FRAMES, frames - first)
            batch = simulate(s, count, channel, pilots, seed, "test", (first,), packets=packets)
            _note_truth(truth, batch, first, phase)
            margin = _margin(batch, ofdm, length)
            signal = received_signal(batch, ofdm, margin)
            signal[..., margin : margin + length] += interfering_signal(batch, ofdm)
            yield from zip((starts[first : first + count] - margin).tolist(), signal, strict=True)

    power = s.noise_var + s.K * s.activity_rate * pilots.power * pilots.occupancy * s.N / ofdm.fft_size
    with ArrayStore(Path(name).parent) as truth, replacing(Path(name + DATA)) as stream:
        for start, block in _overlap_add(signals(truth), s.M, int(starts[-1]), 2 * length):
            times = torch.arange(start, start + block.shape[1], dtype=torch.float64) / ofdm.sample_rate
            block = block * phasor(carrier_offset * times)
            block += math.sqrt(s.noise_var) * complex_normal(generator, *block.shape)
            stream.write(_stored(block, adc, power).tobytes())
        scale = 1.0 if adc is None else 1 / adc.full_scale(power)
        known = {"frame_start": starts[:-1], "pilots": pilots.dense()}
        known |= {"carrier_offset": torch.full((frames,), carrier_offset), "scale": torch.tensor(scale)}
        write_result(
            Path(name + TRUTH), truth.arrays() | {key: value.numpy() for key, value in known.items()}
        )
    fields = {
        "core:datatype": "cf32_le" if adc is None else "ci16_le",
        "core:sample_rate": ofdm.sample_rate,
        "core:num_channels": s.M,
        "core:recorder": "turbomp_nn",
        "core:description": f"Simulated uplink: {s}, {ofdm}. The truth is in {Path(name + TRUTH).name}.",
    }
    write_metadata(
        Path(name + META), {"global": fields, "captures": [{"core:sample_start": 0}], "annotations": []}
    )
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

    def blocks_up_to(stop: int) -> Iterator[tuple[int, Tensor]]:
        nonlocal done, pending
        while done < stop:
            size = min(_BLOCK, stop - done)
            yield done, torch.nn.functional.pad(pending, (0, size - pending.shape[1]))
            done, pending = done + size, pending[:, size:]

    for start, signal in signals:
        yield from blocks_up_to(start - overlap)
        signal = signal[:, max(done - start, 0) :]
        offset = max(start - done, 0)
        pending = torch.nn.functional.pad(pending, (0, max(offset + signal.shape[1] - pending.shape[1], 0)))
        pending[:, offset : offset + signal.shape[1]] += signal
    yield from blocks_up_to(total)


def _stored(block: Tensor, adc: Adc | None, power: float) -> Any:
    """`[samples, M]` as in the file. The ADC's levels are spread over the range of int16."""
    if adc is None:
        return block.T.contiguous().numpy()
    levels = torch.view_as_real(adc(block, power).T.contiguous()) / adc.full_scale(power)
    return (levels * 2**15).round().numpy().astype(np.dtype("<i2"))
