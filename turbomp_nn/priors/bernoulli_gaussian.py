"""The paper's prior and its denoiser: Module B for H (Section IV-C), and Module C for C (Section IV-D)."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels import reference
from turbomp_nn.link.pilots import as_tensor
from turbomp_nn.priors.contract import Gaussian, Posterior, Prior


@dataclass
class BernoulliGaussianPosterior(Posterior):
    """x_post = prob·shrink·x, for the mean x of `message`."""

    overwrites_old = False

    message: Gaussian
    shrink: Tensor

    def blend(self, old: Tensor | None, keep: Tensor | float, gain: Tensor, shift: Tensor) -> Tensor:
        return reference.blend(old, keep, self.message.mean, gain * self.shrink, self.prob, shift)

    def device_variance(self, shares: Tensor) -> Tensor:
        x, v = self.message
        if_active = (self.shrink * v).mean(1) @ shares
        uncertainty = reference.energy(x, self.shrink.square() * shares / x.shape[1])
        return self.prob * (if_active[:, None] + (1 - self.prob) * uncertainty)


class BernoulliGaussian(Prior):
    """x[m, r] ~ CN(0, s_r) independently if the device is active, with s_r = gain·ϑ_r.

    For the message CN(x, v) and c = s/(s + v), the paper's (30) to (34) and (40) to (45) are:

        llr = Σ_{m,r} c·|x|²/v − ln(1 + s/v)
        x_post   = p·c·x,    Var = p·c·v + p(1−p)·c²·|x|²

    Args:
        variances: ϑ, one per column or one for all. Its logarithm is trainable.
    """

    def __init__(self, variances: Tensor | float) -> None:
        super().__init__()
        variances = as_tensor("variances", variances).to(torch.get_default_dtype())
        self.log_variance = nn.Parameter(variances.log().reshape(-1))

    def variances(self) -> Tensor:
        return self.log_variance.exp()

    def forward(self, message: Gaussian, gain: Tensor, prior_logit: Tensor) -> Posterior:
        return _denoise(message, self.signal_variances(gain), prior_logit)


def denoise(message: Gaussian, variance: Tensor, prior_logit: Tensor) -> Posterior:
    """The denoiser of `BernoulliGaussian` for s `[frames, 1, R or 1]`, with a variance per antenna."""
    x, v = message
    return _denoise(Gaussian(x, v.expand(x.shape[:3])), variance, prior_logit)


def _denoise(message: Gaussian, s: Tensor, prior_logit: Tensor) -> Posterior:
    x, v = message
    total = s + v
    c = s / total
    # Means over the devices of p, p·|x|² and p(1−p)·|x|².
    llr, prob, rate, power, uncertainty = reference.weigh(x, c / v, (total / v).log(), prior_logit)
    spread, c2 = rate * c * v, c.square()
    power = torch.addcmul(spread, c2, power).mean(1) * x.shape[3]
    return BernoulliGaussianPosterior(llr, prob, torch.addcmul(spread, c2, uncertainty), power, message, c)
