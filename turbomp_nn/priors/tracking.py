"""A prior for a device that has a carrier offset, a delay, a power and motion of its own:

    g[n, t, m] = √P · exp(j2π(f·t − τ·n)) · h[n, t, m],    h ~ CN(0, Profile(j) ⊗ Jakes(c) ⊗ I)

Here t and n count from the middle of the grid. The denoiser takes f and τ as they stand, picks the profile j
with the power P and then the Doppler class c, and applies their Wiener filter. Last it moves f and τ to where
the filtered channel is centred. It takes the place of the paper's Modules B and C.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.kernels.reference import squared
from turbomp_nn.kernels.tracking import chained
from turbomp_nn.priors.alignment import delay_left, offset_left
from turbomp_nn.priors.kinds import choose, least_energy, log_powers, usual, weigh_motions, weigh_profiles
from turbomp_nn.priors.population import Reading, adapted_weights, bell, locate
from turbomp_nn.priors.profiles import DOPPLER_SHARES, PROFILES
from turbomp_nn.priors.repertoire import LEVEL_STEP, Repertoire

# A mode this far below the noise is not worth its arithmetic.
_LEAST_SNR = 0.05
# A given channel gain says little about one device: 10 dB either way.
_GAIN_SPREAD = math.log(10)
# A device is followed this far beyond the ranges, as a share of their widths.
_MARGIN = 0.2
# The other devices' choices follow the noise too, which their divergence does not count. So the evidence
# takes the noise as higher, by this factor times `Look.passed_on`. Without it, false alarms have a floor.
_CAUTION = 0.4
# Fading blurs a moving device's own offset. Pooled with the others', it keeps this share of its variance.
_POOLED = 0.25
# `_refined` lowers a variance to no less than this share.
_LEAST_FACTOR = 0.05


class Track(NamedTuple):
    """What is known of the listed devices' parameters. Every tensor leads with `[frames, D]`.

    Attributes:
        support: Which of `Repertoire.supports` the device sends on.
        offset, delay: f in cycles per symbol, and τ in cycles per subcarrier.
        seen_offset, seen_delay, seen_power: f, τ and ln P from the device's own signal alone.
        profiles, motions: Posterior shares of the J profiles and the C Doppler classes.
        profile, motion: The ones that were chosen.
    """

    support: Tensor
    offset: Tensor
    delay: Tensor
    seen_offset: Reading
    seen_delay: Reading
    seen_power: Reading
    profiles: Tensor
    motions: Tensor
    profile: Tensor
    motion: Tensor

    @classmethod
    def start(cls, support: Tensor, offset: Tensor, delay: Tensor) -> "Track":
        """Devices that a scan has just found."""
        unknown, none = (
            Reading(torch.zeros_like(offset), torch.ones_like(offset)),
            torch.full_like(support, -1),
        )
        profiles, motions = (
            offset.new_zeros(*offset.shape, len(kind)) for kind in (PROFILES, DOPPLER_SHARES)
        )
        return cls(support, offset, delay, unknown, unknown, unknown, profiles, motions, none, none)


class Look(NamedTuple):
    """What Module A shows of the listed devices, with f and τ taken out.

    Time is in the Q polynomials `Repertoire.time`, and m counts the noise's axes over the antennas.

    Attributes:
        residual: `[frames, D, Q, M, N]` weight·(g − ĝ), plus noise of the variance weight·`noise`.
        known, modes: The last estimate ĝ: `[frames, D, Q, M, R]` coefficients of `[frames, D, R, N]` modes.
        weight: `[frames, N]` how well each subcarrier is seen; 1 on average.
        noise: `[frames, M]`, rising.
        passed_on: `[frames]` share of the residual that the last layer's denoisers passed on.
    """

    residual: Tensor
    known: Tensor
    modes: Tensor
    weight: Tensor
    noise: Tensor
    passed_on: Tensor


class Belief(NamedTuple):
    """The posterior given activity, in R frequency modes of the device's own.

    Attributes:
        noisy, known, mean, variance: `[frames, D, Q, M, R]` the coefficients in the noise of `Look.noise`,
            those of `Look.known`, and their posterior.
        modes, shapes: `[frames, D, R, N]`, and their squared magnitudes.
        weight: `[frames, D, N]`; a response has the coefficients (weight·g)·modesᴴ.
        steady: `[frames, D, M, N]` ĝ + residual of the first time polynomial, whitened.
        energy, unseen: `[frames, D]` per antenna and subcarrier: of the first time polynomial, and of all
            that lies outside these modes.
        evidence: `[frames, D]` log-likelihood ratio of activity.
    """

    noisy: Tensor
    known: Tensor
    mean: Tensor
    variance: Tensor
    modes: Tensor
    shapes: Tensor
    weight: Tensor
    steady: Tensor
    energy: Tensor
    unseen: Tensor
    evidence: Tensor


class TrackingPrior(nn.Module):
    """The denoiser. Most of its parameters say what to expect before a frame's own devices have been seen.

    Attributes:
        log_profile_count, log_motion_count: How many devices each kind is worth beforehand.
        log_strangers: Likewise for devices of any offset, of any delay and of any power.
        log_trust: How many samples the chosen kind is worth in `_refined`.
    """

    def __init__(self) -> None:
        super().__init__()

        def logarithms(value: float, *shape: int) -> nn.Parameter:
            return nn.Parameter(torch.full(shape, math.log(value)))

        self.log_profile_count = logarithms(0.13, len(PROFILES))
        self.log_motion_count = logarithms(0.25, len(DOPPLER_SHARES))
        self.log_strangers, self.log_trust = logarithms(2, 3), logarithms(3)

    def forward(
        self, look: Look, track: Track, prob: Tensor, kinds: Repertoire, gain: Tensor | None
    ) -> tuple[Belief, Track]:
        """The belief, and the track for the next layer.

        Args:
            prob: `[frames, D]` the devices' probabilities of activity so far.
            gain: `[frames]` mean power of an active device, if it is given.
        """
        v, per_device = look.noise[:, None, None, :, None], usual(look.noise)
        white = v.rsqrt()

        # The profile and the power, from the mean over the symbols.
        steady = (look.known[:, :, 0] @ look.modes + look.residual[:, :, 0]) * white[:, 0]
        profiles = adapted_weights(self.log_profile_count.exp(), track.profiles, prob)
        levels = self._level_weights(log_powers(look.noise, kinds), track, prob, gain)
        verdict = weigh_profiles(steady, look.noise, track.support, profiles, levels, kinds)
        profile, energy = choose(verdict.profiles, track.profile), verdict.log_power.value.exp() * kinds.T

        # The coefficients in that profile's modes.
        least = _LEAST_SNR * per_device / energy
        modes, shapes, variance = kinds.frequency_modes(track.support, profile, least, look.weight)
        weight, shape = look.weight[:, None] * kinds.supports[track.support], (*look.known.shape[:4], -1)
        into = modes.conj_physical().mT
        known = chained(look.known.flatten(2, 3), look.modes * weight[:, :, None], into).view(shape)
        noisy = known + (look.residual.flatten(2, 3) @ into).view(shape)
        energy = energy.maximum(least_energy(noisy[:, :, 0], variance, look.noise))
        strength, whitened = energy[..., None] * variance, noisy * white

        # The Doppler class, and the Wiener filter along its eigenvectors.
        motions = adapted_weights(self.log_motion_count.exp(), track.motions, prob)
        motions = weigh_motions(whitened, strength / per_device[..., None], motions, kinds)
        motion = choose(motions.softmax(2), track.motion)
        axes, shares = kinds.motion_axes[motion], kinds.motion_variance[motion]
        turned = (axes.mT.to(noisy) @ whitened.flatten(3)).view(shape)
        snr = self._refined(turned, (shares[..., None] * strength[:, :, None])[:, :, :, None] / v, v, prob)
        shrink = snr / (1 + snr)
        mean = (axes.to(noisy) @ (shrink * turned).flatten(3)).view(shape)
        spread = (axes.square() @ shrink.flatten(3)).view(shape)
        unseen = energy * shares.sum(2) * (1 - (variance * shapes.mean(3)).sum(2)).clamp_min(0)

        turn = offset_left(whitened, mean, motion, kinds)
        shift = delay_left(steady, mean[:, :, 0] @ modes, track.support, kinds)
        track, cost = self._moved(track, turn, shift, prob, kinds)
        underrated = _CAUTION * look.passed_on[:, None]
        fit = torch.linalg.vecdot(mean[:, :, 0].flatten(2), whitened[:, :, 0].flatten(2)).real
        evidence = verdict.evidence + motions.logsumexp(2) + cost - fit * underrated / (1 + underrated)

        belief = Belief(
            noisy, known, mean * v.sqrt(), spread * v, modes, shapes, weight, steady, energy, unseen, evidence
        )
        return belief, track._replace(
            seen_power=verdict.log_power,
            profiles=verdict.profiles,
            motions=motions.softmax(2),
            profile=profile,
            motion=motion,
        )

    def _level_weights(self, log_power: Tensor, track: Track, prob: Tensor, gain: Tensor | None) -> Tensor:
        """`[frames, D, levels]` for the levels whose ln P is `log_power`."""
        start = torch.zeros_like(log_power)
        if gain is not None:
            start = -((log_power - gain.log()[:, None, None]) / _GAIN_SPREAD).square().clamp_max(10) / 2
        start = self.log_strangers[2].exp() * start.softmax(2)
        return adapted_weights(start, bell(track.seen_power, log_power, LEVEL_STEP / 2), prob)

    def _refined(self, x: Tensor, snr: Tensor, noise: Tensor, prob: Tensor) -> Tensor:
        """The prior `snr` of the whitened `x` `[frames, D, Q, M, R]`, moved towards the energy that it shows.

        A real delay profile has peaks and gaps, so each mode of a device gets a factor. A frame's devices may
        favour the noisy axes, so each of those gets one too. A factor is one step of Fisher scoring from 1.
        """
        expected = 1 + snr
        shrink = snr / expected
        sums = [part.sum(2, keepdim=True) for part in (shrink * (squared(x) / expected - 1), shrink.square())]

        def step(score: Tensor, information: Tensor) -> Tensor:
            return (score / (information + self.log_trust.exp())).clamp_min(_LEAST_FACTOR - 1)

        # Half a step: a whole one follows the mode's noise, which the divergence does not count.
        by_mode = step(sums[0].sum(3, keepdim=True), 2 * sums[1].sum(3, keepdim=True))
        by_axis = step(
            *((prob[..., None, None, None] * part.sum(4, keepdim=True)).sum(1, keepdim=True) for part in sums)
        )
        # Axes of equal noise are arbitrary, and turn from one layer to the next.
        return snr * (1 + by_mode) * (1 + by_axis * (1 - noise[:, :, :, :1] / noise))

    def _moved(
        self, track: Track, turn: Reading, shift: Reading, prob: Tensor, kinds: Repertoire
    ) -> tuple[Track, Tensor]:
        """The track with f and τ updated, and what integrating them out adds to the evidence."""
        strangers, ranges = self.log_strangers.exp(), kinds.ranges
        seen_offset = Reading(track.offset + turn.value, turn.variance)
        seen_delay = Reading(track.delay + shift.value, shift.variance)
        variance = track.seen_offset.variance
        pooled = Reading(track.offset, variance.where(track.motion < 2, _POOLED * variance))
        offset, offset_cost = locate(seen_offset, pooled, prob, kinds.offset_span, strangers[0])
        delay, delay_cost = locate(seen_delay, track.seen_delay, prob, kinds.delay_span, strangers[1])
        # The likelihood was taken at the old f and τ, this far below its peak.
        below = sum((left.value.square() / (2 * left.variance)).clamp_max(2) for left in (turn, shift))
        most, margin = ranges.offset + _MARGIN * kinds.offset_span, _MARGIN * kinds.delay_span
        track = track._replace(
            offset=offset.clamp(-most, most),
            delay=delay.clamp(ranges.earliest - margin, ranges.latest + margin),
            seen_offset=seen_offset,
            seen_delay=seen_delay,
        )
        return track, offset_cost + delay_cost + below
