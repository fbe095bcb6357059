"""The `ArrayStep` of the spatial receiver, applied to the result of the exact linear step."""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.receivers.adaptive.array import ArrayStep
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.noise import Whitening
from turbomp_nn.receivers.adaptive.exact.state import Candidates, LayerOutput
from turbomp_nn.receivers.adaptive.moments import Moments
from turbomp_nn.receivers.adaptive.noise import Noise
from turbomp_nn.receivers.adaptive.prior import ChannelPosterior
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


def with_array(
    step: ArrayStep,
    own: Candidates,
    output: LayerOutput,
    noise: Whitening,
    dictionary: ExactDictionary,
    s: AdaptiveSettings,
    dtype: torch.dtype,
) -> LayerOutput:
    """`output` with the static part of each active channel denoised beam by beam, in the complex `dtype`.

    The step sees each candidate's extrinsic message, scaled such that its noise is that of y.
    """
    subcarriers, symbols = dictionary.subcarriers[own.subcarrier_set], dictionary.own_symbols[own.symbol_set]
    count = symbols.sum(2).to(output.offset)
    variance = own.inflation * subcarriers.sum(2) / dictionary.elements
    ramp = wave(own.delay, centred(dictionary.N, count))[:, :, None]
    rotation = wave(-output.offset, dictionary.pilot_times) * symbols / count[..., None]
    matched = (own.pilots.conj() * (variance * count)[..., None, None])[:, :, None] * output.residual[:, None]

    def static_part(values: Tensor) -> Tensor:
        mean = torch.einsum("fma,fdmun,fdu->fdan", noise.axes.conj(), values, rotation)
        return mean * ramp * (subcarriers * variance.rsqrt()[..., None])[:, :, None]

    estimate = static_part(own.channel)
    static = estimate + static_part(matched * noise.weight[:, None, None, None])

    # The modes of each candidate's profile, as in `operators.modes.Modes`, and their Wiener filter.
    R = max(dictionary.ranks[j] for j in own.profile.unique().tolist())
    place = dictionary.segments[own.subcarrier_set][..., 0], own.profile
    delay = own.delay.clamp(dictionary.earliest[own.profile], dictionary.latest[own.profile])
    modes = (dictionary.roots[..., :R][own.profile] @ dictionary.rotation[..., :R, :R][place]).mT
    energy = squared(estimate).sum(3).mean(2) / subcarriers.sum(2) + 1e-30
    prior = energy[..., None] * dictionary.eigenvalues[..., :R][place]
    v = noise.variance[:, None, :, None]
    strong = prior > s.least_mode_snr * v[:, :, 0]
    modes = modes * wave(own.delay - delay, centred(dictionary.N, count))[:, :, None] * strong[..., None]
    shrink = (prior * strong)[:, :, None] / (prior[:, :, None] + v) * own.active[..., None, None]
    mean, noisy, spread = (x[:, :, None] for x in (estimate @ modes.mH, static @ modes.mH, shrink * v))
    mean = mean * own.active[..., None, None, None]

    moments = Moments(
        mean, spread.mean(3), shrink.mean(2)[:, :, None], shrink.sum((1, 3)).diag_embed().to(mean)
    )
    nothing = torch.zeros_like(energy)
    posterior = ChannelPosterior(
        mean=mean,
        variance=spread,
        llr=output.log_odds,
        modes=modes,
        squared_modes=squared(modes),
        noisy=noisy,
        previous=mean,
        weight=subcarriers.to(energy),
        static=static * v.rsqrt(),
        energy=energy,
        outside_energy=nothing,
    )
    covariance = (noise.axes * noise.variance[:, None]) @ noise.axes.mH
    seen = Noise(noise.weight, output.residual, covariance, noise.axes, noise.variance)
    moments, posterior, prob, seen = map_tensors(
        lambda x: x.to(dtype if x.is_complex() else dtype.to_real()), (moments, posterior, own.active, seen)
    )
    better = step(moments, posterior, own.subcarrier_set, prob, seen, dictionary, s)

    change = noise.axes[:, None] @ (better.mean - moments.mean)[:, :, 0].to(modes) @ modes
    change = change * ramp.conj() * variance.sqrt()[..., None, None]
    constant = dictionary.kriging[own.doppler_class].sum(2)  # a static channel in the time modes
    saved = ((moments.variance - better.variance)[:, :, 0] * squared(modes).mean(3)).sum(2) * variance
    return output._replace(
        coefficients=output.coefficients + constant[..., None, None] * change[:, :, None],
        error=(output.error - saved).maximum(output.error / change.shape[2]),
    )
