"""Which kind of channel a device has: Bayes' rule over delay profiles, power levels and Doppler classes.

The M axes over the antennas have independent noise of the variances `noise`, `[frames, M]`, rising. The
likelihoods are taken on the whitened signal, as if every axis had the same SNR.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from turbomp_nn.kernels.layout import LEAST_EXPONENT
from turbomp_nn.kernels.reference import summed_squares
from turbomp_nn.kernels.tracking import scatter_by_mode
from turbomp_nn.priors.population import Reading
from turbomp_nn.priors.repertoire import Repertoire

# A device counts as active only if it could be told from noise: by this many nats, on average.
_DETECTABLE = 8.0
# The kind that a device had is favoured by this factor, or two that fit alike would take turns for ever.
_LOYALTY = 3.0
# While a profile is chosen, the noisy axes count for more: together for at most this share of all axes.
_MOST_EMPHASIS = 0.5


class Verdict(NamedTuple):
    """`[frames, D]` log-likelihood ratio of activity, `[frames, D, J]` shares of the profiles, and ln P."""

    evidence: Tensor
    profiles: Tensor
    log_power: Reading


def usual(noise: Tensor) -> Tensor:
    """`[frames, 1]` the noise variance that turns a whitened SNR into a power."""
    return noise.reciprocal().mean(1, keepdim=True).reciprocal()


def log_powers(noise: Tensor, kinds: Repertoire) -> Tensor:
    """`[frames, 1, levels]` ln P of each level."""
    return (kinds.levels * usual(noise) / (kinds.T * kinds.N)).log()[:, None]


def emphasis(noise: Tensor) -> Tensor:
    """`[frames, M]` factors from 1 up that undo part of the whitening.

    An axis may be noisy because of what is left of the devices themselves. Whitening then hides just the part
    of them that their filters miss, and the axis would stay noisy for good.
    """
    most, more = _MOST_EMPHASIS * noise.shape[1], noise / noise[:, :1] - 1
    more = more / (1 + more / most)
    return 1 + more / (more.sum(1, keepdim=True) / most).clamp_min(1)


def weigh_profiles(
    steady: Tensor, noise: Tensor, support: Tensor, profiles: Tensor, levels: Tensor, kinds: Repertoire
) -> Verdict:
    """From whitened responses `[frames, D, M, N]`, and the profiles' and levels' weights for each device."""
    energies, log_power = kinds.mode_energies(steady, support), log_powers(noise, kinds)
    every, profiles = torch.ones_like(noise), profiles.log()
    levels = (levels.log() + _detectable(noise.shape[1], kinds)).log_softmax(2)

    def verdict(weight: Tensor, counted: Tensor, levels: Tensor) -> Verdict:
        energy = (weight[:, None, None] @ energies)[:, :, 0]
        evidence, by_profile, by_level = kinds.posterior(energy, counted.sum(1), support, profiles, levels)
        mean = (by_level * log_power).sum(2)
        variance = (by_level * (log_power - mean[..., None]).square()).sum(2)
        return Verdict(evidence, by_profile, Reading(mean, variance))

    plain = verdict(every, every, levels)
    if not (noise[:, -1] > noise[:, 0]).any():
        return plain
    # Or the device lies along the noisy axes alone, where beside M independent ones it would not show.
    along = 1 - noise[:, :1] / noise
    any_level = _detectable(along.sum(1)[:, None, None], kinds) - math.log(len(kinds.levels))
    directed = verdict(along, along, any_level.expand_as(levels)).evidence + (along[:, -1:] + 1e-30).log()
    return verdict(emphasis(noise), every, levels)._replace(evidence=plain.evidence.logaddexp(directed))


def weigh_motions(x: Tensor, snr: Tensor, weights: Tensor, kinds: Repertoire) -> Tensor:
    """`[frames, D, C]` log of weight times likelihood of each Doppler class, over a steady one's likelihood.

    Args:
        x: `[frames, D, Q, M, R]` whitened coefficients.
        snr: `[frames, D, R]` of the first time polynomial.
    """
    # |aᵀx|² = Σ a_p·a_q·Re(x_p·x_q*), so one set of products serves every class.
    scatter, axes = scatter_by_mode(x.flatten(0, 1)).view(*x.shape[:2], -1, x.shape[4]), kinds.motion_axes
    products = (axes[:, :, None] * axes[:, None]).flatten(1, 2).mT.flatten(0, 1)
    energy = (products @ scatter).unflatten(2, kinds.motion_variance.shape)
    ratio = kinds.motion_variance[..., None] * snr[:, :, None, None]
    likelihood = (energy * ratio / (1 + ratio) - x.shape[3] * ratio.log1p()).sum((3, 4))
    terms = likelihood - likelihood[..., :1] + weights.log()
    return terms.maximum(terms.detach().amax(2, keepdim=True) + LEAST_EXPONENT)


def choose(shares: Tensor, last: Tensor) -> Tensor:
    """`[frames, D]` the likeliest kind, given the `last` choice."""
    stays = torch.arange(shares.shape[2], device=last.device) == last[..., None]
    return shares.where(~stays, _LOYALTY * shares).argmax(2)


def least_energy(x: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """`[frames, D]` factor on the modes' `variance` that the unwhitened `x` `[frames, D, M, R]` surely has.

    Whitening underrates a device that lies along the noisy axes.
    """
    excess = ((summed_squares(x, 2) - noise.sum(1)[:, None, None]) * variance).sum(2)
    weight = variance.square().sum(2) + 1e-12
    return (excess - 2 * (noise.square().sum(1, keepdim=True) * weight).sqrt()) / (x.shape[2] * weight)


def _detectable(antennas: Tensor | int, kinds: Repertoire) -> Tensor:
    """A log-weight that rules out the levels at which a device could not be told from noise."""
    return logsigmoid(antennas * (kinds.levels - kinds.levels.log1p()) - _DETECTABLE)
