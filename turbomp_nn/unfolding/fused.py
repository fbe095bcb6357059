"""Compiled CPU versions of the passes in `passes`, which documents them. Needs the extra `fast`.

Each loop reads its data once. Complex rows are walked as interleaved real numbers, which vectorises.
A loop that follows an FFT takes the frames backwards, because the last ones are still in cache.
"""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
import torch
from numba import prange
from torch import Tensor

from turbomp_nn.unfolding.passes import LOGIT_LIMIT, Taps

_compiled = numba.njit(parallel=True, fastmath=True, cache=True, nogil=True, error_model="numpy")

# A device this improbable adds nothing to a single-precision sum.
_NEGLIGIBLE = 1e-9
_LEAST = 1 / (1 + np.exp(LOGIT_LIMIT))

# glibc returns freed memory to the system, and faults it in again, unless it has once freed a block larger
# than ours. This block, just under its limit of 32 MiB, is never touched.
np.empty(31 << 20, np.uint8)


@lru_cache(maxsize=1)
def share_threads(threads: int) -> None:
    """Use as many threads as PyTorch does."""
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    # Numba's first start resets the OpenMP thread count, which PyTorch shares.
    torch.set_num_threads(threads)


def _array(x: Tensor) -> Any:
    return np.ascontiguousarray(x.numpy(force=x.requires_grad or x.is_conj()))


def _reals(x: Tensor) -> Any:
    return _array(x).view(np.float32)


@numba.njit(inline="always")
def _at(values: Any, f: int, m: int, r: int) -> Any:
    """values[f, m, r], with the last two axes broadcast."""
    return values[f, min(m, values.shape[1] - 1), min(r, values.shape[2] - 1)]


def _tables(taps: Taps, K: int) -> tuple[Any, ...]:
    """The rows, and the weights' real and imaginary parts by row, each `[R, K]`."""
    if taps.tables is None:
        rows, weight = _array(taps.rows), np.zeros((len(taps.weight), K), np.complex64)
        weight[:, rows] = _array(taps.weight)
        taps.tables = rows.astype(np.uint32), weight.real.copy(), weight.imag.copy()
    return taps.tables


@_compiled
def _collect(spectrum: Any, out: Any, rows: Any, real: Any, imag: Any) -> None:
    frames, M, R, _ = spectrum.shape
    K = real.shape[1]
    for back in prange(frames):
        f = frames - 1 - np.int64(back)
        a, b = np.empty(K, np.float32), np.empty(K, np.float32)
        for m in range(M):
            a[:] = b[:] = 0
            for r in range(R):
                line, u, v = spectrum[f, m, r], real[r], imag[r]
                for k in range(K):
                    x, y = line[2 * k], line[2 * k + 1]
                    a[k] += u[k] * x - v[k] * y
                    b[k] += u[k] * y + v[k] * x
            total = out[f, m]
            for i in range(len(rows)):
                total[2 * i], total[2 * i + 1] = a[rows[i]], b[rows[i]]


def collect(spectrum: Tensor, taps: Taps) -> Tensor:
    out = spectrum.new_empty(*spectrum.shape[:2], len(taps.rows))
    _collect(_reals(spectrum), _reals(out), *_tables(taps, spectrum.shape[-1]))
    return out


@_compiled
def _spread(spectrum: Any, z: Any, size: Any, rows: Any, real: Any, imag: Any) -> None:
    frames, M, R, _ = spectrum.shape
    K = real.shape[1]
    scale = np.float32(1 / K)
    for f in prange(frames):
        a, b = np.zeros(K, np.float32), np.zeros(K, np.float32)
        for m in range(M):
            source = z[f, m]
            for i in range(len(rows)):
                a[rows[i]], b[rows[i]] = source[2 * i], source[2 * i + 1]
            for r in range(R):
                line, u, v, s = spectrum[f, m, r], real[r], imag[r], _at(size, f, m, r)
                for k in range(K):
                    x, y = u[k] * a[k] + v[k] * b[k], u[k] * b[k] - v[k] * a[k]
                    line[2 * k], line[2 * k + 1] = (
                        scale * line[2 * k] + s * x,
                        scale * line[2 * k + 1] + s * y,
                    )


def spread(spectrum: Tensor, z: Tensor, size: Tensor, taps: Taps) -> Tensor:
    spectrum = spectrum.contiguous()
    _spread(_reals(spectrum), _reals(z), _array(size), *_tables(taps, spectrum.shape[-1]))
    return spectrum


