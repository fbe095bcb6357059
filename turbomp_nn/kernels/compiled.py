"""Compiled CPU versions of the passes in `passes`, which documents them. Needs the extra `fast`.

Each loop reads its data once. Complex rows are walked as interleaved real numbers, which vectorises.
`transform` and `advance` also run the FFT, line by line, so that each spectrum is used while in cache.
"""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
import torch
from numba import prange
from torch import Tensor

from turbomp_nn.kernels.layout import LOGIT_LIMIT, Taps
from turbomp_nn.kernels.mkl import Plan

_compiled = numba.njit(parallel=True, fastmath=True, cache=True, nogil=True, error_model="numpy")
_helper = numba.njit(fastmath=True, cache=True, nogil=True, error_model="numpy")

# Devices per task, so that the threads can share a large frame.
_TILE = 1024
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
        rows, *parts = taps.arrays
        by_row = np.zeros((2, len(taps.weight), K), np.float32)
        by_row[..., rows] = parts
        taps.tables = rows, *by_row
    return taps.tables


@_compiled
def _collect(spectrum: Any, out: Any, rows: Any, real: Any, imag: Any) -> None:
    frames, M, R, _ = spectrum.shape
    K = real.shape[1]
    for task in prange(frames * M):
        f, m = task // M, task % M
        a, b = np.zeros(K, np.float32), np.zeros(K, np.float32)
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
    for task in prange(frames * M):
        f, m = task // M, task % M
        a, b, source = np.zeros(K, np.float32), np.zeros(K, np.float32), z[f, m]
        for i in range(len(rows)):
            a[rows[i]], b[rows[i]] = source[2 * i], source[2 * i + 1]
        for r in range(R):
            line, u, v, s = spectrum[f, m, r], real[r], imag[r], _at(size, f, m, r)
            for k in range(K):
                x, y = u[k] * a[k] + v[k] * b[k], u[k] * b[k] - v[k] * a[k]
                line[2 * k], line[2 * k + 1] = scale * line[2 * k] + s * x, scale * line[2 * k + 1] + s * y


def spread(spectrum: Tensor, z: Tensor, size: Tensor, taps: Taps) -> Tensor:
    spectrum = spectrum.contiguous()
    _spread(_reals(spectrum), _reals(z), _array(size), *_tables(taps, spectrum.shape[-1]))
    return spectrum


@_helper
def _transform_lines(x: Any, total: Any, taps: Any, fft: Any, handle: int) -> None:
    rows, real, imag = taps
    # One int64 holds a complex number, and moves faster than its two parts.
    line, picked = np.empty(x.shape[1], np.int64), np.empty(len(rows), np.int64)
    parts = picked.view(np.float32)
    for r in range(len(x)):
        fft(handle, x[r].ctypes.data, line.ctypes.data)
        for i in range(len(rows)):
            picked[i] = line[rows[i]]
        u, v = real[r], imag[r]
        for i in range(len(rows)):
            a, b = parts[2 * i], parts[2 * i + 1]
            total[2 * i] += u[i] * a - v[i] * b
            total[2 * i + 1] += u[i] * b + v[i] * a


@_compiled
def _transform(x: Any, out: Any, taps: Any, fft: Any, handle: int) -> None:
    frames, M = x.shape[:2]
    for task in prange(frames * M):
        f, m = task // M, task % M
        _transform_lines(x[f, m], out[f, m], taps, fft, handle)


def transform(x: Tensor, taps: Taps, plan: Plan) -> Tensor:
    """`collect(fft(x), taps)`, for a plan of x's length K."""
    out = np.zeros((*x.shape[:2], 2 * len(taps.rows)), np.float32)
    _transform(_array(x), out, taps.arrays, plan.forward, plan.handle)
    return torch.from_numpy(out.view(np.complex64))


