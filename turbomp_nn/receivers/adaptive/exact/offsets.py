"""What a radio's oscillator and mixer do to a candidate: its carrier offset, and copies of its signal.

The offset shows as a rotation f over time, and a leakage ε over frequency. Under structured pilots that
leakage is no noise: on a comb or a Zadoff-Chu root it looks like another device.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.link.ambiguity import AMBIGUOUS, cross_ambiguity
from turbomp_nn.link.motion import leak
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.prior import Candidates
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.exact import JointPosterior

# The largest offset whose inter-carrier interference is modelled, and the step of its derivative; in Δf.
_MOST_LEAKAGE, _STEP = 0.5, 1e-5


def received(sent: Tensor, leakage: Tensor) -> Tensor:
    """`[frames, D, M, U, N]` with the inter-carrier interference of the offsets `leakage`, `[frames, D]`."""
    shifted = leakage != 0
    if not shifted.any():
        return sent
    leaked = leak(sent[shifted].flatten(1, 2), leakage[shifted])
    return sent.index_put((shifted,), leaked.unflatten(1, sent.shape[2:4]))


def update_offsets(
    posterior: JointPosterior,
    sent: Tensor,
    signals: Tensor,
    residual: Tensor,
    own: Candidates,
    amplitude: Tensor,
    dictionary: ExactDictionary,
    s: AdaptiveSettings,
) -> tuple[Tensor, Tensor, Tensor]:
    """Gauss-Newton steps on f and ε, with all channels integrated out; and the log of f's Occam factor.

    For the derivative v of a candidate's signal, the score is 2·Re(vᴴz) and the information 2·vᴴ(I + AAᴴ)⁻¹v.

    Args:
        sent, signals: `[frames, D, M, U, N]` p·ĝ, without and with the inter-carrier interference.
        residual, amplitude: z, and the root of each element's precision.
    """
    not_subtracted = signals * ~posterior.active[..., None, None, None]
    own_residual = (residual[:, None] - not_subtracted) * amplitude[:, None]

    def likelihood(derivative: Tensor) -> tuple[Tensor, Tensor]:
        derivative = derivative * amplitude[:, None]
        score = torch.linalg.vecdot(derivative.flatten(2), own_residual.flatten(2)).real
        information = posterior.unexplained(dictionary.by_segment(derivative.flatten(1, 2)))
        return 2 * score, 2 * information.unflatten(1, sent.shape[1:3]).sum(2)

    offset, leakage, log_occam = own.offset, own.leakage, torch.zeros_like(own.offset)
    if len(dictionary.pilot_times) > 1:
        derivative = 2j * math.pi * _centred_times(own, dictionary)[:, :, None, :, None] * signals
        most = (1 + s.range_margin) * dictionary.ranges.offset
        threshold = torch.where(own.offset_observable, s.offset_threshold, s.indirect_offset_threshold)
        # A channel that changes anyway has no reason to keep its offset at exactly 0.
        threshold = threshold.masked_fill(own.doppler_class > 0, -s.indirect_offset_threshold)
        offset, log_occam = frequency_shift(offset, likelihood(derivative), most, threshold, s)
        offset, log_occam = offset * ~own.covered, log_occam * ~own.covered
    if (posterior.active & ((offset != 0) | (leakage != 0) | ~own.offset_observable)).any():
        derivative = (received(sent, leakage + _STEP * posterior.active) - signals) / _STEP
        score, information = slope = likelihood(derivative)
        free, _ = frequency_shift(leakage, slope, _MOST_LEAKAGE, s.indirect_offset_threshold, s)
        # Where the symbols show f, ε is the same offset. It is 0 if y has no such interference.
        tied = offset / (dictionary.grid.symbol_duration * dictionary.grid.spacing)
        tied = tied * (tied * (leakage * information + score - tied * information / 2) > 0)
        leakage = tied.where(own.offset_observable, free)
    return offset, leakage, log_occam


def frequency_shift(
    value: Tensor, slope: tuple[Tensor, Tensor], most: float, threshold: Tensor | float, s: AdaptiveSettings
) -> tuple[Tensor, Tensor]:
    """One Gauss-Newton step on a frequency shift, and the log of its Occam factor; each `[frames, D]`.

    The prior is a spike at 0, and a Gaussian with the variance of a uniform shift within ±`most`. The shift
    is 0 unless the Gaussian is the likelier of the two, since a weakly observed shift would only add noise.
    The spike has prior odds of `threshold` nats. `slope` is the score and the information.
    """
    (score, information), variance = slope, most**2 / 3
    natural = value * information + score
    precision = information + 1 / variance
    log_odds = natural.square() / (2 * precision) - (variance * precision).log() / 2 - threshold
    shifted = log_odds + math.log(s.hysteresis) * (value != 0) > 0
    mean_likelihood = softplus(log_odds) - softplus(torch.zeros_like(value) - threshold)
    log_occam = mean_likelihood - value * (natural - value * information / 2)
    return (natural / precision).clamp(-most, most) * shifted, log_occam.clamp_max(s.most_newton_gain)


def covered(own: Candidates, power: Tensor, dictionary: ExactDictionary) -> Tensor:
    """`[frames, D]` bool, true where another active device hides the change of a channel over time.

    Under a cover code over two symbols, that change looks like the device with the other code. It is
    hidden if that device is stronger than any change within the ranges. The channel is then taken as static.
    """
    pilots = own.pilots.flatten(2)
    slopes = (own.pilots * _centred_times(own, dictionary)[..., None]).flatten(2)
    energy = squared(slopes).sum(2, keepdim=True)
    alike = squared(slopes @ pilots.mH) > AMBIGUOUS * dictionary.elements * energy
    largest_change = (2 * math.pi * dictionary.ranges.offset) ** 2 * energy / dictionary.elements
    return (alike & (power[:, None] > largest_change * power[..., None])).any(2)


def _centred_times(own: Candidates, dictionary: ExactDictionary) -> Tensor:
    """`[frames, D, U]` the times from the mean of each candidate's own symbols."""
    symbols = dictionary.own_symbols[own.symbol_set].to(dictionary.pilot_times)
    return dictionary.pilot_times - (symbols @ dictionary.pilot_times / symbols.sum(2))[..., None]


