"""Signs in an estimate that the receiver's model does not fit the data.

Each function returns a dictionary that maps some doubts to `[frames]` bool, true in the frames that show
the doubt. Powers are in units of the frame's received power.
"""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.interface.doubts import Doubts
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.problem import Problem
from turbomp_nn.interface.residual import Residual, by_chance, directed_share, residuals, used_subcarriers
from turbomp_nn.link import Pilots, TdlChannel, make_generator
from turbomp_nn.link.ambiguity import cyclic_shift_span

CANDIDATES_FULL, UNDECIDED, UNEXPLAINED = "candidates_full", "undecided", "unexplained_power"
REAL_Y, FFT_ORDER, MISSING_SUBCARRIER = "real_y", "mid_band_jump", "missing_subcarrier"
NEGATIVE_DELAY, TIME_VARYING, OUTSIDE_BASIS = "negative_delay", "time_varying", "outside_basis"
NOT_CONVERGED, INTERFERENCE, SHIFT_LEAKAGE = "not_converged", "interference", "shift_leakage"

# If the noise variance is not given, a residual above this share of the power needs an explanation.
_MOSTLY_RESIDUAL = 0.85
# A detection in such a frame is trusted from this probability up. False alarms in noise rarely reach it.
_CERTAIN = 0.999
# The test for structure in such a frame looks at this many antennas, since weak signals need many.
_MANY_ANTENNAS = 16
# A residual above this power is a poor fit, unless it is noise. The NMSE is then about −20 dB or worse.
_POOR_FIT = 0.01
# A phase advance per subcarrier above this, in rad, counts as negative delay. It is −85 ns at 15 kHz.
_ACAUSAL = 0.008
# The phase is compared this many subcarriers apart: well above the noise, and unambiguous up to 5 µs.
_LAG = 6
# A model error below this power gets no warning: it leaves the NMSE near −25 dB or better.
_HARMLESS = 2e-3
# A static channel does not change at all, so this limit allows only for rounding.
_HARMLESS_CHANGE = 1e-5
# The tests allow for a basis that misses at most this share of an ordinary channel.
_MOST_LEAKAGE = 0.05
# In one frame, a basis may miss this many times its mean share.
_LEAKAGE_MARGIN = 1.5
# With fewer layers than this, an unconverged iteration leaves channels of any delay in the residual.
_ENOUGH_LAYERS = 10
# False alarms from a cyclic shift were measured at −14 dB of the strongest device or less. This is −12 dB.
_WEAK = 0.063


