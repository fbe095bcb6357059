"""The neural denoiser of `turbo_mp_lite`. All layers share it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from turbomp_nn.operators.moving.operator import P

# The number of features of the whole frame that the perceptron gets; see `Denoiser.forward`.
FRAME_FEATURES = 4
# The upper limit on the LLR of a candidate whose coefficients are all below the noise.
_LLR_OF_NOTHING = -4.0


class Decision(NamedTuple):
    """What the denoiser finds for each candidate. Every tensor starts with `[frames, D]`.

    Attributes:
        shrink: `[..., R·P]` the factor on each coefficient if the device is active, between 0 and 1.
        llr: The activity LLR, without the prior odds.
        gate, pull: `[..., 2]` the factor and the added term of the Newton step on the offset and the delay.
        hidden: `[..., width]` the state that the next layer reads.
    """

    shrink: Tensor
    llr: Tensor
    gate: Tensor
    pull: Tensor
    hidden: Tensor


class Denoiser(nn.Module):
    """A perceptron that corrects a plain shrinkage rule. Its last weights start at zero.

    It sees only means over the antennas, so it serves any M. Another denoiser for `LiteReceiver` takes the
    same arguments in its constructor and in `forward`, and returns a `Decision`. It need not be a subclass.

    Args:
        rank, width, layers: The receiver's options of these names. A candidate has 2·`rank` coefficients.
    """

    bias: Tensor

    def __init__(self, rank: int, width: int, layers: int) -> None:
        super().__init__()
        count = rank * P
        self.first = nn.Linear(count + 2 + width, width)
        self.context = nn.Linear(FRAME_FEATURES + width, width, bias=False)
        self.layer_embedding = nn.Parameter(torch.zeros(layers, width))
        self.middle = nn.Linear(width, width)
        self.last = nn.Linear(width + count, count + 6)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)
        # The plain rule trusts the first columns most, and the constant more than the slope.
        bias = 1 + 6 * torch.arange(rank)[:, None] / rank + 2 * torch.arange(P)
        self.register_buffer("bias", bias.flatten(), persistent=False)

    def forward(
        self,
        energy: Tensor,
        shift: Tensor,
        hidden: Tensor,
        prob: Tensor,
        frame: Tensor,
        samples: Tensor,
        depth: int,
    ) -> Decision:
        """The decision of the layer `depth`, counted from 0.

        Args:
            energy: `[frames, D, R·P]` mean of |u|² over the antennas, in noise of variance 1.
            shift: `[frames, D, 2]` the offset and the delay.
            hidden, prob: `[frames, D, width]` and `[frames, D]` from the last layer; 0 for a new candidate.
            frame: `[frames, 4]` scaled forms of the noise level, the last layer's divergence, the number of
                independent antennas, and T.
            samples: `[frames]` the number of independent samples in each energy. It is M in white noise.
        """
        level = (energy + 0.5).log()
        # The mean state of the active devices says what kind of devices this frame has.
        others = (prob[:, None] @ hidden)[:, 0] / (prob.sum(1, keepdim=True) + 1)
        context = self.context(torch.cat([frame, others], 1)) + self.layer_embedding[depth]
        first = silu(self.first(torch.cat([level, shift, hidden], 2)) + context[:, None])
        middle = silu(self.middle(first))
        corrections = self.last(torch.cat([middle, level / 4], 2))
        per_sample, offset, gate, pull, logit = corrections.split([1, 1, 2, 2, energy.shape[2]], 2)

        logit = 2 * level - self.bias + logit
        shrink = logit.sigmoid()
        # The LLR of Gaussian coefficients whose Wiener filter is `shrink`.
        per_sample = per_sample + (shrink * energy - softplus(logit)).sum(2, keepdim=True)
        llr = (samples[:, None, None] * per_sample + 4 * offset).squeeze(2)
        # No Gaussian prior gives a higher LLR. The limit matters for inputs below the noise, which do not
        # occur in training.
        llr = llr.minimum(samples[:, None] * (energy - 1).relu().sum(2) + _LLR_OF_NOTHING)
        return Decision(shrink, llr, 2 * gate.sigmoid(), pull / 16, middle.tanh())
