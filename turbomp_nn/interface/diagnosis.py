"""Signs in an estimate that the receiver's model does not fit the data.

Each function gives, for some doubts, `[frames]` bool where it shows.
Powers are in units of the frame's received power.
"""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from turbomp_nn.interface.doubts import Doubts, define_doubt
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.problem import Problem
from turbomp_nn.interface.residual import Residual, by_chance, residuals, used_subcarriers
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.link.seeding import make_generator
from turbomp_nn.link.tdl import TdlChannel

CANDIDATES_FULL = define_doubt(
    "candidates_full",
    "the candidate set is nearly full, so active devices may have been missed (raise the receiver's option "
    "`candidates` or `capacity`, or use turbo_mp_adaptive)",
)
UNEXPLAINED = define_doubt(
    "unexplained_power",
    "much of the received power is unexplained (wrong pilots, transposed or conjugated y, an overloaded "
    "frame, channels unlike the prior's, or only noise and a noise_var that is too low or not given)",
)
UNDECIDED = define_doubt(
    "undecided", "many devices are undecided (an overloaded frame, a very low SNR, or the wrong pilots)"
)
REAL_Y = define_doubt(
    "real_y", "y is real-valued under complex pilots (a part was lost on the way; pass y as I + jQ)"
)
FFT_ORDER = define_doubt(
    "mid_band_jump",
    "the channels jump in the middle of the band (set subcarrier_order=fft if the subcarriers start at DC, "
    "and subcarrier_order=rising if they start at the lowest frequency)",
)
NEGATIVE_DELAY = define_doubt(
    "negative_delay",
    "the channels have negative delay (conjugated y or pilots, or reversed subcarriers; for a late FFT "
    "window, use turbo_mp_adaptive)",
)
TIME_VARYING = define_doubt(
    "time_varying", "the channels change over the symbols (frequency offset or motion; use turbo_mp_adaptive)"
)
OUTSIDE_BASIS = define_doubt(
    "outside_basis",
    "the channels have delays outside this receiver's basis (timing errors or long echoes; use "
    "turbo_mp_adaptive)",
)
INTERFERENCE = define_doubt(
    "interference",
    "there is coloured interference (from one direction, or on a few subcarriers; use turbo_mp_adaptive)",
)

# Phase advance per subcarrier, in rad, that no timing error explains: a mean delay of −85 ns at 15 kHz.
_ACAUSAL = 0.008
# The phase is compared this many subcarriers apart: well above the noise, and unambiguous up to 5 µs.
_LAG = 6
# A flaw below this power is not worth a warning, however clear: it leaves the NMSE near −25 dB or better.
_HARMLESS = 2e-3
# A static channel leaves no change at all, so only rounding needs allowing for.
_HARMLESS_CHANGE = 1e-5
# An interferer's part of the residual on one antenna, from which it counts: about as strong as the noise.
_DIRECTED = 0.45
# No basis is excused for missing more of an ordinary channel than this.
_MOST_LEAKAGE = 0.05
# An iteration that is cut short before this leaves channels in the residual, whatever their delays.
_ENOUGH_LAYERS = 10


