"""What the engine asks of the paper's Modules B and C.

Most priors need none of this: `adapter` makes one from any `nn.Module`. Subclass `Prior` to fuse a denoiser
with the message that follows it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.memoisation import memoised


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
        overwrites_old: Whether `blend` may overwrite `old`. If so, the engine hands it a copy.
    """

    overwrites_old: ClassVar[bool] = True

    evidence: Tensor
    prob: Tensor
    variance: Tensor
    power: Tensor

    @abstractmethod
    def blend(self, old: Tensor | None, keep: Tensor | float, gain: Tensor, shift: Tensor) -> Tensor:
        """keep·old + gain·x_post − shift·x_ext, with factors `[frames, M or 1, R or 1]`.

        `gain` is the factor on x_post, and no channel gain. If `old` is None, its term is left out.
        """

    @abstractmethod
    def device_variance(self, shares: Tensor) -> Tensor:
        """`[frames, K]` Σ_r shares[r]·Var(x[m, r, k]), averaged over the antennas."""

    def mean(self) -> Tensor:
        """x_post, `[frames, M, R, K]`."""
        return self.blend(None, 0.0, torch.ones_like(self.variance), torch.zeros_like(self.variance))


class Prior(nn.Module, ABC):
    """The distribution of an active device's coefficients; an inactive device's are zero."""

    @property
    def states_variances(self) -> bool:
        """Whether `variances` knows the answer."""
        return True

    @abstractmethod
    def variances(self) -> Tensor:
        """E|x_r|² of an active device at channel gain 1, `[R]` or `[1]`."""

    @memoised
    def signal_variances(self, gain: Tensor) -> Tensor:
        """s = gain·ϑ, `[frames, 1, R or 1]`."""
        return gain.view(-1, 1, 1) * self.variances()

    def workspace(self, M: int, R: int, K: int) -> int:
        """Complex numbers per frame that the denoiser needs beside the messages, for the memory guard."""
        return 0

    def column_variances(self, shares: Tensor) -> Tensor:
        """`variances`, for a basis whose columns have the mean powers `shares`, `[R]`."""
        return self.variances()

    def on_shortlist(self, message: Gaussian, gain: Tensor, prior_logit: Tensor) -> Posterior:
        """`forward` for devices that have all been found worth a look."""
        return self(message, gain, prior_logit)

    @abstractmethod
    def forward(self, message: Gaussian, gain: Tensor, prior_logit: Tensor) -> Posterior:
        """Combine `message` with the prior at channel gain `[frames]` and log-odds `[frames, K or 1]`."""
