"""The `ArrayStep` of the spatial receiver, applied to the result of the exact linear step."""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.receivers.adaptive.array import ArrayStep, StaticPart
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.noise import Whitening
from turbomp_nn.receivers.adaptive.exact.state import Candidates, LayerOutput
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
    spread, weight = prior * strong * v / (prior + v), subcarriers.to(v)
    part = StaticPart(
        estimate @ modes.mH, spread, static @ modes.mH, modes, weight, static * v.rsqrt(), energy
    )
    part, prob = map_tensors(lambda x: x.to(dtype if x.is_complex() else dtype.to_real()), (part, own.active))
    residual = output.residual.permute(0, 3, 2, 1).to(dtype)
    more = step(
        part, prob, dictionary.delay_columns[own.support], noise.of(residual, dictionary.pilot_grid.T), s
    )

    change = (
        noise.axes[:, None] @ more.mean.to(modes) @ modes * ramp.conj() * variance.sqrt()[..., None, None]
    )
    constant = dictionary.kriging[own.doppler_class].sum(2)  # a static channel in the time modes
    error = output.error + (more.variance * squared(modes).mean(3)).sum(2) * variance
    return output._replace(
        coefficients=output.coefficients + constant[..., None, None] * change[:, :, None],
        error=error.maximum(output.error / change.shape[2]),
    )
