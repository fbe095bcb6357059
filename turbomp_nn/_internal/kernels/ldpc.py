"""Sum-product decoding of many LDPC codewords at once, with the layered schedule."""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import with_loop
from turbomp_nn._internal.kernels.layout import LARGEST_LLR, LARGEST_TANH, TINY


def _sum_of_others(values: Tensor, checks: Tensor, count: int) -> Tensor:
    """For each edge, the sum of `values` over the other edges of its check."""
    return values.new_zeros(count, values.shape[1]).index_add_(0, checks, values)[checks] - values


@with_loop
def sum_product(
    llr: Tensor, messages: Tensor, starts: Tensor, variables: Tensor, lifting: int, iterations: int
) -> tuple[Tensor, Tensor]:
    """The posterior LLRs and the new messages after some iterations. An LLR is ln P(1)/P(0).

    Args:
        llr: `[bits, words]` from the channel.
        messages: `[edges, words]` from the checks to the bits, as ratios P(1)/P(0). They start at 1.
        starts: `[checks + 1]`; check c has the edges from `starts[c]` up to `starts[c + 1]`.
        variables: `[edges]` the bit of each edge.
        lifting: Number of checks in a layer. The checks of one layer share no bit.
    """
    checks = torch.repeat_interleave(starts.diff()) % lifting
    bounds = [*starts[:-1:lifting].tolist(), len(variables)]
    incoming = messages.double().log()
    posterior = llr.double().clamp(-LARGEST_LLR, LARGEST_LLR).index_add(0, variables, incoming)
    for _ in range(iterations):
        for edges in map(slice, bounds, bounds[1:]):
            outgoing = posterior[variables[edges]] - incoming[edges]
            factor = torch.tanh(-0.5 * outgoing)
            size = _sum_of_others(factor.abs().clamp_min(TINY).log(), checks[edges], lifting).exp()
            negatives = _sum_of_others((factor < 0).long(), checks[edges], lifting)
            others = (1 - 2 * (negatives & 1)) * size.clamp_max(LARGEST_TANH)
            incoming[edges] = ((1 - others) / (1 + others)).log()
            posterior[variables[edges]] = outgoing + incoming[edges]
    return posterior.to(llr), incoming.exp().to(messages)
