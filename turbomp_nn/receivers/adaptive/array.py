"""The step that uses the array: a second denoiser sees the static part of each channel beam by beam."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.link.antennas import Panel, panel_of
from turbomp_nn.operators.modes import beam_matrix, centred, wave
from turbomp_nn.priors.adapter import call_denoiser
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.layer import LayerOutput
from turbomp_nn.receivers.adaptive.noise import Noise
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.candidates import ShortlistState, select


class Moments(NamedTuple):
    """Of devices that may be silent, in their own modes and along the axes of the noise.

    Attributes:
        mean: `[frames, D, B, M, R]` complex. The moments of a static part have no axis B.
        variance, divergence: `[frames, D, B, R]`, averaged over the antennas.
        by_antenna: `[frames, M, M]` the mean's Jacobian over the antennas, summed over the other axes.
    """

    mean: Tensor
    variance: Tensor
    divergence: Tensor
    by_antenna: Tensor


class ArrayStep(nn.Module):
    """Moves the estimate of `ChannelPrior` towards that of `prior`, as far as this lowers the error.

    Stein's unbiased estimate of a denoiser's error, |noisy − mean|² + 2·variance less a constant, needs no
    model of the channels. The share α in [0, 1] that minimises it over a frame's devices is near 0 where the
    antennas are independent or uncalibrated, or the channels are unlike those that `prior` was trained on.

    Args:
        prior: A module as in `priors.adapter`. It is passed beams in the place of antennas, each with its own
            noise variance, and the `delay_columns`. Its activity LLR is not used.
        panel: The array, or None for a uniform linear array.
    """

    def __init__(self, prior: nn.Module, panel: Panel | None) -> None:
        super().__init__()
        self.prior, self.panel = prior, panel

    def forward(
        self, part: tuple[Tensor, ...], prob: Tensor, columns: Tensor, noise: Noise, s: AdaptiveSettings
    ) -> Moments:
        """What to add to the moments of the static part of the channels.

        Args:
            part: `mean`, `variance` and `noisy` of a `ChannelPosterior` for the first time polynomial, and
                its `modes`, `weight`, `static` and `energy`.
            columns: The candidates' `delay_columns`.
        """
        count = max(1, int((prob > s.least_array_prob).sum(1).max()))
        D, places = prob.shape[1], prob.topk(count).indices
        # From here on: the devices that may be active.
        part, prob, columns = select((part, prob, columns.to(part[0])), places)
        mean, variance, observed, modes, weight, static, energy = part
        M, v = noise.variance.shape[1], noise.variance[:, None, :, None]
        p = (prob * (prob > s.least_array_prob))[..., None, None]
        mean, old_spread = p * mean, p * (variance + (1 - p) * squared(mean))

        beams = beam_matrix(panel_of(self.panel, M), static)
        beam_noise = ((beams @ noise.covariance) * beams.conj()).sum(2).real
        beam_noise = beam_noise.maximum(noise.variance[:, :1] / 2)[:, None, :, None]
        to_beams = beams @ noise.axes
        from_beams, unit = to_beams.mH * (M / len(beams)), (energy * static.shape[3])[..., None, None]
        noisy = (to_beams * noise.variance.sqrt()[:, None])[:, None] @ (static @ columns.mH)
        denoised = call_denoiser(self.prior, noisy * unit.rsqrt(), beam_noise / unit)
        spread = p * unit * (denoised.variance + (1 - p) * squared(denoised.estimate))
        divergence = spread / beam_noise

        # The change to the estimate, mapped from the delay columns to the device's own modes.
        into, out_of = (columns * weight[:, :, None]) @ modes.mH, modes @ columns.mH
        change = (from_beams[:, None] @ denoised.estimate * (p * unit.sqrt()) - mean @ out_of) @ into
        covered = (out_of * into.mT).sum(3).real.clamp(0, 1) * (p[..., 0] > 0)
        # The columns' errors are correlated and lie within those modes. So their sum is divided among them.
        by_mode = (spread.mean(2, keepdim=True) @ squared(into))[:, :, 0] + 1e-30
        by_mode = by_mode / by_mode.sum(2, keepdim=True)
        more_variance, more_divergence = (
            by_mode * new.sum(3).mean(2, keepdim=True) - covered * old.mean(2)
            for new, old in ((spread, old_spread), (divergence, old_spread / v))
        )
        by_axis = (covered[:, :, None] * p * variance).sum((1, 3)) / noise.variance
        more_by_antenna = (from_beams * divergence.sum((1, 3))[:, None]) @ to_beams - by_axis.diag_embed()

        gain = ((observed - mean).conj() * change).real.sum((1, 2, 3)) - M * more_variance.sum((1, 2))
        share = (gain / (squared(change).sum((1, 2, 3)) + 1e-20)).clamp(0, 1)[:, None, None]
        rows = torch.arange(len(prob), device=prob.device)[:, None], places
        more = share[..., None] * change, share * more_variance, share * more_divergence
        mean, variance, divergence = (x.new_zeros(len(x), D, *x.shape[2:]).index_put(rows, x) for x in more)
        return Moments(mean, variance, divergence, share * more_by_antenna)


def after_exact_step(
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
    part = mean, spread, noisy, modes, subcarriers.to(v), static * v.rsqrt(), energy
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