def general_doubts(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    """The doubts that apply to any receiver: a poor fit, and input in the wrong format."""
    return _activity_doubts(estimate, problem) | _in_residual(estimate, problem, _format_and_convergence)


def all_doubts(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    """The general doubts, and those of a receiver that takes channels as constant and within its basis.

    The second group needs `estimate.residual_share`. A receiver sets it if its residual is white when the
    model fits. A frame in the wrong format gets no doubt of that group, since their advice would not help.
    """
    leakage = {SHIFT_LEAKAGE: _weak_among_shifts(estimate, problem)}
    if estimate.residual_share is None:
        return general_doubts(estimate, problem) | leakage

    def both(estimate: Estimate, problem: Problem, residual: Residual) -> dict[str, Tensor]:
        general = _format_and_convergence(estimate, problem, residual)
        static = _beyond_static(estimate, problem, residual)
        return general | {key: shown & ~_wrong_format(general) for key, shown in static.items()}

    return _activity_doubts(estimate, problem) | _in_residual(estimate, problem, both) | leakage


@torch.no_grad()
def find_doubts(
    estimate: Estimate, y: Tensor, pilots: Pilots, noise_share: Tensor | None
) -> dict[str, Tensor]:
    """`all_doubts` from the parts of a `Problem`; `noise_share` is its `noise`."""
    problem = Problem(y, pilots, y.any(2).any(1).to(y.real), noise_share, None, None)
    return Doubts(all_doubts(estimate, problem))


def is_undecided(prob: Tensor) -> Tensor:
    """`[frames]` bool, true where Σπ(1 − π) shows that about one active device in ten is wrong."""
    return (prob * (1 - prob)).sum(1) > 0.1 * prob.sum(1) + 1


def is_real(y: Tensor, pilots: Pilots) -> Tensor:
    """`[frames]` bool, true where y is real, up to one phase, although the pilots are complex."""
    # Σy² is as large as Σ|y|² only if all samples lie on one line through 0.
    y = y.flatten(1).to(torch.complex128)
    on_a_line = (y * y).sum(1).abs() > 0.9999 * squared(y).sum(1)
    return on_a_line & (y.shape[1] >= 8 and not pilots.real)


def _in_residual(
    estimate: Estimate, problem: Problem, test: Callable[[Estimate, Problem, Residual], dict[str, Tensor]]
) -> dict[str, Tensor]:
    first, *rest = (test(estimate, problem, residual) for residual in residuals(estimate, problem))
    return {name: torch.cat([part[name] for part in (first, *rest)]) for name in first} if rest else first


def _activity_doubts(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    """Unexplained power and undecided devices. A frame of noise in which no device is found has neither."""
    share, prob, noise = estimate.residual_share, estimate.activity_prob, problem.noise
    if share is None:
        return {}
    undecided, nobody = is_undecided(prob), prob.amax(1) < 0.5
    if noise is not None:
        unexplained = share - noise > torch.maximum(0.3 * (1 - noise), 0.6 * noise)
        samples = problem.y[0].numel() * problem.pilots.occupancy
        empty = nobody & (noise * by_chance(samples, surprise=5) > 1)
        return {UNEXPLAINED: unexplained & ~empty, UNDECIDED: undecided & ~empty}

    unexplained = share > _MOSTLY_RESIDUAL
    if not (unexplained | (undecided & nobody)).any():
        return {UNEXPLAINED: unexplained, UNDECIDED: undecided}
    # The noise variance is unknown. So only structure in the residual can show a signal with other pilots.
    white = ~torch.cat([residual.structured for residual in residuals(estimate, problem, _MANY_ANTENNAS)])
    certain = ((prob < 0.5) | (prob > _CERTAIN)).all(1)
    return {UNEXPLAINED: unexplained & ~(white & certain), UNDECIDED: undecided & ~(white & nobody)}


def _format_and_convergence(estimate: Estimate, problem: Problem, residual: Residual) -> dict[str, Tensor]:
    real = is_real(problem.y[residual.frames], problem.pilots)
    wrong_order, missing = _mid_band_jump(estimate, residual)
    doubts = {REAL_Y: real, FFT_ORDER: wrong_order & ~real, MISSING_SUBCARRIER: missing & ~real}
    if estimate.converged is not None:
        doubts[NOT_CONVERGED] = _not_converged(estimate, problem, residual) & ~_wrong_format(doubts)
    return doubts


def _wrong_format(doubts: dict[str, Tensor]) -> Tensor:
    return doubts[REAL_Y] | doubts[FFT_ORDER] | doubts[MISSING_SUBCARRIER]


def _not_converged(estimate: Estimate, problem: Problem, residual: Residual) -> Tensor:
    """Unconverged frames whose residual is large, and has structure or exceeds the given noise."""
    assert estimate.converged is not None
    unconverged = ~estimate.converged[residual.frames]
    if not unconverged.any():
        return unconverged
    power, beyond_noise = residual.spatial[0], residual.structured
    if problem.noise is not None:
        beyond_noise = beyond_noise | (power > 2 * problem.noise[residual.frames])
    if estimate.frequency_offset is None:  # more layers would not recover what a fixed basis misses
        leakage = _leakage(estimate.basis, problem.spacing).mean().clamp_max(_MOST_LEAKAGE)
        power = power - _LEAKAGE_MARGIN * leakage
    return unconverged & beyond_noise & (power > _POOR_FIT)


def _mid_band_jump(estimate: Estimate, residual: Residual) -> tuple[Tensor, Tensor]:
    """The frames in which the channels jump in the middle of the band, as one mask for each of two causes.

    The first is the wrong order. The band's two ends then meet in the middle, and the first and the last
    subcarrier are true neighbours. The second is a missing subcarrier, which leaves the ends far apart.
    """
    pilots, spectrum = residual.pilots, residual.spectrum
    below = pilots.cached("below the middle", lambda: int(pilots.used[:, : (pilots.N + 1) // 2].any(0).sum()))
    none = torch.zeros_like(residual.count, dtype=torch.bool)
    # Between two sub-blocks a jump does no harm.
    if not 0 < below < spectrum.shape[1] or (estimate.sub_blocks or 1) % 2 == 0:
        return none, none
    peak = spectrum[:, below - 1 : below + 1].amin(1)
    usual = residual.floor * by_chance(residual.samples_per_subcarrier, surprise=5)
    # A jump cannot leave more than the received power on a subcarrier, but a jammer can.
    jump = (peak > usual + 5 * _HARMLESS) & (peak < 1)
    if not jump.any():
        return none, none
    used, _ = used_subcarriers(pilots, spectrum.device)
    channel = residual.restored.index_select(3, used)
    across_middle = (channel[..., below] - channel[..., below - 1]).abs().square().sum((1, 2))
    across_ends = (channel[..., 0] - channel[..., -1]).abs().square().sum((1, 2))
    missing = across_middle < 2 * across_ends
    return jump & ~missing, jump & missing


def _beyond_static(estimate: Estimate, problem: Problem, residual: Residual) -> dict[str, Tensor]:
    constant, changing = residual.missed
    (power, sphericity), (_, N, T, M) = residual.spatial, residual.values.shape
    # The power that comes from one direction, and the power on each subcarrier above what chance explains.
    directed = power * directed_share(sphericity, M, N * T * residual.pilots.occupancy)
    jammed = residual.spectrum - (residual.floor * by_chance(residual.samples_per_subcarrier, 14))[:, None]
    outside = interfered = torch.zeros_like(residual.count, dtype=torch.bool)
    if torch.maximum(torch.maximum(constant, directed), jammed.amax(1)).max() > _HARMLESS:
        # A coarse basis misses a little of every channel. That error is concentrated at some delays and
        # subcarriers and, with few devices, in some directions. The factors allow for its variation.
        leakage = _leakage(estimate.basis, problem.spacing)
        usual = leakage.mean().clamp_max(_MOST_LEAKAGE)
        used, _ = used_subcarriers(residual.pilots, leakage.device)
        interfered = directed > _HARMLESS + 4 * usual + 3 * (constant + changing)
        interfered |= (jammed > _HARMLESS + 6 * (leakage[used] + usual + constant[:, None])).any(1)
        outside = (constant > _HARMLESS + _LEAKAGE_MARGIN * usual) & ~interfered
        if estimate.converged is not None and estimate.layers is not None:
            outside &= (estimate.converged | (estimate.layers >= _ENOUGH_LAYERS))[residual.frames]
    doubts = {NEGATIVE_DELAY: _acausal(residual), TIME_VARYING: changing > _HARMLESS_CHANGE}
    return doubts | {OUTSIDE_BASIS: outside, INTERFERENCE: interfered}


def _acausal(residual: Residual) -> Tensor:
    """Where the detected channels' phase rises with frequency. A learned basis hides most of such a rise."""
    _, N, T, M = residual.values.shape
    channel = residual.restored
    advance = (channel[..., _LAG:] * channel[..., :-_LAG].conj()).sum((1, 2, 3))
    scatter = residual.spatial[0] * (residual.count * (M * N / 2 / T**2)).sqrt()
    return (advance.imag > _LAG * _ACAUSAL * advance.abs() + 3 * scatter) & (residual.count >= 3)


def _weak_among_shifts(estimate: Estimate, problem: Problem) -> Tensor:
    """`[frames]` bool, true where the pilots are cyclic shifts and a detection is far below the strongest.

    What a fixed basis misses of one device can fall into the basis of the silent device with the next shift.
    """
    detected = estimate.activity_prob >= problem.threshold
    if cyclic_shift_span(problem.pilots) is None:
        return detected.new_zeros(len(detected))
    frame, device = detected.nonzero(as_tuple=True)
    power = torch.zeros_like(estimate.activity_prob)
    power[frame, device] = estimate.channels_of(frame, device).abs().square().mean((1, 2)).to(power)
    return (detected & (power < _WEAK * power.amax(1, keepdim=True))).any(1)


def _leakage(basis: Tensor, spacing: float | None) -> Tensor:
    """`[N]` power of an ordinary channel, TDL-C at 300 ns, that lies outside the basis."""
    factor, span = _ordinary(len(basis), spacing or 15e3).to(basis), torch.linalg.qr(basis).Q
    return torch.linalg.vector_norm(factor - span @ (span.mH @ factor), dim=1).square()


@lru_cache(maxsize=8)
def _ordinary(N: int, spacing: float) -> Tensor:
    return TdlChannel().draw(1, 1, N, spacing, make_generator(0, "diagnosis")).factor[0]
