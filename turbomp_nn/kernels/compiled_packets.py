"""The compiled loops of the packet receiver: `ldpc.sum_product` and `lmmse.cancel_and_filter`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.kernels.jit import array_of, inner, loop, new_complex, reals
from turbomp_nn.kernels.ldpc import LARGEST_LLR, LARGEST_TANH, TINY

# Resource elements that are filtered together. Their matrices stay in the cache.
_BLOCK = 72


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


# In the loops below, a complex array is `[2, rows, block]`, with its real part first.


@inner
def _load(out: Any, row: int, line: Any, first: int, count: int) -> None:
    line = line[2 * first :]
    for i in range(count):
        out[0, row, i], out[1, row, i] = line[2 * i], line[2 * i + 1]


@inner
def _add_product(out: Any, o: int, sign: float, a: Any, j: int, b: Any, k: int, conjugate: bool) -> None:
    """out[o] += sign·a[j]·b[k], or with the conjugate of b[k]."""
    scale, flip = np.float32(sign), np.float32(-1 if conjugate else 1)
    for i in range(out.shape[2]):
        real, imag = scale * b[0, k, i], scale * flip * b[1, k, i]
        x, y = a[0, j, i], a[1, j, i]
        out[0, o, i] += x * real - y * imag
        out[1, o, i] += x * imag + y * real


@inner
def _add_energy(out: Any, a: Any, j: int) -> None:
    for i in range(len(out)):
        out[i] += a[0, j, i] * a[0, j, i] + a[1, j, i] * a[1, j, i]


@inner
def _invert_factor(matrix: Any, inverse: Any, M: int) -> None:
    """The lower triangle of `inverse` becomes L⁻¹, where the lower triangle of `matrix` was L·Lᴴ."""
    inverse[:] = 0
    for a in range(M):
        for b in range(a + 1):
            for k in range(b):
                _add_product(matrix, a * M + b, -1.0, matrix, a * M + k, matrix, b * M + k, True)
            for i in range(matrix.shape[2]):
                if b == a:
                    inverse[0, a * M + a, i] = 1 / np.sqrt(max(matrix[0, a * M + a, i], np.float32(TINY)))
                matrix[0, a * M + b, i] *= inverse[0, b * M + b, i]
                matrix[1, a * M + b, i] *= inverse[0, b * M + b, i]
        for b in range(a):
            for k in range(b, a):
                _add_product(inverse, a * M + b, -1.0, matrix, a * M + k, inverse, k * M + b, False)
            for i in range(matrix.shape[2]):
                inverse[0, a * M + b, i] *= inverse[0, a * M + a, i]
                inverse[1, a * M + b, i] *= inverse[0, a * M + a, i]


@inner
def _whiten(out: Any, inverse: Any, x: Any, first: int, M: int) -> None:
    """out = L⁻¹·x[first : first + M]."""
    out[:] = 0
    for a in range(M):
        for b in range(a + 1):
            _add_product(out, a, 1.0, inverse, a * M + b, x, first + b, False)


@loop
def _cancel_and_filter(
    y: Any, channel: Any, mean: Any, variance: Any, noise: Any, loading: float, matched: Any, sums: Any
) -> None:
    (D, M, _), elements = channel.shape, variance.shape[1]
    g = np.zeros((2, D * M, _BLOCK), np.float32)
    matrix, inverse = np.zeros((2, M * M, _BLOCK), np.float32), np.zeros((2, M * M, _BLOCK), np.float32)
    residual, white = np.zeros((2, M, _BLOCK), np.float32), np.zeros((2, M, _BLOCK), np.float32)
    work, one = np.zeros((2, M, _BLOCK), np.float32), np.zeros((2, 1, _BLOCK), np.float32)
    total = np.zeros(_BLOCK, np.float32)
    for first in range(0, elements, _BLOCK):
        count = min(_BLOCK, elements - first)
        for a in range(M):
            _load(residual, a, y[a], first, count)
            for b in range(a + 1):
                _load(matrix, a * M + b, noise[a, b], first, count)
        for d in range(D):
            _load(one, 0, mean[d], first, count)
            spread = variance[d, first:]
            for a in range(M):
                _load(g, d * M + a, channel[d, a], first, count)
                _add_product(residual, a, -1.0, g, d * M + a, one, 0, False)
                for i in range(count):
                    work[0, a, i], work[1, a, i] = (
                        spread[i] * g[0, d * M + a, i],
                        spread[i] * g[1, d * M + a, i],
                    )
                for b in range(a + 1):
                    _add_product(matrix, a * M + b, 1.0, work, a, g, d * M + b, True)
        for i in range(count):
            trace = np.float32(0)
            for a in range(M):
                trace += matrix[0, a * M + a, i]
            for a in range(M):
                matrix[0, a * M + a, i] += loading * trace
        _invert_factor(matrix, inverse, M)
        _whiten(white, inverse, residual, 0, M)

        for d in range(D):
            _whiten(work, inverse, g, d * M, M)
            one[:] = 0
            total[:] = 0
            for a in range(M):
                _add_product(one, 0, 1.0, white, a, work, a, True)
                _add_energy(total, work, a)
            line, gain = matched[d, 2 * first :], sums[d, first:]
            for i in range(count):
                line[2 * i], line[2 * i + 1], gain[i] = one[0, 0, i], one[1, 0, i], total[i]

        # C⁻¹·r, and the conjugate of the lower triangle of C⁻¹ = L⁻ᴴ·L⁻¹.
        work[:] = 0
        matrix[:] = 0
        total[:] = 0
        for a in range(M):
            for k in range(a, M):
                _add_product(work, a, 1.0, white, k, inverse, k * M + a, True)
                for b in range(a + 1):
                    _add_product(matrix, a * M + b, 1.0, inverse, k * M + a, inverse, k * M + b, True)
            _add_energy(total, work, a)
        for i in range(count):
            score, information = total[i], np.float32(0)
            for a in range(M):
                score -= matrix[0, a * M + a, i]
                for b in range(a + 1):
                    entry = matrix[0, a * M + b, i] ** 2 + matrix[1, a * M + b, i] ** 2
                    information += entry if a == b else 2 * entry
            sums[D, first + i], sums[D + 1, first + i] = score, information


def cancel_and_filter(
    y: Tensor, channel: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, loading: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    D, M, elements = channel.shape
    matched, matched_parts = new_complex((D, elements))
    sums = torch.empty(D + 2, elements, dtype=torch.float32, device="cpu")
    _cancel_and_filter(
        reals(y, (M, elements)),
        reals(channel, (D, M, elements)),
        reals(mean, (D, elements)),
        array_of(variance.contiguous()),
        reals(noise, (M, M, elements)),
        loading,
        matched_parts,
        sums.numpy(),
    )
    return matched, sums[:D], sums[D], sums[D + 1]