@torch.no_grad()
def may_be_distortion(pilots: Tensor, power: Tensor, s: AdaptiveSettings) -> Tensor:
    """`[frames, D]` bool, from the candidates' `[frames, D, U, N]` pilots and their power (0 if silent).

    An I/Q imbalance adds the conjugate mirror image of a signal, and phase noise adds shifted copies of it.
    The image of a Zadoff-Chu root is another root, and a shifted copy is another cyclic shift. Such a copy
    cannot be told from a weak device, so it is left out, with a flag.
    """
    below = 10 * (power[:, None] / power[..., None]).log10()
    weaker = (power > 0)[..., None] & (below > min(s.image_rejection_db, s.spur_rejection_db))
    found = torch.zeros_like(weaker)
    if weaker.any():
        frame, weak, strong = weaker.nonzero(as_tuple=True)
        pilots = pilots * squared(pilots).sum((2, 3), keepdim=True).rsqrt()
        times = power.new_zeros(pilots.shape[2])
        points = 2 ** math.ceil(math.log2(2 * pilots.shape[3]))

        def matches(copy: Tensor) -> Tensor:
            likeness = cross_ambiguity(pilots[frame, weak], copy, times, times[:1], points)
            return likeness.amax((1, 2)) > AMBIGUOUS

        image = matches(pilots[frame, strong].flip(2).conj()) & (below[weaker] > s.image_rejection_db)
        found[weaker] = image | matches(pilots[frame, strong]) & (below[weaker] > s.spur_rejection_db)
    return found.any(2)
