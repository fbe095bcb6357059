"""The figures of docs/iq-samples.md on simulated samples: python -m benchmarks.samples [TABLE ...]"""

import math
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.accuracy import SEED, row, run
from benchmarks.channels import load_channel
from turbomp_nn import Scenario, load, make_pilots, simulate
from turbomp_nn.evaluation import metrics
from turbomp_nn.link import ChannelModel, Pilots, make_generator
from turbomp_nn.link.seeding import complex_normal, phasor, uniform
from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.recordings.simulated import simulate_recording
from turbomp_nn.radio.synchronisation import SampleStream, Synchroniser
from turbomp_nn.radio.waveform import matching_scenario, received_signal, through_waveform

OFDM = Ofdm(128, 9, 1.92e6)
REFERENCE = matching_scenario(Scenario(), OFDM)
_LENGTH = OFDM.length(REFERENCE.T)
# Each recording of the search holds this many frames, one in each slot of twice a frame's length.
_FRAMES = 10


def _recording(
    scenario: Scenario, channel: ChannelModel, pilots: Pilots, devices: int, number: int
) -> tuple[Tensor, Tensor, float]:
    """Samples with exactly that many devices in each frame, the frames' starts, and the offset in Hz."""
    generator = make_generator(SEED, "search", number)
    chosen = pilots.select(torch.randperm(pilots.K, generator=generator)[:devices])
    scenario = replace(scenario, K=devices, activity_rate=1 - 1e-9)
    signals = received_signal(simulate(scenario, _FRAMES, channel, chosen, SEED, batch=(number,)), OFDM, 32)
    starts = 2 * _LENGTH * torch.arange(_FRAMES) + torch.randint(
        32, _LENGTH - 32, (_FRAMES,), generator=generator
    )
    samples = math.sqrt(scenario.noise_var) * complex_normal(generator, scenario.M, 2 * _LENGTH * _FRAMES)
    for start, signal in zip(starts - 32, signals, strict=True):
        samples[:, start : start + signal.shape[1]] += signal
    offset = float(uniform(generator, -5, 5)) * OFDM.subcarrier_spacing
    return (
        samples * phasor(offset / OFDM.sample_rate * torch.arange(samples.shape[1]).double()),
        starts,
        offset,
    )


def search(recordings: int = 30) -> None:
    """Frames found within one prefix of their start, under a common offset of up to 5 subcarriers."""
    row("Channel", "Pilots", "M", "Devices", "SNR (dB)", "Frames", "Found", "False", "Offset error (Hz)")
    row(*["---"] * 9)
    cases = [("tdl_c", "dft", 8, 5, 0), ("uplink", "dft", 8, 5, 0), ("uplink", "qpsk", 2, 5, 0)]
    cases += [("uplink", "dft", 1, 5, 0), ("tdl_c", "dft", 8, 50, 0), ("tdl_c", "dft", 8, 1, 0)]
    cases += [("tdl_c", "dft", 8, 1, -5)]
    for name, family, M, devices, snr_db in cases:
        scenario, channel = replace(REFERENCE, M=M, snr_db=snr_db), load_channel(name)
        pilots = make_pilots(family, scenario.K, scenario.T, scenario.N, SEED)
        synchroniser, found, false, errors = Synchroniser(OFDM, pilots), 0, 0, []
        count = recordings if devices == 5 else math.ceil(recordings / 3)
        for number in range(count):
            samples, starts, offset = _recording(scenario, channel, pilots, devices, number)
            timing = synchroniser.search(samples)
            near = (timing.start[:, None] - starts).abs() <= OFDM.shortest_prefix
            found += int(near.any(0).sum())
            false += int((~near.any(1)).sum())
            errors.append(timing.carrier_offset - offset)
        error = torch.cat(errors).square().mean().sqrt()
        row(name, family, M, devices, snr_db, count * _FRAMES, found, false, f"{error:.0f}")


