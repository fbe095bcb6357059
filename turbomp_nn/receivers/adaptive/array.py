"""The step that uses the array: a second denoiser sees the static part of each channel beam by beam."""

from functools import lru_cache

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.link.antennas import Panel, panel_of
from turbomp_nn.operators.beams import beam_matrix
from turbomp_nn.priors.adapter import call_denoiser
from turbomp_nn.receivers.adaptive.dictionary import CovarianceDictionary
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.moments import Moments
from turbomp_nn.receivers.adaptive.noise import Noise
from turbomp_nn.receivers.adaptive.prior import ChannelPosterior
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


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
        self,
        moments: Moments,
        posterior: ChannelPosterior,
        support: Tensor,
        prob: Tensor,
        noise: Noise,
        dictionary: CovarianceDictionary | ExactDictionary,
        s: AdaptiveSettings,
    ) -> Moments:
        """The `moments` that follow from `posterior`, with their first time polynomial improved."""
        count = max(1, int((prob > s.least_array_prob).sum(1).max()))
        rows = torch.arange(len(prob), device=prob.device)[:, None], prob.topk(count).indices
        prob = prob[rows] * (prob[rows] > s.least_array_prob)
        # From here on: the devices that may be active, and the first time polynomial.
        mean, variance, old_divergence, observed, observed_variance = (
            x[:, :, 0][rows]
            for x in (moments.mean, moments.variance, moments.divergence, posterior.noisy, posterior.variance)
        )
        static, energy, weight, modes, support = (
            x[rows] for x in (posterior.static, posterior.energy, posterior.weight, posterior.modes, support)
        )
        M, p = noise.variance.shape[1], prob[..., None, None]
        beams = _beams(panel_of(self.panel, M), static.device, static.dtype)
        beam_noise = (
            ((beams @ noise.covariance) * beams.conj()).sum(2).real.maximum(noise.variance[:, :1] / 2)
        )
        beam_noise, to_beams = beam_noise[:, None, :, None], beams @ noise.axes
        from_beams = to_beams.mH * (M / len(beams))
        columns = dictionary.delay_columns[support].to(static)

        unit = (energy * dictionary.N)[..., None, None]
        noisy = (to_beams * noise.variance.sqrt()[:, None])[:, None] @ (static @ columns.mH)
        denoised = call_denoiser(self.prior, noisy * unit.rsqrt(), beam_noise / unit)
        spread = p * unit * (denoised.variance + (1 - p) * squared(denoised.estimate))
        divergence = spread / beam_noise

        # The change to the estimate, mapped from the delay columns to the device's own modes.
        into, out_of = (columns * weight[:, :, None]) @ modes.mH, modes @ columns.mH
        change = (
            (from_beams[:, None] @ denoised.estimate * (p * unit.sqrt()) - mean @ out_of) @ into * (p > 0)
        )
        covered = (out_of * into.mT).sum(3).real.clamp(0, 1) * (p[..., 0] > 0)
        # The columns' errors are correlated and lie within those modes. So their sum is divided among them.
        by_mode = (spread.mean(2, keepdim=True) @ squared(into))[:, :, 0] + 1e-30
        by_mode = by_mode / by_mode.sum(2, keepdim=True)
        more_variance, more_divergence = (
            by_mode * new.sum(3).mean(2, keepdim=True) - covered * old
            for new, old in ((spread, variance), (divergence, old_divergence))
        )
        by_axis = (covered[:, :, None] * p * observed_variance).sum((1, 3)) / noise.variance
        more_by_antenna = (from_beams * divergence.sum((1, 3))[:, None]) @ to_beams - by_axis.diag_embed()

        misfit = observed - mean
        gain = (misfit.conj() * change).real.sum((1, 2, 3)) - M * more_variance.sum((1, 2))
        share = (gain / (squared(change).sum((1, 2, 3)) + 1e-20)).clamp(0, 1)[:, None, None]
        return Moments(
            _added_to_first(moments.mean, rows, share[..., None] * change),
            _added_to_first(moments.variance, rows, share * more_variance),
            _added_to_first(moments.divergence, rows, share * more_divergence),
            moments.by_antenna + share * more_by_antenna,
        )


@lru_cache(maxsize=16)
def _beams(panel: Panel, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # a later call may need it in a graph
        return beam_matrix(panel, torch.zeros((), device=device, dtype=dtype))


def _added_to_first(values: Tensor, rows: tuple[Tensor, Tensor], more: Tensor) -> Tensor:
    return values.index_put((*rows, torch.zeros_like(rows[1])), values[:, :, 0][rows] + more)
