"""The interface between the engine and a prior (the paper's Modules B and C).

Most priors do not need it, since `adapter` makes a prior from any `nn.Module`. Subclass `Prior` to compute
the denoiser and its outgoing message in one step.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError


class Gaussian(NamedTuple):
    """A message CN(mean, variance): `[frames, M, R, K]` complex, and `[frames, M or 1, R]`."""

    mean: Tensor
    variance: Tensor


@dataclass
class Posterior(ABC):
    """A denoiser's posterior for one group of columns. Every tensor field leads with the frame axis.

    Attributes:
        evidence: `[frames, K]` the activity LLR, ln p(x_ext | active) − ln p(x_ext | silent), of this group.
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

        `gain` is the factor on x_post, not the channel gain. If `old` is None, its term is left out.
        """

    @abstractmethod
    def device_variance(self, shares: Tensor) -> Tensor:
        """`[frames, K]` Σ_r shares[r]·Var(x[m, r, k]), averaged over the antennas."""

    def ranked(self, llr: Tensor) -> Tensor:
        """Module D's log-odds `[frames, K]`, with a value of their own for devices that the prior skipped."""
        return llr

    def mean(self) -> Tensor:
        """x_post, `[frames, M, R, K]`."""
        return self.blend(None, 0.0, torch.ones_like(self.variance), torch.zeros_like(self.variance))


class Prior(nn.Module, ABC):
    """The distribution of an active device's coefficients; an inactive device's are zero."""

    @property
    def states_variances(self) -> bool:
        """Whether the prior has its own `variances`."""
        return True

    @abstractmethod
    def variances(self) -> Tensor:
        """E|x_r|² of an active device at channel gain 1, `[R]` or `[1]`."""

    def signal_variances(self, gain: Tensor) -> Tensor:
        """s = gain·ϑ, `[frames, 1, R or 1]`."""
        return gain.view(-1, 1, 1) * self.variances()

    def workspace(self, M: int, R: int, K: int) -> int:
        """Complex numbers per frame that the denoiser needs beside the messages, for the memory guard."""
        return 0

    def column_variances(self, shares: Tensor) -> Tensor:
        """`variances`, for a basis whose columns have the mean powers `shares`, `[R]`."""
        return self.variances()

    def checked_variances(self, shares: Tensor) -> Tensor:
        """`column_variances`, refused unless they fit the basis."""
        variances = self.column_variances(shares)
        if variances.numel() not in (1, len(shares)):
            raise TurboMPError(
                f"A prior has {variances.numel()} variances, but its group of the basis has {len(shares)} "
                "columns. Give it one variance per column, or one for all."
            )
        return variances

    def initial_state(self, zeros: Tensor) -> Any:
        """The state that the prior keeps for each new candidate from layer to layer, or None.

        `zeros` is `[frames, D, M, R]`. The state is a tensor or a tuple of tensors, each `[frames, D, ...]`.
        It is passed to `forward` as a fourth argument, and the posterior holds the next state as `state`.
        """
        return None

    def on_shortlist(self, message: Gaussian, gain: Tensor, prior_logit: Tensor, *state: Any) -> Posterior:
        """`forward` for the candidates alone."""
        return self(message, gain, prior_logit, *state)

    @abstractmethod
    def forward(self, message: Gaussian, gain: Tensor, prior_logit: Tensor) -> Posterior:
        """Combine `message` with the prior at channel gain `[frames]` and log-odds `[frames, K or 1]`."""
