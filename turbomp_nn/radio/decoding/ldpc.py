"""The soft-input, soft-output decoder for Sionna's 5G LDPC codes: sum-product with the layered schedule."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import with_loop
from turbomp_nn._internal.kernels.layout import LARGEST_LLR, LARGEST_TANH, TINY

# The first four layers of a 5G code are its core. Each later check only defines one more parity bit.
_CORE_LAYERS = 4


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


class LdpcDecoder:
    """Sum-product decoding on the parity checks of an `LDPC5GEncoder`, without fillers and unsent parity."""

    def __init__(self, code: Any, device: torch.device) -> None:
        self.k, self.n, self.lifting = code.k, code.n, code.z
        self.punctured = 2 * code.z
        self.core_checks = _CORE_LAYERS * code.z
        checks = max(self.core_checks, self.punctured + code.n - code.k)
        self.bits = code.k + checks
        matrix = code.pcm[:checks][:, np.r_[: code.k, code.k_ldpc : code.k_ldpc + checks]].tocsr()
        self.starts = torch.as_tensor(matrix.indptr, dtype=torch.int64, device=device)
        self.variables = torch.as_tensor(matrix.indices, dtype=torch.int64, device=device)
        self._core = torch.repeat_interleave(self.starts[: self.core_checks + 1].diff())

    def start(self, words: int) -> Tensor:
        """The messages before the first iteration."""
        return torch.ones(len(self.variables), words, dtype=torch.float32, device=self.starts.device)

    def __call__(self, llr: Tensor, messages: Tensor, iterations: int) -> tuple[Tensor, ...]:
        """Go on from `messages` with the `[D, n]` LLRs of the channel, which may have changed.

        Returns:
            The `[D, n]` posterior LLRs of the codeword; the `[D, k]` uint8 decisions on the information bits;
            `[D]` bool, true where these satisfy all checks of the code's core; and the `[edges, D]` messages.
        """
        sent = slice(self.punctured, self.punctured + self.n)
        channel = messages.new_zeros(self.bits, len(llr))
        channel[sent] = llr.T
        posterior, messages = sum_product(
            channel, messages, self.starts, self.variables, self.lifting, iterations
        )
        decided = (posterior[: self.k + self.core_checks] > 0).to(torch.uint8)
        ones = decided.new_zeros(self.core_checks, len(llr))
        ones.index_add_(0, self._core, decided[self.variables[: len(self._core)]])
        # The kernel clips large LLRs. Adding the clipped part back keeps posterior − llr extrinsic.
        codeword = posterior[sent].T + (llr - llr.clamp(-LARGEST_LLR, LARGEST_LLR))
        return codeword, decided[: self.k].T, ~(ones & 1).bool().any(0), messages


@lru_cache(8)
def decoder_for(code: Any, device: torch.device) -> LdpcDecoder:
    """The decoder of an encoder, built once."""
    return LdpcDecoder(code, device)
