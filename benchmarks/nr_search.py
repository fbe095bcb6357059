"""Wrong devices after a frame search under NR's pilots: python -m benchmarks.nr_search [FRAMES] [SEED]

Each frame is a recording of its own at 20 dB, with 1 to 4 devices and 1 to 4 antennas. The channels are TDL-C
with 100 ns, and each device has a timing offset of up to 2 µs and an offset of up to ±550 Hz at 15 kHz. The
radio adds a DC offset from 20 dB below to 10 dB above one device, and a common carrier offset. In half of the
frames that offset is up to ±2.5 subcarriers. In the others it is up to ±0.3, and `max_offset` is half a
subcarrier. The start is never given.
"""

import math
import sys
import warnings
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from benchmarks.table import head, row
from turbomp_nn import Ofdm, Scenario, as_pilots, load, simulate
from turbomp_nn.link import Pilots, TdlChannel, make_generator
from turbomp_nn.link.seeding import complex_normal, phasor, uniform
from turbomp_nn.radio.nr_pilots import dmrs_pilots, prach_pilots, srs_pilots
from turbomp_nn.radio.synchronisation import ArrayStream, Grids, Synchroniser
from turbomp_nn.radio.waveform import matching_scenario, received_signal

NOISE_VAR = 0.01
COLUMNS = "Frames", "Found", "Right", "Wrong device", "Warned", "Wrong device, not warned"


def families() -> dict[str, tuple[Ofdm, Pilots]]:
    """The layouts and the pilots. The FFT window is the one that `turbomp-detect` takes for a search."""
    nr = Ofdm.nr(1.92e6, carrier_frequency=3.5e9, window_advance=4)
    cases = {
        "DMRS 1, symbols 2 and 11": (nr, dmrs_pilots(72, 1, (2, 11), whole_slot=True)),
        "DMRS 1, double": (nr, dmrs_pilots(72, 1, (0,), True)),
        "DMRS 2, double": (nr, dmrs_pilots(72, 2, (0,), True)),
        "SRS, comb 2": (nr, srs_pilots(72, 2, T=2)),
        "PRACH A1": (
            Ofdm.prach("A1", 3.84e6, standard="nr", window_advance=19),
            prach_pilots(139, K=18, repetitions=2),
        ),
    }
    return {name: (ofdm, as_pilots(book)) for name, (ofdm, book) in cases.items()}


def record(ofdm: Ofdm, pilots: Pilots, largest_offset: float, *seed: int) -> tuple[Tensor, set[int]]:
    """The samples of one frame between two pauses, and its devices. Symbols without pilots carry data."""
    generator = make_generator(seed[0], "NR search", *seed[1:])
    D, M = torch.randint(1, 5, (2,), generator=generator).tolist()
    devices = torch.randperm(pilots.K, generator=generator)[:D]
    sent = pilots.select(devices)
    data = phasor(torch.randint(4, sent.shape, generator=generator) / 4 + 1 / 8)
    sent = torch.where(pilots.used.any(1, keepdim=True), sent, data)
    scenario = matching_scenario(Scenario(D, M, pilots.T, pilots.N, activity_rate=1 - 1e-9), ofdm)
    channel = TdlChannel("C", 100, timing_offset_us=[0, 2], frequency_offset_hz=[-550, 550])
    frames = simulate(scenario, 1, channel, sent, seed[0], batch=seed[1:])
    samples = received_signal(frames, ofdm, int(uniform(generator, 4, 6) * ofdm.fft_size))[0]
    offset = uniform(generator, -largest_offset, largest_offset) / ofdm.fft_size
    samples = samples * phasor(offset * torch.arange(samples.shape[1]).double())
    level = 10 ** (uniform(generator, -20, 10) / 20) * math.sqrt(pilots.N / ofdm.fft_size)
    dc = level * phasor(uniform(generator, 0, 1, M, 1))
    return samples + dc + math.sqrt(NOISE_VAR) * complex_normal(generator, *samples.shape), set(
        devices.tolist()
    )


@torch.no_grad()
def detect(receiver: Any, synchroniser: Synchroniser, samples: Tensor) -> tuple[set[int] | None, list[str]]:
    """The steps of `turbomp-detect`. Returns the devices, or None without a frame, and the warnings."""
    ofdm, pilots, found = synchroniser.ofdm, synchroniser.pilots, None
    with warnings.catch_warnings(record=True, action="always") as caught:
        y = Grids(ArrayStream(samples), ofdm, synchroniser.search(samples), pilots.T, pilots.N)[:]
        if len(y):
            estimate = receiver(y, pilots, **ofdm.grid_keywords(pilots.T))
            synchroniser.check_delays(estimate.mean_delay[estimate.active])
            found = set(estimate.active.nonzero()[:, 1].tolist())
    return found, [str(warning.message) for warning in caught or ()]


def main(frames: int = 500, seed: int = 0) -> None:
    head("Right means exactly the devices that sent", "Pilots", "max_offset", *COLUMNS)
    receiver, cases, total = load("turbo_mp_adaptive"), families(), Counter[str]()
    for number, (name, (ofdm, pilots)) in enumerate(cases.items()):
        for narrow in (True, False):
            synchroniser = Synchroniser(
                ofdm, pilots, max_offset=ofdm.subcarrier_spacing / 2 if narrow else None
            )
            counts = Counter[str]()
            for frame in range(frames // (2 * len(cases))):
                samples, sent = record(ofdm, pilots, 0.3 if narrow else 2.5, seed, number, narrow, frame)
                found, said = detect(receiver, synchroniser, samples)
                wrong = bool(found and found - sent)
                outcome = True, found is not None, found == sent, wrong, bool(said), wrong and not said
                counts.update(dict(zip(COLUMNS, map(int, outcome), strict=True)))
            row(name, "given" if narrow else "default", *(counts[column] for column in COLUMNS))
            total.update(counts)
    row("all", "", *(total[column] for column in COLUMNS))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