def general_doubts(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    """What troubles any receiver: unexplained power, undecided devices, a real y, and FFT order."""
    return _poor_fit(estimate, problem) | _in_residual(estimate, problem, _misread)


def all_doubts(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    """The general doubts, and those of a receiver that takes channels as constant and within its basis.

    The latter need `estimate.residual_share`: a receiver that gives it is one that leaves a white residual.
    Misread data are blamed for nothing else.
    """
    if estimate.residual_share is None:
        return general_doubts(estimate, problem)

    def both(estimate: Estimate, problem: Problem, residual: Residual) -> dict[str, Tensor]:
        misread, static = _misread(estimate, problem, residual), _beyond_static(estimate, problem, residual)
        sound = ~(misread[REAL_Y] | misread[FFT_ORDER])
        return misread | {symptom: shown & sound for symptom, shown in static.items()}

    return _poor_fit(estimate, problem) | _in_residual(estimate, problem, both)


@torch.no_grad()
def find_doubts(
    estimate: Estimate, y: Tensor, pilots: Pilots, noise_share: Tensor | None
) -> dict[str, Tensor]:
    """`all_doubts` from the parts of a `Problem`; `noise_share` is its `noise`."""
    problem = Problem(y, pilots, y.any(2).any(1).to(y.real), noise_share, None, None)
    return Doubts(all_doubts(estimate, problem))


def _in_residual(
    estimate: Estimate, problem: Problem, look: Callable[[Estimate, Problem, Residual], dict[str, Tensor]]
) -> dict[str, Tensor]:
    first, *rest = (look(estimate, problem, residual) for residual in residuals(estimate, problem))
    return {name: torch.cat([part[name] for part in (first, *rest)]) for name in first} if rest else first


def _poor_fit(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    share, prob, noise = estimate.residual_share, estimate.activity_prob, problem.noise
    if share is None:
        return {}
    undecided = (prob * (1 - prob)).sum(1) > 0.1 * prob.sum(1) + 1
    if noise is None:
        return {UNEXPLAINED: share > 0.85, UNDECIDED: undecided}
    unexplained = share - noise > torch.maximum(0.3 * (1 - noise), 0.6 * noise)
    # Where no more arrived than the stated noise, "nobody" is a sound answer.
    samples = problem.y[0].numel() * problem.pilots.occupancy
    empty = (noise * by_chance(samples, surprise=5) > 1) & (prob.amax(1) < 0.5)
    return {UNEXPLAINED: unexplained & ~empty, UNDECIDED: undecided & ~empty}


def _misread(estimate: Estimate, problem: Problem, residual: Residual) -> dict[str, Tensor]:
    # Σy² is as large as Σ|y|² only if all samples lie on one line through 0.
    y = problem.y[residual.frames].flatten(1)
    real = (y * y).sum(1).abs() > 0.9999 * y.shape[1] * problem.pilots.occupancy
    if problem.pilots.real or y.shape[1] < 8:
        real = torch.zeros_like(real)
    return {REAL_Y: real, FFT_ORDER: _jump(estimate, residual) & ~real}


def _jump(estimate: Estimate, residual: Residual) -> Tensor:
    """In FFT order the band's two ends meet in its middle, where a smooth fit then fails on both sides."""
    pilots, spectrum = residual.pilots, residual.spectrum
    below = pilots.cached("below the middle", lambda: int(pilots.used[:, : (pilots.N + 1) // 2].any(0).sum()))
    # Between two sub-blocks a jump does no harm.
    if not 0 < below < spectrum.shape[1] or (estimate.sub_blocks or 1) % 2 == 0:
        return torch.zeros_like(residual.count, dtype=torch.bool)
    peak = spectrum[:, below - 1 : below + 1].amin(1)
    usual = residual.floor * by_chance(residual.samples_per_subcarrier, surprise=5)
    # No jump leaves more than the received power. A jammer can.
    return (peak > usual + 5 * _HARMLESS) & (peak < 1)


def _beyond_static(estimate: Estimate, problem: Problem, residual: Residual) -> dict[str, Tensor]:
    constant, changing = residual.missed
    directed, jammed = _directed(residual), _jammed(residual)
    outside = interfered = torch.zeros_like(residual.count, dtype=torch.bool)
    if torch.maximum(torch.maximum(constant, directed), jammed.amax(1)).max() > _HARMLESS:
        # A coarse basis misses a little of every channel, at some delays and subcarriers, and with few
        # devices from some directions. The factors cover how much that varies from frame to frame.
        leakage = _leakage(estimate.basis, problem.spacing)
        usual = leakage.mean().clamp_max(_MOST_LEAKAGE)
        used, _ = used_subcarriers(residual.pilots, leakage.device)
        interfered = directed > _HARMLESS + 4 * usual + 3 * (constant + changing)
        interfered |= (jammed > _HARMLESS + 6 * (leakage[used] + usual + constant[:, None])).any(1)
        outside = (constant > _HARMLESS + 1.5 * usual) & ~interfered
        if estimate.converged is not None and estimate.layers is not None:
            outside &= (estimate.converged | (estimate.layers >= _ENOUGH_LAYERS))[residual.frames]
    return {
        NEGATIVE_DELAY: _acausal(residual),
        TIME_VARYING: changing > _HARMLESS_CHANGE,
        OUTSIDE_BASIS: outside,
        INTERFERENCE: interfered,
    }


def _directed(residual: Residual) -> Tensor:
    """Power that comes from one direction, or 0 where that is a small part of the residual.

    If a share s of it does, the colour is 1 + (M − 1)·s², and finitely many samples add to that.
    """
    (power, colour), (_, N, T, M) = residual.spatial, residual.values.shape
    white = 1 + M / (N * T * residual.pilots.occupancy) * by_chance(M * M / 2)
    share = ((colour - white).clamp_min(0) / max(M - 1, 1)).sqrt()
    return power * share * (share > _DIRECTED)


def _jammed(residual: Residual) -> Tensor:
    """`[frames, used subcarriers]` power above what chance explains."""
    return residual.spectrum - (residual.floor * by_chance(residual.samples_per_subcarrier, 14))[:, None]


def _acausal(residual: Residual) -> Tensor:
    """Where the detected channels' phase rises with frequency.

    A learned basis cannot represent such channels, so each gets back its part of the residual first.
    """
    _, N, T, M = residual.values.shape
    channel = residual.channel if residual.channel.ndim == 4 else residual.channel.mean(3)
    channel = torch.add(channel, residual.matched[:, 0], alpha=1 / T)
    advance = (channel[..., _LAG:] * channel[..., :-_LAG].conj()).sum((1, 2, 3))
    scatter = residual.spatial[0] * (residual.count * (M * N / 2 / T**2)).sqrt()
    return (advance.imag > _LAG * _ACAUSAL * advance.abs() + 3 * scatter) & (residual.count >= 3)


def _leakage(basis: Tensor, spacing: float | None) -> Tensor:
    """`[N]` power of an ordinary channel, TDL-C at 300 ns, that lies outside the basis."""
    factor, span = _ordinary(len(basis), spacing or 15e3).to(basis), torch.linalg.qr(basis).Q
    return torch.linalg.vector_norm(factor - span @ (span.mH @ factor), dim=1).square()


@lru_cache(maxsize=8)
def _ordinary(N: int, spacing: float) -> Tensor:
    return TdlChannel().draw(1, 1, N, spacing, make_generator(0, "diagnosis")).factor[0]
