"""Each candidate's Gaussian prior for the exact step: its offset, delay, profile, power and Doppler class.

The channel model is that of `prior`. The choice is made by Bayes' rule on the candidate's extrinsic message,
taken as a pseudo-observation u of its channel in white noise of variance 1.

A carrier offset shows as a rotation f over time, and a leakage ε over frequency. Under structured pilots that
leakage is no noise: on a comb or a Zadoff-Chu root it looks like another device.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.link.ambiguity import AMBIGUOUS, cross_ambiguity
from turbomp_nn.link.motion import leak
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.receivers.adaptive import empirical_bayes as bayes
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.noise import Conditions
from turbomp_nn.receivers.adaptive.prior import ChannelPrior
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.exact import JointPosterior

# No device is taken as stronger than this multiple of the whole received power.
_MOST_POWER = 4.0
# The largest offset whose inter-carrier interference is modelled, and the step of its derivative; in Δf.
_MOST_LEAKAGE, _STEP = 0.5, 1e-5


class Candidates(NamedTuple):
    """What one layer hands to the next. Every tensor starts with `[frames, D]`.

    Attributes:
        pilots: `[frames, D, U, N]`.
        support, symbol_set: Their rows in the tables of `ExactDictionary`.
        offset_observable: As in `PilotAnalysis`.
        covered: See `offsets.covered`.
        offset, delay: f in cycles per symbol, and the mean delay τ in cycles per subcarrier.
        power: That of its prior, before whitening.
        leakage: The offset ε that the inter-carrier interference shows, in units of Δf.
        profile, doppler_class, profile_shares, doppler_shares: The last choices, and the posterior shares.
        channel: `[frames, D, M, U, N]` the posterior mean if the candidate is active, before whitening.
        active: Whether that channel has been subtracted from the residual.
        inflation: κ ≥ 1, the noise of the candidate's extrinsic message over the noise of y.
    """

    pilots: Tensor
    support: Tensor
    symbol_set: Tensor
    offset_observable: Tensor
    covered: Tensor
    offset: Tensor
    delay: Tensor
    power: Tensor
    leakage: Tensor
    profile: Tensor
    doppler_class: Tensor
    profile_shares: Tensor
    doppler_shares: Tensor
    channel: Tensor
    active: Tensor
    inflation: Tensor


class ProfileFit(NamedTuple):
    """What else the choice of a profile gives, `[frames, D]`.

    Attributes:
        delay: The mean delay at which the profile is placed, in cycles per subcarrier.
        level: The power, in the unit of `ExactDictionary.levels`.
        energy: The energy of u that its Wiener filter keeps.
        llr, log_occam: ln of the mean likelihood ratio over all components, and that less ln of the chosen
            one's.
    """

    delay: Tensor
    level: Tensor
    energy: Tensor
    llr: Tensor
    log_occam: Tensor


def choose_priors(
    residual: Tensor,
    channel: Tensor,
    own: Candidates,
    prob: Tensor,
    conditions: Conditions,
    prior: ChannelPrior,
    dictionary: ExactDictionary,
    s: AdaptiveSettings,
) -> tuple[Candidates, ProfileFit]:
    """The candidates with new priors g = √power·exp(j2π(f·t − τ·n))·(time_roots ⊗ roots)·x.

    They follow from the pseudo-observation u = ĝ + κ·p*·z/mean|p|², whose noise has the variance κ/mean|p|².

    Args:
        residual, channel: z `[frames, M, U, N]` and ĝ `[frames, D, M, U, N]`, after whitening.
        prior: Its trained pseudo-counts weigh the profiles, the delays and the Doppler classes.
    """
    noise, gain = conditions.noise, conditions.gain
    subcarriers = dictionary.supports[own.support]
    symbols = dictionary.own_symbols[own.symbol_set]
    count = symbols.sum(2).to(own.delay)
    # `alone` is the variance for κ = 1. ĝ and p*·z are brought to its unit, and the offset is taken out.
    alone = subcarriers.sum(2) * count / dictionary.elements
    variance, root = own.inflation * alone, own.inflation.sqrt()[..., None, None]
    rotation = wave(-own.offset, dictionary.pilot_times) * symbols * alone.rsqrt()[..., None]
    channel = channel * rotation[:, :, None, :, None]
    fitted = channel * (own.active[..., None] & subcarriers)[:, :, None, None]
    matched = (own.pilots.conj() * (rotation * alone[..., None])[..., None])[:, :, None] * residual[:, None]

    def static_part(values: Tensor) -> Tensor:
        return values.sum(3) * count.rsqrt()[..., None, None]

    static = static_part(fitted) / root + static_part(matched) * root
    # The mean delay of the last estimate, moved towards u.
    (first, last), frozen = dictionary.grid.window, conditions.frozen[:, None] & own.active
    turn = torch.exp(2j * math.pi * own.delay)
    error = bayes.delay_error(static, static_part(channel) / root, subcarriers, last - first, turn)
    own = own._replace(delay=own.delay.where(frozen, (own.delay + error.value).clamp(first, last)))

    powers = dictionary.levels * (variance / count * noise.level[:, None])[..., None]
    log_ratio = 0 * dictionary.levels if gain is None else (powers / gain[:, None, None]).log()
    levels = bayes.log_gain_prior(log_ratio, s).log_softmax(-1)
    # The frame's other devices count for a few at most. Many would else hold each other at a poor choice.
    counted = prob / (prob.sum(1, keepdim=True) / s.most_neighbours).clamp_min(1)
    if dictionary.shared:
        weights = torch.ones_like(own.profile_shares)
        levels = _pooled_levels(levels, powers, own.power, prob, s)
    else:
        weights = bayes.prior_weights(prior.log_profile_count.exp().double(), own.profile_shares, counted)
    log_prior = weights.log()[..., None] + levels.unsqueeze(-2)
    own, profile = _choose_profile(static, own, log_prior, frozen, dictionary, s)
    log_occam = profile.log_occam
    if not dictionary.shared:  # a shared profile has fixed delays
        measured = bayes.Measurement(own.delay, _delay_variance(profile.energy, own.support, dictionary))
        span, pseudo_count = dictionary.ranges.delay_span, prior.log_pseudo_count[1].exp()
        log_occam = log_occam + bayes.posterior_mean(measured, measured, counted, span, pseudo_count)[1]

    # A new candidate is static at first. Its u is still full of the other devices, and of gaps if it hops.
    classes = bayes.prior_weights(prior.log_doppler_count.exp().double(), own.doppler_shares, counted)
    doppler_class = torch.zeros_like(own.doppler_class)
    may_move = own.active & own.offset_observable & ~own.covered & ~conditions.all_active[:, None]
    if may_move.any():
        likelihood = _doppler_log_likelihood(fitted + matched, profile, own, dictionary)
        joint = classes.log() + likelihood * may_move[..., None]
        classes = joint.softmax(2)
        doppler_class = bayes.likeliest(classes, own.doppler_class, s.hysteresis) * may_move
        doppler_class = own.doppler_class.where(frozen, doppler_class)
        chosen = likelihood.gather(2, doppler_class[..., None])[..., 0]
        log_occam = log_occam + (joint.logsumexp(2) - chosen) * may_move
    power = profile.level * variance / (count * dictionary.static_share[own.symbol_set, doppler_class])
    power = power.minimum(_MOST_POWER / noise.variance[:, :1]) * noise.level[:, None]
    own = own._replace(power=own.power if conditions.keep_power else power, doppler_shares=classes)
    return own._replace(doppler_class=doppler_class), profile._replace(log_occam=log_occam)


def _pooled_levels(levels: Tensor, powers: Tensor, last: Tensor, prob: Tensor, s: AdaptiveSettings) -> Tensor:
    """`[frames, D, L]` ln of the levels' prior: a kernel density of the other devices' `last` powers.

    Args:
        levels, powers: ln of the prior without other devices, and `[frames, D, L]` the power at each level.
    """
    distance = 10 * (powers[:, :, None] / last[:, None, :, None].clamp_min(1e-30)).log10() / s.level_step_db
    others = prob[:, None] * (1 - torch.eye(prob.shape[1], device=prob.device, dtype=prob.dtype))
    counts = (others[..., None] * (-distance.square() / 2).softmax(3)).sum(2)
    return (s.most_neighbours * levels.exp() + counts).log().log_softmax(2)


def _choose_profile(
    static: Tensor,
    own: Candidates,
    log_prior: Tensor,
    frozen: Tensor,
    dictionary: ExactDictionary,
    s: AdaptiveSettings,
) -> tuple[Candidates, ProfileFit]:
    """A profile and a level have the log-likelihood ratio Σ_r energy_r·s_r/(1 + s_r) − M·ln(1 + s_r).

    A profile is centred on the candidate's mean delay, and then moved until it lies within the window. So
    it never reaches the delays at which this pilot is that of another device.

    Args:
        static: `[frames, D, M, N]` the normalised sum of u over the candidate's symbols.
        log_prior: `[frames, D, J, L]` of the profiles and levels.
        frozen: `[frames, D]` bool, where the last layer's choice stays.
    """
    M, segments, delay = static.shape[2], dictionary.segments[own.support], own.delay
    static = dictionary.split(static).transpose(2, 3).contiguous()
    delays = delay[..., None].clamp(dictionary.earliest, dictionary.latest)
    points = centred(dictionary.n, static)
    at_mean_delay = static * wave(delay, points)[:, :, None, None]
    energies = []
    for j, R in enumerate(dictionary.ranks):
        aligned, moved = at_mean_delay, delays[..., j] != delay
        if moved.any():
            ramps = wave(delays[..., j][moved], points)[:, None, None]
            aligned = aligned.index_put((moved,), static[moved] * ramps)
        x = (aligned.flatten(0, 3) @ dictionary.roots[j, :, :R].conj_physical()).view(*aligned.shape[:4], R)
        x = x @ dictionary.rotation[:, j, :R, :R][segments].conj_physical()
        energies.append((squared(x).sum(3, keepdim=True) @ dictionary.shrink[:, j, :R][segments]).sum((2, 3)))
    energy = torch.stack(energies, 2)
    likelihood = energy - M * dictionary.cost[segments].sum(2)
    joint = likelihood + log_prior
    shares = joint.logsumexp(3).softmax(2)
    index = own.profile.where(frozen, bayes.likeliest(shares, own.profile, s.hysteresis))

    def chosen(values: Tensor) -> Tensor:
        return values.take_along_dim(index[..., None, None], 2)[:, :, 0]

    best = chosen(joint).argmax(2, keepdim=True)
    energy, likelihood = (chosen(values).gather(2, best)[..., 0] for values in (energy, likelihood))
    llr, delay = joint.logsumexp((2, 3)), delays.gather(2, index[..., None])[..., 0]
    level = (chosen(joint).softmax(2) @ dictionary.levels.log()).exp()
    fit = ProfileFit(delay, level, energy, llr, llr - likelihood)
    return own._replace(profile=index, profile_shares=shares), fit


def _delay_variance(energy: Tensor, support: Tensor, dictionary: ExactDictionary) -> Tensor:
    """`[frames, D]` the Cramér-Rao bound 1/(8π²·var(n)·energy), limited by the range of delays."""
    share = dictionary.supports / dictionary.supports.sum(1, keepdim=True).to(energy)
    points = centred(dictionary.N, energy)
    spread = (share @ points.square() - (share @ points).square())[support]
    return 1 / (8 * math.pi**2 * spread * energy + 2 * math.pi / dictionary.ranges.delay_span**2)


def _doppler_log_likelihood(
    u: Tensor, profile: ProfileFit, own: Candidates, dictionary: ExactDictionary
) -> Tensor:
    """`[frames, D, C]` of each Doppler class, from `[frames, D, M, U, N]` with the offset taken out."""
    M, (roots, rotation, by_frequency) = u.shape[2], dictionary.profile_modes(own.support, own.profile)
    filters = roots * wave(-profile.delay, centred(dictionary.n, u))[..., None]
    x = dictionary.split(u).movedim(4, 2).flatten(2, 4) @ filters.conj()
    x = x.unflatten(2, (dictionary.S, -1)) @ rotation.conj()
    over_time = dictionary.time_filters[own.symbol_set].to(x)
    energy = squared(torch.einsum("fdcub,fdsmur->fdcsmbr", over_time, x.unflatten(3, (M, -1)))).sum(4)
    static = dictionary.static_share * dictionary.own_symbols.sum(1, keepdim=True)
    by_time = (dictionary.time_eigenvalues / static[..., None])[own.symbol_set]
    # κ belongs to the static part. The other devices take far less of the rest.
    by_time = by_time * (profile.level * own.inflation)[..., None, None]
    snr = by_time[:, :, :, None, :, None] * by_frequency[:, :, None, :, None]
    return (energy * snr / (1 + snr) - M * snr.log1p()).sum((3, 4, 5))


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
