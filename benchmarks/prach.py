"""The default receiver at the PRACH marks of TS 38.104, beside a plain correlator.

    python -m benchmarks.prach marks [occasions]          detection at each mark, and the margins
    python -m benchmarks.prach false_alarms [occasions]   on empty occasions
    python -m benchmarks.prach near_far [occasions]       eight preambles at once, within ±15 dB

This is a simulation on the resource grid, and no conformance test. An occasion counts as detected if the sent
preamble is reported with the right delay, and no other preamble is.
"""

import math
import sys
from functools import cache
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from scipy.stats import gamma
from torch import Tensor

import turbomp_nn
from benchmarks.table import head, row
from turbomp_nn.link import Pilots, Scenario, TdlChannel, as_pilots
from turbomp_nn.link.motion import leak
from turbomp_nn.link.seeding import complex_normal, make_generator
from turbomp_nn.radio.nr_pilots import prach_pilots

REPETITIONS = {"0": 1, "A1": 2, "B4": 12}
# For each spacing: the length, N_CS, and the delay's tolerance in µs in AWGN and in fading.
NUMEROLOGY = {1.25e3: (839, 13, 1.04, 2.55), 15e3: (139, 23, 0.52, 2.03), 30e3: (139, 46, 0.26, 1.77)}
# The SNR in dB per subcarrier and antenna, from section 8.4 of TS 38.104 V15.19 as srsRAN_matlab quotes it:
# AWGN and fading on 2 antennas, then on 4.
SNR_DB = {
    ("0", 1.25e3): (-14.5, -6.6, -16.7, -11.9),
    ("A1", 15e3): (-9.3, -2.1, -11.6, -7.3),
    ("B4", 15e3): (-16.8, -8.8, -19.0, -13.8),
    ("A1", 30e3): (-9.1, -2.8, -11.4, -7.2),
    ("B4", 30e3): (-16.5, -9.9, -19.0, -14.5),
}
FALSE_ALARMS, DETECTION = 1e-3, 0.99
_OFFSET_HZ, _DOPPLER_HZ = 400.0, 100.0
_PREAMBLES, _BATCH = 64, 100


class Mark(NamedTuple):
    format: str
    spacing: float
    channel: str
    M: int
    snr_db: float

    @property
    def name(self) -> str:
        return f"{self.format}, {self.spacing / 1e3:g} kHz"


MARKS = [
    Mark(*key, channel, M, snr_db)
    for key, levels in SNR_DB.items()
    for (M, channel), snr_db in zip(
        [(2, "AWGN"), (2, "fading"), (4, "AWGN"), (4, "fading")], levels, strict=True
    )
]


@cache
def book(format: str, spacing: float) -> Pilots:
    """Format 0 has the single root 1, and the others start from it."""
    length, n_cs = NUMEROLOGY[spacing][:2]
    return as_pilots(
        prach_pilots(length, n_cs, [1] if length == 839 else None, repetitions=REPETITIONS[format])
    )


