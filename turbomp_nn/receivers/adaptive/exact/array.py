"""The `ArrayStep` of the spatial receiver, applied to the result of the exact linear step."""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.receivers.adaptive.array import ArrayStep, StaticPart
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.state import LayerOutput
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.candidates import ShortlistState


def with_array(
    step: ArrayStep, state: ShortlistState, dictionary: ExactDictionary, s: AdaptiveSettings
) -> LayerOutput:
    """`state.output` with the static part of each active channel denoised beam by beam, in y's precision.

    The step sees each candidate's extrinsic message, scaled such that its noise is that of y.
    """
    own, output, noise, dtype = state.per_device, state.output, state.per_frame.noise, state.y.dtype
    subcarriers, symbols = dictionary.supports[own.support], dictionary.own_symbols[own.symbol_set]
    count, n = symbols.sum(2).to(own.delay), centred(dictionary.N, own.delay)
    variance = own.inflation * subcarriers.sum(2) / dictionary.elements
    ramp = wave(own.delay, n)[:, :, None]
    rotation = wave(-output.offset, dictionary.pilot_times) * symbols / count[..., None]
    matched = (own.pilots.conj() * (variance * count)[..., None, None])[:, :, None] * output.residual[:, None]

    def static_part(values: Tensor) -> Tensor:
        mean = torch.einsum("fma,fdmun,fdu->fdan", noise.axes.conj(), values, rotation)
        return mean * ramp * (subcarriers * variance.rsqrt()[..., None])[:, :, None]

    estimate = static_part(own.channel)
    static = estimate + static_part(matched * noise.weight[:, None, None, None])

    # The modes of each candidate's profile, as in `operators.modes.Modes`, and their Wiener filter.
    roots, mixing, eigenvalues = dictionary.profile_modes(own.support, own.profile)
    delay = own.delay.clamp(dictionary.earliest[own.profile], dictionary.latest[own.profile])
    energy = squared(estimate).sum(3).mean(2) / subcarriers.sum(2) + 1e-30
    prior, v = energy[..., None, None] * eigenvalues, noise.variance[:, None, :, None]
    strong = prior > s.least_mode_snr * v[:, :, :1]
    modes = (roots @ mixing[:, :, 0] * strong).mT * wave(own.delay - delay, n)[:, :, None]
    mean, noisy, spread = estimate @ modes.mH, static @ modes.mH, prior * strong * v / (prior + v)
    part = StaticPart(mean, spread, noisy, modes, subcarriers.to(v), static * v.rsqrt(), energy)
    part, prob = map_tensors(lambda x: x.to(dtype if x.is_complex() else dtype.to_real()), (part, own.active))
    columns = dictionary.delay_columns[own.support]
    more = step(part, prob, columns, noise.of(state.residual, dictionary.used), s)

    change = noise.axes[:, None] @ more.mean.to(modes) @ modes
    change = change * ramp.conj() * variance.sqrt()[..., None, None]
    constant = dictionary.kriging[own.doppler_class].sum(2)  # a static channel in the time modes
    error = output.error + (more.variance * squared(modes).mean(3)).sum(2) * variance
    return output._replace(
        coefficients=output.coefficients + constant[..., None, None] * change[:, :, None],
        error=error.maximum(output.error / change.shape[2]),
    )
