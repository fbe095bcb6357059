"""What a pilot book can tell apart: its cross-ambiguity function, and the limits that follow from it.

    χ_kl(f, τ) = Σ_{t,n} p*_k[t, n]·p_l[t, n]·exp(j2π(f·t − τ·n)) / (‖p_k‖·‖p_l‖)

Where |χ_kl| is near 1, device l with the further offset f and the further delay τ looks like device k.
Offsets are in cycles per symbol, and delays in cycles per subcarrier.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.link.pilots import DftPilots, Pilots, as_pilots
from turbomp_nn.link.seeding import complex_normal, make_generator

SHIFTED = "a cyclic shift or a cover code turns one device's pilot into another's"
CYCLIC_SHIFTS = "a delay turns one device's pilot into another's"
REPEATED = "the same sequence is repeated over the symbols"
HOPPING = "a device's subcarriers change from symbol to symbol"
OWN_COMBS = "the devices send on different combs"
FAR_APART = "the pilot symbols do not follow one another"
FLAT = "the cross-correlations are lower than by chance, like those of Zadoff-Chu roots"

# A peak of |χ|² from this height up is an ambiguity, unless random pilots of that length reach it by chance.
AMBIGUOUS = 0.45
# A peak this high is one in any case. It is below 1, since a peak may fall between the points of the grid.
_SURELY_AMBIGUOUS = 0.9
# Two pilots with this |χ(0, 0)|² are the same.
_SAME = 0.999
# Grid points per resolution cell. The delays at f = 0 give the search range, so their grid is finer.
_FINE, _COARSE = 8, 2
# A large book is sampled: about this many values of χ are computed, of at most this many devices.
_VALUES, _DENSE_DEVICES, _DFT_DEVICES = 2**20, 2048, 64
# `cyclic_shift_span` compares the first pilot with at most this many.
_QUICK_DEVICES = 128


@dataclass(frozen=True)
class PilotAnalysis:
    """The result of `analyse_pilots`.

    Attributes:
        coherence: The largest |χ_kl(0, 0)| of two devices. It is 0 for orthogonal pilots.
        delay_span: Two delays this far apart are confused, in cycles per subcarrier. It is at most 1.
            Divide it by the subcarrier spacing for seconds.
        offset_span: Likewise for two offsets, in cycles per symbol. Divide it by the symbol duration for Hz.
        offset_observable: `[K]` bool, true if a device sends twice on some subcarrier. Only then do its
            pilots show its offset and its Doppler shift, whatever its delay profile.
        same_pilot: Two devices whose pilots differ only by a factor, or None.
        structures: In words, the ways in which the pilots differ from random ones.
    """

    coherence: float
    delay_span: float
    offset_span: float
    offset_observable: Tensor
    same_pilot: tuple[int, int] | None
    structures: tuple[str, ...]

    @property
    def structure(self) -> str | None:
        """The first of the `structures`, if there is any."""
        return next(iter(self.structures), None)

    @property
    def random_like(self) -> bool:
        """Whether the pilots of other devices look like white noise to each device, as AMP assumes."""
        return not self.structures


def analyse_pilots(pilots: Any, times: tuple[float, ...] | None = None) -> PilotAnalysis:
    """Analyse a pilot book. The result is kept with the pilot object, so later calls cost nothing.

    Args:
        pilots: `[K, T, N]` complex tensor or array, or a `Pilots` object.
        times: Of the T symbols, in symbol durations. By default they are 0, 1, 2, …
    """
    book = as_pilots(pilots)

    def analyse() -> PilotAnalysis:
        with torch.no_grad(), torch.device("cpu"):
            return _analyse(book, torch.tensor(times or range(book.T), dtype=torch.float64))

    return book.cached(("analysis", times), analyse)


def cyclic_shift_span(pilots: Pilots) -> float | None:
    """`delay_span` if the pilots have `CYCLIC_SHIFTS`, and else None.

    The whole analysis takes longer than a fast receiver. So it runs only if the first pilot has a shifted
    copy among a sample of the others.
    """

    def find() -> float | None:
        with torch.no_grad(), torch.device("cpu"):
            book = pilots.unit(_sample(pilots.K, _QUICK_DEVICES)).to(torch.complex64)
            book, zeros = book / math.sqrt(int(pilots.used.sum())), torch.zeros(pilots.T)
            peaks = cross_ambiguity(book[:1], book, zeros, zeros[:1], _COARSE * pilots.N)[1:]
        if not (peaks > AMBIGUOUS).any():
            return None
        analysis = analyse_pilots(pilots)
        return analysis.delay_span if CYCLIC_SHIFTS in analysis.structures else None

    return pilots.cached("cyclic shift span", find)


def cross_ambiguity(first: Tensor, second: Tensor, times: Tensor, offsets: Tensor, delays: int) -> Tensor:
    """|χ|² `[..., offsets, delays]` of pilots `[..., T, N]` of unit norm, at the delays i/`delays`."""
    rotation = torch.exp(2j * math.pi * offsets[:, None] * times).to(first)
    values = torch.fft.fft(rotation @ (first.conj() * second), delays)
    return values.real.square() + values.imag.square()


def _analyse(pilots: Pilots, times: Tensor) -> PilotAnalysis:
    symbols = pilots.used.any(1)
    dft = isinstance(pilots, DftPilots)
    book = pilots.unit(_sample(pilots.K, _DFT_DEVICES if dft else _DENSE_DEVICES)).to(torch.complex64)
    book, times = book[:, symbols] / math.sqrt(int(pilots.used.sum())), times[symbols]
    sends = pilots.used[None] if dft else pilots.unit(torch.arange(pilots.K)) != 0
    elements, subcarriers = int(sends.sum((1, 2)).min()), int(sends.any(1).sum(1).min())
    repeated = _repeats_symbols(book)
    height = _ambiguous_height(subcarriers if repeated else elements)

    # Along the delay axis.
    zero, points = times.new_zeros(1), _FINE * pilots.N
    # A pilot's ambiguity with itself comes from the elements that it uses, such as a comb.
    own = book[_sample(len(book), 1 if dft else 32)] != 0
    own = (own * own.sum((1, 2), keepdim=True).rsqrt()).to(book)
    first, second = _pairs(book, points, most_probes=1 if dft else 8, every_partner=True)
    by_pair = cross_ambiguity(first, second, times, zero, points)[:, 0]
    coherence = math.sqrt(by_pair[:, 0].max()) if len(by_pair) else 0.0
    # No search range can separate two pilots that are alike without any delay.
    by_pair = by_pair[by_pair[:, 0] < height]
    on_own_grid = cross_ambiguity(own, own, times, zero, points)[:, 0]
    comb = _first_peak(on_own_grid, AMBIGUOUS)
    peaks = _first_peak(by_pair, height), comb
    delay_span = min([1.0, *(peak / points for peak in peaks if peak is not None)])

    # Along the offset axis, for the delays that remain.
    count = _COARSE * math.ceil(times[-1] - times[0] + 1) if len(times) > 1 else 1
    first, second = _pairs(book, count * _COARSE * pilots.N, most_probes=1 if dft else 8, every_partner=False)
    surface = cross_ambiguity(first, second, times, torch.fft.fftfreq(count), _COARSE * pilots.N)
    apart = surface[:, 0, 0] < height
    within = torch.fft.fftfreq(_COARSE * pilots.N).abs() < delay_span - 1 / pilots.N
    within[0] = True
    offsets = torch.fft.fftfreq(_FINE * count)
    by_offset = cross_ambiguity(own, own, times, offsets, pilots.N)[:, :, 0]
    found = [
        (_first_peak(surface[apart][:, :, within].amax(2), height), count),
        (_first_peak(by_offset, _SURELY_AMBIGUOUS), len(offsets)),
    ]
    offset_span = min([1.0, *(peak / size for peak, size in found if peak is not None)])

    highest = max([0.0, *(float(part.max()) for part in (by_pair, surface[apart]) if len(part))])
    subcarriers_of = sends.any(1, keepdim=True)
    shown = {
        SHIFTED: highest > height,
        CYCLIC_SHIFTS: peaks[0] is not None,
        REPEATED: repeated,
        HOPPING: (sends != subcarriers_of & symbols[:, None]).float().mean() > pilots.occupancy / 8,
        OWN_COMBS: comb is not None and (subcarriers_of != subcarriers_of[:1]).any(),
        FAR_APART: ((times.diff() - 1).abs() > 1e-4).any(),
        FLAT: pilots.K > 1 and len(by_pair) and by_pair[:, ::_FINE].max() < 2 / elements,
    }
    structures = tuple(name for name, found in shown.items() if found)
    observable = (sends.sum(1) > 1).any(1).expand(pilots.K)
    same = _same_pilot(pilots)
    return PilotAnalysis(1.0 if same else coherence, delay_span, offset_span, observable, same, structures)


def _sample(count: int, most: int) -> Tensor:
    """All of 0 … `count` − 1, or `most` of them: the first ones, and others from all over the range."""
    if count <= most:
        return torch.arange(count)
    head = (most + 1) // 2
    golden = torch.arange(1, most - head + 1, dtype=torch.float64) * (math.sqrt(5) - 1) / 2 % 1
    return torch.cat([torch.arange(head), head + (golden * (count - head)).long()]).unique()


def _pairs(book: Tensor, values_each: int, most_probes: int, every_partner: bool) -> tuple[Tensor, Tensor]:
    """The pilots of pairs of different devices: a few probes, each with the other devices."""
    affordable = max(16, _VALUES // values_each)
    partners = _sample(len(book), len(book) if every_partner else affordable)
    probes = _sample(len(book), min(most_probes, max(1, affordable // len(partners))))
    probe, partner = torch.cartesian_prod(probes, partners).T
    if len(book) == 1:
        return book, torch.zeros_like(book)
    return book[probe[probe != partner]], book[partner[probe != partner]]


def _ambiguous_height(elements: int) -> float:
    """The |χ|² that counts as an ambiguity. Random pilots have P(|χ|² > x) = (1 − x)^(elements − 1)."""
    by_chance = -math.expm1(-(math.log(_VALUES) + 4) / max(elements - 1, 1))
    return min(max(AMBIGUOUS, by_chance), _SURELY_AMBIGUOUS)


def _first_peak(curves: Tensor, height: float) -> float | None:
    """The distance from 0 of the nearest local maximum above `height`, in periodic `[curves, points]`."""
    before, after = curves.roll(1, 1), curves.roll(-1, 1)
    peak = (curves > height) & (curves >= before) & (curves >= after) & (2 * curves - before - after > 1e-4)
    peak[:, 0] = False
    if not peak.any():
        return None
    # The vertex of the parabola through each peak and its two neighbours.
    place = peak.nonzero()[:, 1] + ((after - before) / (2 * (2 * curves - before - after)))[peak]
    return float(torch.minimum(place, curves.shape[1] - place).min())


def _repeats_symbols(book: Tensor) -> bool:
    """Whether, on each subcarrier, some symbol is the same multiple of another one for all devices."""
    columns = book[_sample(len(book), 64)].permute(2, 0, 1)
    if columns.shape[1] < 4 or columns.shape[2] < 2:
        return False
    gram = columns.mH @ columns
    power = gram.diagonal(dim1=1, dim2=2).real
    alike = gram.abs().square().sum(0) / (power.T @ power).clamp_min(1e-30)
    return bool(alike.triu(1).max() > _SURELY_AMBIGUOUS)


def _same_pilot(pilots: Pilots) -> tuple[int, int] | None:
    """Two devices whose pilots differ only by a factor. All K devices are compared, by sorting."""
    if isinstance(pilots, DftPilots):
        rows = pilots.rows[pilots.used]
        period = pilots.K // math.gcd(pilots.K, *(rows - rows[0]).tolist())
        return (0, period) if period < pilots.K else None
    book = pilots.unit(torch.arange(pilots.K)).flatten(1).to(torch.complex64)
    key = (book @ complex_normal(make_generator(0, "same pilot"), book.shape[1])).abs()
    order = key.argsort(stable=True)
    for step in range(1, min(pilots.K, 3)):
        first, second = order[:-step], order[step:]
        close = key[second] - key[first] <= 1e-3 * key[second]
        first, second = first[close], second[close]
        overlap = torch.linalg.vecdot(book[first], book[second]).abs() / pilots.used.sum()
        if len(same := (overlap.square() > _SAME).nonzero()):
            pair = int(first[same[0]]), int(second[same[0]])
            return min(pair), max(pair)
    return None