@_helper
def _advance_lines(x: Any, z: Any, size: Any, out: Any, taps: Any, ifft: Any, handle: int) -> None:
    rows, real, imag = taps
    line, picked = np.zeros(x.shape[1] // 2, np.int64), np.empty(len(rows), np.int64)
    parts = picked.view(np.float32)
    for r in range(len(x)):
        u, v, s, new, old = real[r], imag[r], size[r], out[r], x[r]
        for i in range(len(rows)):
            a, b = s * z[2 * i], s * z[2 * i + 1]
            parts[2 * i], parts[2 * i + 1] = u[i] * a + v[i] * b, u[i] * b - v[i] * a
        for i in range(len(rows)):
            line[rows[i]] = picked[i]
        ifft(handle, line.ctypes.data, new.ctypes.data)
        for j in range(len(new)):
            new[j] += old[j]


@_compiled
def _advance(x: Any, z: Any, size: Any, out: Any, taps: Any, ifft: Any, handle: int) -> None:
    frames, M = x.shape[:2]
    for task in prange(frames * M):
        f, m = task // M, task % M
        _advance_lines(x[f, m], z[f, m], size[f, m], out[f, m], taps, ifft, handle)


def advance(x: Tensor, z: Tensor, size: Tensor, taps: Taps, plan: Plan) -> Tensor:
    """x plus the unnormalised inverse FFT of `spread(0, z, size, taps)`. The rows must be distinct."""
    out, size = x.new_empty(x.shape), size.expand(x.shape[:-1])
    z = z.expand(*x.shape[:2], len(taps.rows))
    _advance(_reals(x), _reals(z), _array(size), _reals(out), taps.arrays, plan.backward, plan.handle)
    return out


@_helper
def _tile(task: int, K: int) -> tuple[Any, ...]:
    """The frame and the range of devices that a task covers."""
    f, tile = divmod(np.int64(task), _tiles(K))
    return f, tile * _TILE, min(tile * _TILE + _TILE, K)


@_helper
def _tiles(K: int) -> int:
    return (K + _TILE - 1) // _TILE


@_helper
def _tile_energy(x: Any, weight: Any, f: int, start: int, stop: int, out: Any) -> None:
    total = np.zeros(2 * (stop - start), np.float32)
    for m in range(x.shape[1]):
        for r in range(x.shape[2]):
            line, w = x[f, m, r, 2 * start :], _at(weight, f, m, r)
            for j in range(len(total)):
                total[j] += w * line[j] * line[j]
    for k in range(stop - start):
        out[k] = total[2 * k] + total[2 * k + 1]


@_compiled
def _energy(x: Any, weight: Any, out: Any) -> None:
    frames, K = out.shape
    for task in prange(frames * _tiles(K)):
        f, start, stop = _tile(task, K)
        _tile_energy(x, weight, f, start, stop, out[f, start:])


def energy(x: Tensor, weight: Tensor) -> Tensor:
    out = weight.new_empty(len(x), x.shape[-1])
    _energy(_reals(x), _array(weight), out.numpy())
    return out


@_compiled
def _weigh(x: Any, weight: Any, offset: Any, prior: Any, evidence: Any, prob: Any) -> Any:
    (frames, M, R, _), K = x.shape, prob.shape[1]
    sums = np.empty((frames * _tiles(K), 2, M, R), np.float32)
    for task in prange(len(sums)):
        f, start, stop = _tile(task, K)
        e, p, odds = evidence[f, start:stop], prob[f, start:], prior[f, min(start, prior.shape[1] - 1) :]
        _tile_energy(x, weight, f, start, stop, e)
        likely, count = np.empty(len(e), np.uint32), 0
        for k in range(len(e)):
            e[k] -= offset[f]
            logit = e[k] + odds[min(k, len(odds) - 1)]
            p[k] = _LEAST if logit <= -LOGIT_LIMIT else 1 / (1 + np.exp(-min(logit, LOGIT_LIMIT)))
            likely[count] = k
            count += p[k] > _NEGLIGIBLE
        for m in range(M):
            for r in range(R):
                line = x[f, m, r, 2 * start :]
                first = second = np.float32(0)
                for k in likely[:count]:
                    power = p[k] * (line[2 * k] ** 2 + line[2 * k + 1] ** 2)
                    first += power
                    second += power * (np.float32(1) - p[k])
                sums[task, 0, m, r], sums[task, 1, m, r] = first, second
    return sums


def weigh(x: Tensor, weight: Tensor, offset: Tensor, prior_logit: Tensor) -> tuple[Tensor, ...]:
    devices = np.empty((2, len(x), x.shape[-1]), np.float32)
    sums = _weigh(_reals(x), _array(weight), _array(offset), _array(prior_logit), *devices)
    sums = sums.reshape(len(x), -1, *sums.shape[1:]).sum(1)
    return tuple(map(torch.from_numpy, (*devices, sums[:, 0], sums[:, 1])))


@_compiled
def _blend(out: Any, keep: Any, x: Any, slope: Any, prob: Any, shift: Any) -> None:
    (frames, M, R, _), K = x.shape, prob.shape[1]
    for task in prange(frames * _tiles(K)):
        f, start, stop = _tile(task, K)
        p, own = np.empty(2 * (stop - start), np.float32), prob[f, start:]
        for k in range(stop - start):
            p[2 * k] = p[2 * k + 1] = own[k]
        for m in range(M):
            for r in range(R):
                new, line = out[f, m, r, 2 * start :], x[f, m, r, 2 * start :]
                a, b = _at(slope, f, m, r), _at(shift, f, m, r)
                if keep == 0:  # `out` may be uninitialised
                    for j in range(len(p)):
                        new[j] = (a * p[j] - b) * line[j]
                else:
                    for j in range(len(p)):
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