@numba.njit(fastmath=True, cache=True)
def _frame_energy(x: Any, weight: Any, f: int, out: Any) -> None:
    _, M, R, width = x.shape
    total = np.zeros(width, np.float32)
    for m in range(M):
        for r in range(R):
            line, w = x[f, m, r], _at(weight, f, m, r)
            for j in range(width):
                total[j] += w * line[j] * line[j]
    for k in range(width // 2):
        out[k] = total[2 * k] + total[2 * k + 1]


@_compiled
def _energy(x: Any, weight: Any, out: Any) -> None:
    for f in prange(len(x)):
        _frame_energy(x, weight, f, out[f])


def energy(x: Tensor, weight: Tensor) -> Tensor:
    out = weight.new_empty(len(x), x.shape[-1])
    _energy(_reals(x), _array(weight), out.numpy())
    return out


@_compiled
def _weigh(x: Any, weight: Any, offset: Any, prior: Any, devices: Any, sums: Any) -> None:
    frames, M, R, width = x.shape
    for back in prange(frames):
        f = frames - 1 - np.int64(back)
        evidence, prob = devices[0, f], devices[1, f]
        _frame_energy(x, weight, f, evidence)
        likely, count = np.empty(width // 2, np.uint32), 0
        for k in range(width // 2):
            evidence[k] -= offset[f]
            logit = evidence[k] + prior[f, min(k, prior.shape[1] - 1)]
            prob[k] = _LEAST if logit <= -LOGIT_LIMIT else 1 / (1 + np.exp(-min(logit, LOGIT_LIMIT)))
            likely[count] = k
            count += prob[k] > _NEGLIGIBLE
        for m in range(M):
            for r in range(R):
                line = x[f, m, r]
                first = second = np.float32(0)
                for k in likely[:count]:
                    power = prob[k] * (line[2 * k] ** 2 + line[2 * k + 1] ** 2)
                    first += power
                    second += power * (np.float32(1) - prob[k])
                sums[0, f, m, r], sums[1, f, m, r] = first, second


def weigh(x: Tensor, weight: Tensor, offset: Tensor, prior_logit: Tensor) -> tuple[Tensor, ...]:
    devices, sums = np.empty((2, len(x), x.shape[-1]), np.float32), np.empty((2, *x.shape[:-1]), np.float32)
    _weigh(_reals(x), _array(weight), _array(offset), _array(prior_logit), devices, sums)
    return tuple(map(torch.from_numpy, (*devices, *sums)))


@_compiled
def _blend(out: Any, keep: Any, x: Any, slope: Any, prob: Any, shift: Any) -> None:
    frames, M, R, width = x.shape
    for task in prange(frames * M):
        f, m = task // M, task % M
        p = np.empty(width, np.float32)
        for k in range(width // 2):
            p[2 * k] = p[2 * k + 1] = prob[f, k]
        for r in range(R):
            new, line, a, b = out[f, m, r], x[f, m, r], _at(slope, f, m, r), _at(shift, f, m, r)
            if keep == 0:  # `out` may be uninitialised
                for j in range(width):
                    new[j] = (a * p[j] - b) * line[j]
            else:
                for j in range(width):
                    new[j] = keep * new[j] + (a * p[j] - b) * line[j]


def blend(
    old: Tensor | None, keep: Tensor | float, x: Tensor, slope: Tensor, prob: Tensor, shift: Tensor
) -> Tensor:
    out, keep = (x.new_empty(x.shape), 0.0) if old is None else (old.contiguous(), float(keep))
    _blend(_reals(out), np.float32(keep), _reals(x), _array(slope), _array(prob), _array(shift))
    return out


@_compiled
def _spatial_moments(x: Any, out: Any) -> None:
    frames, M, elements = x.shape
    for f in prange(frames):
        real, imag = x[f].real.copy(), x[f].imag.copy()
        trace = squares = 0.0
        for a in range(M):
            for b in range(a + 1):
                first = second = np.float32(0)
                for i in range(elements):
                    first += real[a, i] * real[b, i] + imag[a, i] * imag[b, i]
                    second += imag[a, i] * real[b, i] - real[a, i] * imag[b, i]
                trace += float(first) * (a == b)
                squares += (2 - (a == b)) * (float(first) ** 2 + float(second) ** 2)
        out[0, f], out[1, f] = trace, squares / (trace + 1e-12) ** 2


def spatial_moments(x: Tensor) -> tuple[Tensor, ...]:
    out = np.empty((2, len(x)), np.float32)
    _spatial_moments(_array(x), out)
    return torch.from_numpy(out).unbind()
