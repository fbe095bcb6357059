"""Modules B and C: priors, each with its denoiser."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.kernels import reference


class Gaussian(NamedTuple):
    """A message CN(mean, variance): `[frames, M, R, K]` complex, and `[frames, M or 1, R]`."""

    mean: Tensor
    variance: Tensor


@dataclass
class Posterior(ABC):
    """A denoiser's belief about one group of columns. Every tensor field leads with the frame axis.

    Attributes:
        evidence: `[frames, K]` log-likelihood ratio of activity, from this group alone.
        prob: `[frames, K]` posterior probability of activity.
        variance: `[frames, M or 1, R]` posterior variance, averaged over the devices.
        power: `[frames, R]` Σ_k prob_k·E[|x|² | active], averaged over the antennas.
    """

    evidence: Tensor
    prob: Tensor
    variance: Tensor
    power: Tensor

    @abstractmethod
    def blend(self, old: Tensor | None, keep: Tensor | float, gain: Tensor, shift: Tensor) -> Tensor:
        """keep·old + gain·x_post − shift·x_ext, in one pass that may overwrite `old`."""

    @abstractmethod
    def device_variance(self, shares: Tensor) -> Tensor:
        """`[frames, K]` Σ_r shares[r]·Var(x[m, r, k]), averaged over the antennas."""

    def mean(self) -> Tensor:
        """x_post, `[frames, M, R, K]`."""
        return self.blend(None, 0.0, torch.ones_like(self.variance), torch.zeros_like(self.variance))


class Prior(nn.Module, ABC):
    """The distribution of an active device's coefficients; an inactive device's are zero."""

    @abstractmethod
    def variances(self) -> Tensor:
        """E|x_r|² of an active device at channel gain 1, `[R]` or `[1]`."""

    @abstractmethod
    def forward(self, message: Gaussian, gain: Tensor, prior_logit: Tensor) -> Posterior:
        """Combine `message` with the prior at channel gain `[frames]` and log-odds `[frames, K or 1]`."""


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
