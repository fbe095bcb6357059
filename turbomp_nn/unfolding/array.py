"""The step that uses the array: a second denoiser sees the steady part of each channel beam by beam."""

import torch
from torch import Tensor, nn

from turbomp_nn.kernels.reference import squared
from turbomp_nn.link.antennas import Panel, panel_of
from turbomp_nn.operators.beams import beam_matrix, delay_columns
from turbomp_nn.priors.adapter import call_denoiser
from turbomp_nn.priors.repertoire import Repertoire
from turbomp_nn.priors.tracking import Belief
from turbomp_nn.unfolding.interference import Noise
from turbomp_nn.unfolding.moments import Moments


class ArrayStep(nn.Module):
    """Moves the estimate from the tracking prior's towards `prior`'s, as far as the frame bears that out.

    Stein's unbiased estimate of a denoiser's error, |noisy − mean|² + 2·variance less a constant, needs no
    model of the channels. The share α in [0, 1] that minimises it over a frame's devices is near 0 where the
    antennas are independent or uncalibrated, or the channels are unlike those that `prior` was trained on.

    Args:
        prior: A module as in `priors.adapter`. It is passed beams in the place of antennas, each with its own
            noise variance, and the `delay_columns`. Activity is left to the tracking prior's evidence.
        panel: The array, or None for a line.
    """

    def __init__(self, prior: nn.Module, panel: Panel | None) -> None:
        super().__init__()
        self.prior, self.panel = prior, panel

    def forward(
        self, moments: Moments, belief: Belief, support: Tensor, prob: Tensor, noise: Noise, kinds: Repertoire
    ) -> Moments:
        """The `moments` that follow from `belief`, with their first time polynomial improved."""
        M, like, p = noise.variance.shape[1], belief.steady, prob[..., None, None]
        beams = beam_matrix(panel_of(self.panel, M), like)
        beam_noise = (
            ((beams @ noise.covariance) * beams.conj()).sum(2).real.maximum(noise.variance[:, :1] / 2)
        )
        beam_noise, to_beams = beam_noise[:, None, :, None], beams @ noise.axes
        from_beams = to_beams.mH * (M / len(beams))
        supports, support = support.unique(return_inverse=True)
        columns = torch.stack([delay_columns(used, like) for used in kinds.supports[supports]])[support]

        unit = (belief.energy * kinds.N)[..., None, None]
        noisy = (to_beams * noise.variance.sqrt()[:, None])[:, None] @ (belief.steady @ columns.mH)
        answer = call_denoiser(self.prior, noisy * unit.rsqrt(), beam_noise / unit)
        spread = p * unit * (answer.variance + (1 - p) * squared(answer.estimate))
        divergence = spread / beam_noise

        # What it changes within the columns, carried over to the device's own modes.
        into, out_of = (columns * belief.weight[:, :, None]) @ belief.modes.mH, belief.modes @ columns.mH
        mean = moments.mean[:, :, 0]
        change = (from_beams[:, None] @ answer.estimate * (p * unit.sqrt()) - mean @ out_of) @ into
        covered = (out_of * into.mT).sum(3).real.clamp(0, 1)
        # The columns' errors are correlated and lie within those modes, so their whole sum is shared out.
        by_mode = (spread.mean(2, keepdim=True) @ squared(into))[:, :, 0] + 1e-30
        by_mode = by_mode / by_mode.sum(2, keepdim=True)
        more_variance, more_divergence = (
            by_mode * new.sum(3).mean(2, keepdim=True) - covered * old[:, :, 0]
            for new, old in ((spread, moments.variance), (divergence, moments.divergence))
        )
        by_axis = (covered[:, :, None] * p * belief.variance[:, :, 0]).sum((1, 3)) / noise.variance
        more_by_antenna = (from_beams * divergence.sum((1, 3))[:, None]) @ to_beams - by_axis.diag_embed()

        left = belief.noisy[:, :, 0] - mean
        gain = (left.conj() * change).real.sum((1, 2, 3)) - M * more_variance.sum((1, 2))
        share = (gain / (squared(change).sum((1, 2, 3)) + 1e-20)).clamp(0, 1)[:, None, None]
        return Moments(
            _added_to_first(moments.mean, share[..., None] * change),
            _added_to_first(moments.variance, share * more_variance),
            _added_to_first(moments.divergence, share * more_divergence),
            moments.by_antenna + share * more_by_antenna,
        )


def _added_to_first(values: Tensor, more: Tensor) -> Tensor:
    return torch.cat([values[:, :, :1] + more[:, :, None], values[:, :, 1:]], 2)
