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

# A device that is less probable than this adds too little to be worth the step.
_NEGLIGIBLE = 1e-3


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
        count = max(1, int((prob > _NEGLIGIBLE).sum(1).max()))
        rows = torch.arange(len(prob), device=prob.device)[:, None], prob.topk(count).indices
        prob = prob[rows] * (prob[rows] > _NEGLIGIBLE)
        # From here on: the devices that may be active, and the first time polynomial.
        mean, variance, old_divergence, seen, seen_variance = (
            x[:, :, 0][rows]
            for x in (moments.mean, moments.variance, moments.divergence, belief.noisy, belief.variance)
        )
        steady, energy, weight, modes, support = (
            x[rows] for x in (belief.steady, belief.energy, belief.weight, belief.modes, support)
        )
        M, like, p = noise.variance.shape[1], steady, prob[..., None, None]
        beams = beam_matrix(panel_of(self.panel, M), like)
        beam_noise = (
            ((beams @ noise.covariance) * beams.conj()).sum(2).real.maximum(noise.variance[:, :1] / 2)
        )
        beam_noise, to_beams = beam_noise[:, None, :, None], beams @ noise.axes
        from_beams = to_beams.mH * (M / len(beams))
        supports, support = support.unique(return_inverse=True)
        columns = torch.stack([delay_columns(used, like) for used in kinds.supports[supports]])[support]

        unit = (energy * kinds.N)[..., None, None]
        noisy = (to_beams * noise.variance.sqrt()[:, None])[:, None] @ (steady @ columns.mH)
        answer = call_denoiser(self.prior, noisy * unit.rsqrt(), beam_noise / unit)
        spread = p * unit * (answer.variance + (1 - p) * squared(answer.estimate))
        divergence = spread / beam_noise

        # What it changes within the columns, carried over to the device's own modes.
        into, out_of = (columns * weight[:, :, None]) @ modes.mH, modes @ columns.mH
        change = (from_beams[:, None] @ answer.estimate * (p * unit.sqrt()) - mean @ out_of) @ into * (p > 0)
        covered = (out_of * into.mT).sum(3).real.clamp(0, 1) * (p[..., 0] > 0)
        # The columns' errors are correlated and lie within those modes, so their whole sum is shared out.
        by_mode = (spread.mean(2, keepdim=True) @ squared(into))[:, :, 0] + 1e-30
        by_mode = by_mode / by_mode.sum(2, keepdim=True)
        more_variance, more_divergence = (
            by_mode * new.sum(3).mean(2, keepdim=True) - covered * old
            for new, old in ((spread, variance), (divergence, old_divergence))
        )
        by_axis = (covered[:, :, None] * p * seen_variance).sum((1, 3)) / noise.variance
        more_by_antenna = (from_beams * divergence.sum((1, 3))[:, None]) @ to_beams - by_axis.diag_embed()

        left = seen - mean
        gain = (left.conj() * change).real.sum((1, 2, 3)) - M * more_variance.sum((1, 2))
        share = (gain / (squared(change).sum((1, 2, 3)) + 1e-20)).clamp(0, 1)[:, None, None]
        return Moments(
            _added_to_first(moments.mean, rows, share[..., None] * change),
            _added_to_first(moments.variance, rows, share * more_variance),
            _added_to_first(moments.divergence, rows, share * more_divergence),
            moments.by_antenna + share * more_by_antenna,
        )


def _added_to_first(values: Tensor, rows: tuple[Tensor, Tensor], more: Tensor) -> Tensor:
    return values.index_put((*rows, torch.zeros_like(rows[1])), values[:, :, 0][rows] + more)
