"""`ldpc.sum_product` as a compiled loop."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.kernels.jit import array_of, loop
from turbomp_nn._internal.kernels.layout import LARGEST_LLR, LARGEST_TANH, TINY


@loop
def _sum_product(posterior: Any, messages: Any, starts: Any, variables: Any, iterations: int) -> None:
    # It works on ratios P(1)/P(0), which need no tanh and no logarithm. The innermost loops run over the
    # words, so that they become vector instructions.
    words = posterior.shape[1]
    factor = np.empty((np.max(starts[1:] - starts[:-1]), words))
    product = np.empty(words)
    for edge in range(len(variables)):
        bit = variables[edge]
        for w in range(words):
            posterior[bit, w] *= messages[edge, w]
    for _ in range(iterations):
        for check in range(len(starts) - 1):
            first, degree = starts[check], starts[check + 1] - starts[check]
            for w in range(words):
                product[w] = 1.0
            for i in range(degree):
                edge, bit = first + i, variables[first + i]
                for w in range(words):
                    outgoing = posterior[bit, w] / messages[edge, w]
                    tanh = (1 - outgoing) / (1 + outgoing)
                    tanh = tanh if abs(tanh) > TINY else TINY
                    posterior[bit, w] = outgoing
                    factor[i, w] = tanh
                    product[w] *= tanh
            for i in range(degree):
                edge, bit = first + i, variables[first + i]
                for w in range(words):
                    others = min(max(product[w] / factor[i, w], -LARGEST_TANH), LARGEST_TANH)
                    incoming = np.float32(1 - others) / np.float32(1 + others)
                    messages[edge, w] = incoming
                    posterior[bit, w] *= incoming


def sum_product(
    llr: Tensor, messages: Tensor, starts: Tensor, variables: Tensor, lifting: int, iterations: int
) -> tuple[Tensor, Tensor]:
    # A bit has at most 30 checks, so its ratio stays within the range of double precision.
    posterior = llr.clamp(-LARGEST_LLR, LARGEST_LLR).exp().double().contiguous()
    messages = messages.clone(memory_format=torch.contiguous_format)
    _sum_product(*map(array_of, (posterior, messages, starts, variables)), iterations)
    return posterior.log().float(), messages
