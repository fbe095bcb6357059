"""The paper's prior and its denoiser: Module B for H (Section IV-C), and Module C for C (Section IV-D)."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from turbomp_nn.kernels import reference
from turbomp_nn.priors.contract import Gaussian, Posterior, Prior


@dataclass
class _Shrunk(Posterior):
    message: Gaussian
    shrink: Tensor

    def blend(self, old: Tensor | None, keep: Tensor | float, gain: Tensor, shift: Tensor) -> Tensor:
        return reference.blend(old, keep, self.message.mean, gain * self.shrink, self.prob, shift)

    def device_variance(self, shares: Tensor) -> Tensor:
        x, v = self.message
        if_active = (self.shrink * v).mean(1) @ shares
        doubt = reference.energy(x, self.shrink.square() * shares / x.shape[1])
        return self.prob * (if_active[:, None] + (1 - self.prob) * doubt)


class BernoulliGaussian(Prior):
    """x[m, r] ~ CN(0, s_r) independently if the device is active, with s_r = gain·ϑ_r.

    For the message CN(x, v) and c = s/(s + v):

        evidence = Σ_{m,r} c·|x|²/v − ln(1 + s/v)
        x_post   = p·c·x,    Var = p·c·v + p(1−p)·c²·|x|²

    Args:
        variances: ϑ, one per column or one for all. Its logarithm is trainable.
    """

    def __init__(self, variances: Tensor | float) -> None:
        super().__init__()
        self.log_variance = nn.Parameter(torch.as_tensor(variances, dtype=torch.float32).log().reshape(-1))

    def variances(self) -> Tensor:
        return self.log_variance.exp()

    def forward(self, message: Gaussian, gain: Tensor, prior_logit: Tensor) -> Posterior:
        return denoise(message, gain[:, None, None] * self.variances(), prior_logit)


def denoise(message: Gaussian, variance: Tensor, prior_logit: Tensor) -> Posterior:
    """The denoiser of `BernoulliGaussian`, for prior variances s of shape `[frames, 1, R or 1]`."""
    x, v = message
    _, M, _, K = x.shape
    ratio = variance / v
    shrink = ratio / (1 + ratio)
    offset = M * ratio.log1p().mean(1).sum(1)
    evidence, prob, power, doubt = reference.weigh(x, shrink / v, offset, prior_logit)
    spread, squared = prob.sum(1)[:, None, None] * shrink * v, shrink.square()
    return _Shrunk(
        evidence,
        prob,
        torch.addcmul(spread, squared, doubt) / K,
        torch.addcmul(spread, squared, power).mean(1),
        message,
        shrink,
    )
