"""The layer of the adaptive receivers: Module A on the shortlist, the tracking prior, and Module D."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.kernels.reference import mean_power, probability, squared
from turbomp_nn.operators.listed import correlate, superpose
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.priors.repertoire import Repertoire
from turbomp_nn.priors.tracking import Look, Track, TrackingPrior
from turbomp_nn.unfolding.array import ArrayStep
from turbomp_nn.unfolding.interference import Noise, jamming, measure_noise
from turbomp_nn.unfolding.moments import with_activity
from turbomp_nn.unfolding.shortlist import ListState, damped

# When the denoisers pass nearly all of the residual on, this share of it still counts as noise.
_LEAST_NOISE_SHARE = 0.15


class Frame(NamedTuple):
    """`ListState.frame`, in units of the received power.

    Attributes:
        axes: `[frames, M, M]` the last layer's axes over the antennas, along which the channels are held.
        expected: `[frames, N, T]` the residual's power on each element, up to a factor.
        passed_on: `[frames]` the denoisers' summed divergence over the number of observations.
        rate: `[frames]` λ.
        floor: `[frames]` the least noise variance.
        gain: `[frames]` mean power of an active device, if it is given.
    """

    axes: Tensor
    expected: Tensor
    passed_on: Tensor
    rate: Tensor
    floor: Tensor
    gain: Tensor | None


class Listed(NamedTuple):
    """`ListState.listed`.

    Attributes:
        sent: `[frames, D, N, T]` the pilots, turned by the offset and the delay of `track`. They have mean
            power 1 on the subcarriers and symbols that the device uses.
        boost: `[frames, D]` factor by which that scaling raises the channels.
        known, modes: ĝ as in `Look`.
    """

    sent: Tensor
    boost: Tensor
    known: Tensor
    modes: Tensor
    track: Track


class Answer(NamedTuple):
    """`ListState.answer`: the posterior, and the parameters that it was found with.

    Attributes:
        mean: `[frames, D, Q, M, R]` like `Listed.known`, but with `offset` taken out.
        error: `[frames, D]` its mean squared error, summed over the symbols.
        noise: `[frames]` variance of what no listed device explains.
    """

    mean: Tensor
    error: Tensor
    offset: Tensor
    noise: Tensor


class TrackingLayer(nn.Module):
    """One iteration. Every depth applies this one module.

    Attributes:
        prior: The denoiser.
        array: If given, a step that improves the steady part of each channel from the array's geometry.
    """

    def __init__(self, array: ArrayStep | None = None) -> None:
        super().__init__()
        self.prior, self.array = TrackingPrior(), array

    def forward(
        self, state: ListState, kinds: Repertoire, used: Tensor, damping: Tensor | float
    ) -> ListState:
        """The next state. `used` `[N, T]` marks the elements that carry pilots."""
        frame, listed = state.frame, state.listed
        weight, weighted, noise = weigh_residual(state, used)
        weighted = weighted @ noise.axes.conj()[:, None]
        look = Look(
            correlate(listed.sent.transpose(1, 2), weighted, kinds.time).permute(0, 2, 3, 4, 1),
            torch.einsum("fam,fdqmr->fdqar", noise.axes.mH @ frame.axes, listed.known).contiguous(),
            listed.modes,
            weight.sum(2) / used.sum(1).clamp_min(1),
            noise.variance,
            frame.passed_on,
        )
        belief, track = self.prior(look, listed.track, state.prob, kinds, frame.gain)
        # A device whose profile and delay keep displacing each other ends up holding its delay.
        track = track._replace(delay=damped(listed.track.delay, track.delay, state.agility))
        prob = probability(belief.evidence + frame.rate.logit()[:, None]) * state.present
        moments = with_activity(belief, prob, noise.variance)
        if self.array is not None:
            moments = self.array(moments, belief, track.support, prob, noise, kinds)

        # The denoisers' Jacobian is taken as `leverage` on each element, shared out over the antennas.
        by_element = belief.shapes.mT @ (moments.divergence.mT @ kinds.time.square().T)
        leverage = (squared(listed.sent) * by_element).sum(1)
        mean_diagonal = moments.by_antenna.diagonal(dim1=1, dim2=2).real.mean(1)[:, None, None]
        echo = (weighted * leverage[..., None]) @ (
            noise.axes @ moments.by_antenna / (mean_diagonal + 1e-12)
        ).mT[:, None]
        passed_on = (leverage * weight).sum((1, 2)) / used.sum()
        noise_share = (1 - passed_on).clamp_min(_LEAST_NOISE_SHARE)

        news = echo, noise_share[:, None, None] + leverage, moments.mean
        olds = state.echo, frame.expected, belief.known * state.present[..., None, None, None]
        echo, expected, known = (damped(old, new, damping) for old, new in zip(olds, news, strict=True))
        moved = _realigned(listed._replace(known=known, modes=belief.modes), track, kinds)
        channels = (moved.modes.mT @ moved.known.flatten(2, 3).mT).unflatten(3, known.shape[2:4])
        heard = superpose(moved.sent.transpose(1, 2), channels.transpose(1, 2), kinds.time)
        residual = state.y - heard @ noise.axes.mT[:, None] + echo

        # Weighted, so that a jammer does not hide how the iteration is doing.
        scale = weight[..., None] * (used.numel() / used.sum()).sqrt()
        error = (moments.variance.sum(2) * belief.shapes.mean(3)).sum(2) + prob * belief.unseen
        return state._replace(
            residual=residual,
            echo=echo,
            power=mean_power(residual * scale),
            change=mean_power(((residual - state.residual) * scale).detach()),
            frame=frame._replace(axes=noise.axes, expected=expected, passed_on=passed_on.clamp_max(1)),
            prob=prob,
            listed=moved,
            answer=Answer(moments.mean, error, listed.track.offset, noise.variance.mean(1) * noise_share),
        )


def _realigned(listed: Listed, track: Track, kinds: Repertoire) -> Listed:
    """The same channels and pilots, with the offsets and delays of `track` in the place of the old ones."""
    spin = wave(track.offset - listed.track.offset, centred(kinds.T, listed.sent))
    ramp = wave(listed.track.delay - track.delay, centred(kinds.N, listed.sent))
    time = kinds.time.to(spin)
    known = (((time.T * spin.conj()[:, :, None]) @ time) @ listed.known.flatten(3)).view(listed.known.shape)
    sent = listed.sent * (ramp[..., None] * spin[:, :, None])
    return Listed(sent, listed.boost, known, listed.modes * ramp.conj()[:, :, None], track)


def weigh_residual(state: ListState, used: Tensor) -> tuple[Tensor, Tensor, Noise]:
    """The weights w, of mean 1 on the used elements; w·z; and the noise that it brings to every device."""
    expected, elements = state.frame.expected, int(used.sum())
    weight = used / (expected * jamming(state.residual, expected, used))
    weight = weight * (elements / weight.sum((1, 2), keepdim=True))
    weighted = state.residual * weight[..., None]
    return weight, weighted, measure_noise(weighted, elements, state.frame.floor)
