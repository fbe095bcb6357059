"""One layer of the adaptive receiver: AMP on the candidates. For candidate d with the pilots p_d,

    u_d = ĝ_d + p_d*·w·z                    the pseudo-observation (the paper's Module A)
    μ_d, Φ_d, llr_d = denoiser(u_d)         the posterior if it is active (Modules B and C)
    π_d = sigmoid(llr_d + logit λ)          its probability of activity (Module D)
    ĝ_d = π_d·μ_d
    z = y − Σ_d p_d·ĝ_d + b·w·z             the next residual

Here w is the precision of each resource element. The last term is the Onsager term, in which b is the
diagonal of the Jacobian of Σ_d p_d·ĝ_d with respect to w·z. Powers are in units of the received power.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import mean_power, probability, squared
from turbomp_nn.operators.candidates import correlate, superpose
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.receivers.adaptive.array import ArrayStep, Moments
from turbomp_nn.receivers.adaptive.dictionary import AmpDictionary
from turbomp_nn.receivers.adaptive.noise import Noise
from turbomp_nn.receivers.adaptive.prior import ChannelPosterior, PseudoObservation
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.amp_state import AmpState
from turbomp_nn.unfolding.loop import damped


class PerFrame(NamedTuple):
    """`AmpState.per_frame`.

    Attributes:
        axes: `[frames, M, M]` the previous layer's axes of the noise. The estimates are held along them.
        expected: `[frames, N, T]` the residual's power on each resource element, up to a factor.
        mean_divergence: `[frames]` the denoisers' summed divergence over the number of observations.
        rate: `[frames]` λ.
        noise_floor: `[frames]` the noise variance that the caller gave, or 0.
        gain: `[frames]` mean power of an active device, if the caller gave it.
    """

    axes: Tensor
    expected: Tensor
    mean_divergence: Tensor
    rate: Tensor
    noise_floor: Tensor
    gain: Tensor | None


class PerDevice(NamedTuple):
    """`AmpState.per_device`.

    Attributes:
        pilots: `[frames, D, N, T]`, multiplied by exp(j2π(f·t − τ·n)). They are scaled to mean power 1 on the
            subcarriers and symbols that the device uses.
        scale: `[frames, D]` factor by which that scaling raises the channels.
        mean, modes: The estimate ĝ = mean·modes, `[frames, D, B, M, R]` and `[frames, D, R, N]`.
        state: The denoiser's state, such as a `DeviceState`.
    """

    pilots: Tensor
    scale: Tensor
    mean: Tensor
    modes: Tensor
    state: Any


class Output(NamedTuple):
    """`AmpState.output`.

    Attributes:
        mean: `[frames, D, B, M, R]` like `PerDevice.mean`, but undamped and with `offset` taken out.
        error: `[frames, D]` its mean squared error, summed over the symbols.
        noise: `[frames]` variance of what no candidate explains.
        weight: `[frames, N, T, 1]` w, scaled so that the mean of |w·z|² is `AmpState.power`.
    """

    mean: Tensor
    offset: Tensor
    error: Tensor
    noise: Tensor
    weight: Tensor


class AdaptiveLayer(nn.Module):
    """Every depth applies this one module.

    Attributes:
        prior: The denoiser, such as a `ChannelPrior`.
        noise_estimator: Such as a `NoiseEstimator`.
        array: If it is set, a second denoiser that uses the directions at the array.
    """

    def __init__(self, prior: nn.Module, noise_estimator: nn.Module) -> None:
        super().__init__()
        self.prior, self.noise_estimator = prior, noise_estimator
        self.array: ArrayStep | None = None

    def noise(self, state: AmpState, used: Tensor, s: AdaptiveSettings) -> Noise:
        """The noise in the residual. `used`, `[N, T]`, marks the resource elements that carry pilots."""
        frame = state.per_frame
        return self.noise_estimator(state.residual, frame.expected, used, frame.noise_floor, s)

    def forward(
        self,
        state: AmpState,
        dictionary: AmpDictionary,
        s: AdaptiveSettings,
        damping: Tensor | float,
        stalled: Tensor,
    ) -> AmpState:
        """The next state.

        Where `stalled`, `[frames]` bool, is true, the surely active devices keep their delays.
        """
        frame, own, used, time = state.per_frame, state.per_device, dictionary.used, dictionary.time

        # The pseudo-observations, along the axes of the noise.
        noise = self.noise(state, used, s)
        weighted = noise.weighted @ noise.axes.conj()[:, None]
        matched = correlate(own.pilots.transpose(1, 2), weighted, time)
        u = PseudoObservation(
            correction=matched.permute(0, 2, 3, 4, 1),
            previous=torch.einsum("fam,fdbmr->fdbar", noise.axes.mH @ frame.axes, own.mean).contiguous(),
            modes=own.modes,
            weight=noise.weight.sum(2) / used.sum(1).clamp_min(1),
            noise=noise.variance,
            mean_divergence=frame.mean_divergence,
        )

        # The denoiser, and the probabilities of activity.
        posterior, new_state = self.prior(u, own.state, state.prob, frame.gain, dictionary, s)
        # On a wide band, a device's delay and its profile could otherwise alternate for ever.
        held = stalled[:, None] & (state.prob > s.sure_prob)
        new_state = new_state._replace(delay=own.state.delay.where(held, new_state.delay))
        llr = posterior.llr + frame.rate.logit()[:, None]
        prob = probability(llr) * state.present
        moments = _with_activity(posterior, prob, noise.variance)
        if self.array is not None:
            columns = dictionary.delay_columns[new_state.support]
            moments = _with_static_part(moments, self.array(_static_part(posterior), prob, columns, noise, s))

        # The Onsager term. The residual's power is the noise plus b, in units of the noise that u has.
        diagonal, onsager = _onsager(weighted, own.pilots, posterior.squared_modes, moments, noise.axes, time)
        mean_divergence = (diagonal * noise.weight).sum((1, 2)) / dictionary.elements
        noise_share = (1 - mean_divergence).clamp_min(s.least_noise_share)
        expected = damped(frame.expected, noise_share[:, None, None] + diagonal, damping)

        # The next residual.
        mean = damped(posterior.previous * state.present[..., None, None, None], moments.mean, damping)
        new = _realigned(own._replace(mean=mean, modes=posterior.modes), new_state, dictionary)
        channels = (new.modes.mT @ new.mean.flatten(2, 3).mT).unflatten(3, mean.shape[2:4])
        reconstruction = superpose(new.pilots.transpose(1, 2), channels.transpose(1, 2), time)
        signal = reconstruction @ noise.axes.mT[:, None]
        state = state.updated(signal, onsager, damping, prob=prob, llr=llr, per_device=new)

        # Its power is weighted, so that a jammer does not hide the progress of the iteration.
        weight = noise.weight[..., None] * (used.numel() / dictionary.elements) ** 0.5
        mean_divergence = mean_divergence.clamp_max(1)
        frame = frame._replace(axes=noise.axes, expected=expected, mean_divergence=mean_divergence)
        error = (moments.variance.sum(2) * posterior.squared_modes.mean(3)).sum(2)
        error = error + prob * posterior.outside_energy
        output = Output(moments.mean, own.state.offset, error, noise.variance.mean(1) * noise_share, weight)
        return state._replace(power=mean_power(state.residual * weight), per_frame=frame, output=output)


def _with_activity(posterior: ChannelPosterior, prob: Tensor, noise: Tensor) -> Moments:
    """The mean π·μ and the variance π·Φ + π(1−π)·|μ|². The divergence is that variance over the `noise`."""
    p = prob[..., None, None, None]
    variance = p * torch.addcmul(posterior.variance, 1 - p, squared(posterior.mean))
    divergence = variance / noise[:, None, None, :, None]
    by_antenna = divergence.sum((1, 2)).sum(2).diag_embed().to(posterior.mean)
    return Moments(p * posterior.mean, variance.mean(3), divergence.mean(3), by_antenna)


def _static_part(posterior: ChannelPosterior) -> tuple[Tensor, ...]:
    """What `ArrayStep` reads of the posterior."""
    first = (x[:, :, 0] for x in (posterior.mean, posterior.variance, posterior.noisy))
    return *first, posterior.modes, posterior.weight, posterior.static, posterior.energy


def _with_static_part(moments: Moments, more: Moments) -> Moments:
    """`moments` with `more` added to their first time polynomial."""
    first = torch.zeros(1, dtype=torch.long, device=more.mean.device)
    parts = (x.index_add(2, first, part[:, :, None]) for x, part in zip(moments[:3], more[:3], strict=True))
    return Moments._make([*parts, moments.by_antenna + more.by_antenna])


def _onsager(
    weighted: Tensor, pilots: Tensor, squared_modes: Tensor, moments: Moments, axes: Tensor, time: Tensor
) -> tuple[Tensor, Tensor]:
    """The Jacobian diagonal b, `[frames, N, T]`, and the Onsager term, `[frames, N, T, M]`.

    b[n, t] = Σ_d |p_d[n, t]|²·Σ_{i,r} divergence[d, i, r]·time[t, i]²·|modes[d, r, n]|². The Jacobian is
    taken as b times one matrix over the antennas.
    """
    by_element = squared_modes.mT @ (moments.divergence.mT @ time.square().T)
    diagonal = (squared(pilots) * by_element).sum(1)
    mean_over_antennas = moments.by_antenna.diagonal(dim1=1, dim2=2).real.mean(1)[:, None, None]
    by_antenna = axes @ moments.by_antenna / (mean_over_antennas + 1e-12)
    return diagonal, (weighted * diagonal[..., None]) @ by_antenna.mT[:, None]


def _realigned(own: PerDevice, state: Any, dictionary: AmpDictionary) -> PerDevice:
    """The same products of pilots and channels, with the offsets and delays of `state` in the pilots."""
    over_time = wave(state.offset - own.state.offset, dictionary.times)
    over_frequency = wave(own.state.delay - state.delay, centred(dictionary.N, own.pilots))
    time = dictionary.time.to(over_time)
    mean = (((time.T * over_time.conj()[:, :, None]) @ time) @ own.mean.flatten(3)).view(own.mean.shape)
    pilots = own.pilots * (over_frequency[..., None] * over_time[:, :, None])
    return PerDevice(pilots, own.scale, mean, own.modes * over_frequency.conj()[:, :, None], state)