def occasions(mark: Mark, snr_db: Tensor, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """y in unit noise, and `[occasions, D]` preambles and their first paths' delays, for SNRs of that shape.

    Fading is TDL-C with 300 ns and 100 Hz, independent over the antennas. It comes with an offset of 400 Hz.
    """
    pilots, generator, (count, D) = (
        book(mark.format, mark.spacing),
        make_generator(seed, "prach"),
        snr_db.shape,
    )
    T, N, M = pilots.T, pilots.N, mark.M
    preambles = torch.rand(count, _PREAMBLES, generator=generator).argsort(1)[:, :D]
    zone = NUMEROLOGY[mark.spacing][1] / (N * mark.spacing)
    delays = torch.rand(count, D, generator=generator) * zone / 2
    if mark.channel == "AWGN":
        channel = torch.exp(2j * math.pi * torch.rand(count * D, M, 1, 1, generator=generator))
    else:
        scenario = Scenario(count * D, M, T, N, 0, 1 - 1e-12, mark.spacing, symbol_duration=1 / mark.spacing)
        model = TdlChannel("C", 300, doppler_hz=_DOPPLER_HZ)
        channel = turbomp_nn.simulate(scenario, 1, model, seed=seed).channel_at(range(T))[0]
        channel = channel * torch.exp(2j * math.pi * _OFFSET_HZ / mark.spacing * torch.arange(T)[:, None])
    ramp = torch.exp(-2j * math.pi * mark.spacing * delays.view(-1, 1, 1, 1) * torch.arange(N))
    signals = (
        pilots.unit(preambles.flatten())[:, None] * channel * ramp * 10 ** (snr_db.view(-1, 1, 1, 1) / 20)
    )
    if mark.channel != "AWGN":
        signals = leak(signals.flatten(1, 2), torch.full((count * D,), _OFFSET_HZ / mark.spacing))
    y = signals.reshape(count, D, M, T, N).sum(1) + complex_normal(generator, count, M, T, N)
    return y, preambles, delays


class Adaptive:
    """The default receiver, told only the pilots and the grid."""

    def __init__(self, mark: Mark) -> None:
        self.receiver, self.spacing = turbomp_nn.load("turbo_mp_adaptive"), mark.spacing
        self.pilots = book(mark.format, mark.spacing)

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`[occasions, 64]` bool, and the delays in s."""
        grid = {"subcarrier_spacing": self.spacing, "symbol_duration": 1 / self.spacing}
        with torch.no_grad():
            estimate = self.receiver(y, self.pilots, **grid, diagnose=False)
        return estimate.active, estimate.mean_delay


class Correlator:
    """It adds the repetitions, correlates at four delays per sample, and adds the antennas' energies.

    A preamble is reported if its peak over the mean power passes a threshold. That is set for 0.1% of
    false alarms, by Rice's formula for a χ² process. It searches the same delays as the default receiver.
    """

    def __init__(self, mark: Mark) -> None:
        pilots, n_cs, M = book(mark.format, mark.spacing), NUMEROLOGY[mark.spacing][1], mark.M
        N, early = pilots.N, min(n_cs / 8, 5e-6 * mark.spacing * pilots.N)
        samples = torch.arange(4 * n_cs) / 4 - early
        self.delays = samples / (N * mark.spacing)
        self.conjugates = pilots.unit(torch.arange(_PREAMBLES))[:, 0].conj()
        self.ramps = torch.exp(2j * math.pi / N * torch.arange(N)[:, None] * samples)

        def false_alarms(share: float) -> float:
            # A peak's share of the energy has a beta distribution. Its tail is that of this gamma variable.
            level = -M * N * math.log1p(-share / (M * N))
            return _PREAMBLES * n_cs * math.sqrt(math.pi * level / 3) * gamma.pdf(level, M)

        self.threshold = brentq(lambda share: false_alarms(share) - FALSE_ALARMS, 2 * M + 3, 60)

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        mean = y.mean(2)
        energy = ((mean[:, None] * self.conjugates[:, None]) @ self.ramps).abs().square().sum(2)
        peak, place = (energy / mean.abs().square().mean(1).sum(1)[:, None, None]).max(2)
        return peak > self.threshold, self.delays[place]


Detector = Adaptive | Correlator


def score(detector: Detector, mark: Mark, snr_db: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """`[occasions, D]` bool for a sent preamble that is found at its delay, and `[occasions]` false ones."""
    tolerance = 1e-6 * NUMEROLOGY[mark.spacing][2 + (mark.channel != "AWGN")]
    right, false = [], []
    for batch, levels in enumerate(snr_db.split(_BATCH)):
        y, preambles, delays = occasions(mark, levels, 1000 * seed + batch)
        found, found_delays = detector(y)
        hit = found.gather(1, preambles)
        right.append(hit & ((found_delays.gather(1, preambles) - delays).abs() <= tolerance))
        false.append(found.sum(1) - hit.sum(1))
    return torch.cat(right), torch.cat(false)


def detection_rate(detector: Detector, mark: Mark, snr_db: float, count: int, seed: int = 0) -> float:
    right, false = score(detector, mark, torch.full((count, 1), snr_db), seed)
    return float((right[:, 0] & (false == 0)).double().mean())


def false_alarms(detector: Detector, mark: Mark, count: int, seed: int = 0) -> int:
    """The number of empty occasions with a detection."""
    pilots, generator = book(mark.format, mark.spacing), make_generator(seed, "empty")
    sizes = (len(part) for part in torch.arange(count).split(_BATCH))
    empty = (complex_normal(generator, size, mark.M, pilots.T, pilots.N) for size in sizes)
    return sum(int(detector(y)[0].any(1).sum()) for y in empty)


def margin(detector: Detector, mark: Mark, count: int) -> tuple[float, float]:
    """The detection rate at the mark, and the dB below it at which the rate falls to 99%.

    All SNRs use the same occasions. The SNR moves in steps of 1 dB, and the crossing is interpolated.
    An occasion that is detected at one SNR is taken as detected at the higher ones, to save time.
    """
    at_mark = detection_rate(detector, mark, mark.snr_db, count)
    tolerance = 1e-6 * NUMEROLOGY[mark.spacing][2 + (mark.channel != "AWGN")]
    steps = list(range(-5, 4))
    misses = torch.zeros(len(steps))
    for batch, size in enumerate(len(part) for part in torch.arange(count).split(_BATCH)):
        signal, preambles, delays = occasions(mark, torch.full((size, 1), mark.snr_db), batch)
        noise = occasions(mark, torch.full((size, 1), -math.inf), batch)[0]
        left = torch.arange(size)
        for place, step in enumerate(steps):
            found, found_delays = detector(noise[left] + 10 ** (step / 20) * (signal - noise)[left])
            close = (found_delays.gather(1, preambles[left]) - delays[left]).abs() <= tolerance
            left = left[~((found.gather(1, preambles[left]) & close)[:, 0] & (found.sum(1) == 1))]
            misses[place] += len(left)
            if not len(left):
                break
    allowed, place = (1 - DETECTION) * count, int((misses > (1 - DETECTION) * count).sum())
    if place in (0, len(steps)):
        return at_mark, math.inf if place == 0 else -math.inf
    before, after = float(misses[place - 1]), max(float(misses[place]), 0.5)
    return at_mark, -steps[place - 1] - min(1, math.log(before / allowed) / math.log(before / after))


def marks(count: int = 500) -> None:
    columns = "Detected (%)", "Margin (dB)", "Correlator: detected (%)", "Correlator: margin (dB)"
    head(f"{count} occasions a row", "Format", "Channel", "M", "Mark (dB)", *columns)
    for mark in MARKS:
        results = (margin(kind(mark), mark, count) for kind in (Adaptive, Correlator))
        cells = (cell for rate, gap in results for cell in (f"{100 * rate:.1f}", f"{gap:.1f}"))
        row(mark.name, mark.channel, mark.M, mark.snr_db, *cells)


def empty_occasions(count: int = 1000) -> None:
    head(f"False alarms in {count} empty occasions a row", "Format", "M", "Default receiver", "Correlator")
    for mark in MARKS[::2]:
        row(mark.name, mark.M, *(false_alarms(kind(mark), mark, count) for kind in (Adaptive, Correlator)))


def near_far(count: int = 20) -> None:
    """The weakest possible preamble is at the mark."""
    columns = "Found (%)", "False preambles", "Correlator: found (%)", "Correlator: false preambles"
    head(f"Eight preambles in each of {count} occasions, M=4", "Format", "Channel", *columns)
    for mark in (mark for mark in MARKS if mark.M == 4 and mark.spacing != 15e3):
        snr_db = mark.snr_db + 30 * torch.rand(count, 8, generator=make_generator(0, "powers"))
        results = (score(kind(mark), mark, snr_db, 0) for kind in (Adaptive, Correlator))
        cells = (
            cell
            for right, false in results
            for cell in (f"{100 * right.double().mean():.1f}", int(false.sum()))
        )
        row(mark.name, mark.channel, *cells)


if __name__ == "__main__":
    tables = {"marks": marks, "false_alarms": empty_occasions, "near_far": near_far}
    tables[sys.argv[1]](*map(int, sys.argv[2:]))