class _Noise(SampleStream):
    """White noise that is drawn as it is read. A sample has the same value in every read."""

    def __init__(self, M: int, length: int) -> None:
        super().__init__(M, length)
        self._blocks: dict[int, Tensor] = {}

    def _block(self, number: int) -> Tensor:
        if number not in self._blocks:
            self._blocks.pop(number - 4, None)
            self._blocks[number] = complex_normal(make_generator(SEED, "noise", number), self.M, 2**15)
        return self._blocks[number]

    def fill(self, out: Tensor, starts: Tensor) -> None:
        size = out.shape[2]
        first, last = int(starts.min()) >> 15, (int(starts.max()) + size - 1) >> 15
        samples = torch.cat([self._block(number) for number in range(first, last + 1)], 1)
        out.copy_(samples.T.unfold(0, size, 1)[starts - (first << 15)])


def noise(seconds: float = 10.0) -> None:
    """Frames found in white noise, with the reference pilots and the default range of offsets."""
    row("M", "Seconds", "Frames found")
    row(*["---"] * 3)
    for M in (1, 8):
        synchroniser = Synchroniser(OFDM, make_pilots("dft", REFERENCE.K, REFERENCE.T, REFERENCE.N, SEED))
        row(M, f"{seconds:g}", len(synchroniser.search(_Noise(M, round(seconds * OFDM.sample_rate))).start))


@torch.no_grad()
def impairments(frames: int = 16) -> None:
    """NMSE in dB and detection errors of turbo_mp_adaptive. The prefix lasts 4.7 µs."""
    receiver = load("turbo_mp_adaptive", delay_range_us=[-5, 12])
    row("Channel", "Timing (µs)", "ADC bits", "Grid NMSE", "Waveform NMSE", "Grid errors", "Waveform errors")
    row(*["---"] * 7)
    moving = {"frequency_offset_hz": [-350, 350], "doppler_hz": 100}
    cases: list[tuple[str, dict[str, Any], int, list[int | None]]] = [
        ("TDL-C", {}, 2, [None, 8, 6, 4, 2]),
        ("TDL-C, moving", moving, 2, [None]),
    ]
    cases += [("TDL-C", {}, latest, [None]) for latest in (5, 7, 10)]
    for name, keys, latest, converters in cases:
        channel = load_channel("tdl_c", timing_offset_us=[0, latest], **keys)
        grid = simulate(REFERENCE, frames, channel, seed=SEED)
        scores = []
        for own in (grid, *(through_waveform(grid, OFDM, bits) for bits in converters)):
            estimate = receiver.on_frames(own, blind=True)
            nmse = metrics.squared_error(estimate, own).sum() / metrics.channel_energy(own).sum()
            scores.append((metrics.decibels(float(nmse)), int((estimate.active != own.active).sum())))
        for bits, (nmse_db, errors) in zip(converters, scores[1:], strict=True):
            row(name, f"0 to {latest}", bits or "ideal", scores[0][0], nmse_db, scores[0][1], errors)


def memory(sizes_gb: tuple[float, ...] = (0.2, 2.0), frames_per_gb: int = 160) -> None:
    """Peak resident memory of turbomp-detect, with the search, on SigMF files at the reference setting."""
    row("File (GB)", "Frames", "Found", "Result (MB)", "Peak memory (MB)", "CPU time (s)")
    row(*["---"] * 6)
    for size in sizes_gb:
        frames = math.ceil(frames_per_gb * size)
        gap = round(1e9 * size / (8 * REFERENCE.M) / frames) - _LENGTH
        with tempfile.TemporaryDirectory() as folder:
            name, output = Path(folder, "long"), Path(folder, "found.npz")
            truth = simulate_recording(name, OFDM, REFERENCE, frames, gap=gap, carrier_offset=2e4, seed=SEED)
            keys = [f"input={name}", f"pilots_file={truth}", f"output={output}", f"figure={name}.png"]
            keys += ["ofdm.fft_size=128", "ofdm.cyclic_prefix=9", "progress=false"]
            # The child reports its own peak. The operating system's count would include this process's.
            code = "from turbomp_nn.cli.detect import main; main(); print(open('/proc/self/status').read())"
            before = os.times().children_user + os.times().children_system
            status = subprocess.run(
                [sys.executable, "-c", code, *keys], check=True, capture_output=True, text=True
            )
            seconds = os.times().children_user + os.times().children_system - before
            peak_mb = int(status.stdout.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
            found = len(np.load(output)["frame_start"])
            row(size, frames, found, *(f"{x:.0f}" for x in (output.stat().st_size / 1e6, peak_mb, seconds)))


if __name__ == "__main__":
    run(search, noise, impairments, memory)
