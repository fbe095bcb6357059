"""Compiled CPU versions of the passes in `passes`, which documents them. Needs the extra `fast`.

Each loop reads its data once. Complex rows are walked as interleaved real numbers, which vectorises.
"""

from typing import Any

import numba
import numpy as np
import torch
from numba import prange
from torch import Tensor

from turbomp_nn.unfolding.passes import Taps

_compiled = numba.njit(parallel=True, fastmath=True, cache=True, nogil=True, error_model="numpy")

# A device this improbable adds nothing to a single-precision sum.
_NEGLIGIBLE = 1e-9
# Devices per task of `_energy`, so that one large frame still uses every thread.
_TILE = 1024


def _array(x: Tensor) -> Any:
    return x.detach().contiguous().numpy()


def _reals(x: Tensor) -> Any:
    return _array(x).view(np.float32)


def _per_row(weight: Tensor, x: Tensor) -> Any:
    return _array(weight.expand(x.shape[:-1]))


def _share_threads() -> None:
    threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if numba.get_num_threads() != threads:
        numba.set_num_threads(threads)


@_compiled
def _collect(spectrum: Any, rows: Any, weight: Any, out: Any) -> None:
    frames, M, R, _ = spectrum.shape
    for task in prange(frames * M):
        f, m = task // M, task % M
        total = out[f, m]
        total[:] = 0
        for r in range(R):
            line, w = spectrum[f, m, r], weight[r]
            for i in range(len(rows)):
                total[i] += w[i] * line[rows[i]]


def collect(spectrum: Tensor, taps: Taps) -> Tensor:
    _share_threads()
    out = spectrum.new_empty(*spectrum.shape[:2], len(taps.rows))
    _collect(_array(spectrum), _array(taps.rows).view(np.uint64), _array(taps.weight), out.numpy())
    return out


@_compiled
def _spread(spectrum: Any, z: Any, size: Any, rows: Any, weight: Any) -> None:
    frames, M, R, _ = spectrum.shape
    for task in prange(frames * M):
        f, m = task // M, task % M
        source = z[f, m]
        for r in range(R):
            line, w, s = spectrum[f, m, r], weight[r], size[f, m, r]
            for i in range(len(rows)):
                value = w[i].conjugate() * source[i]
                line[rows[i]] += np.complex64(complex(s * value.real, s * value.imag))


def spread(spectrum: Tensor, z: Tensor, size: Tensor, taps: Taps) -> Tensor:
    _share_threads()
    out = _array(spectrum)
    _spread(out, _array(z), _per_row(size, spectrum), _array(taps.rows).view(np.uint64), _array(taps.weight))
    return torch.from_numpy(out)


@_compiled
def _energy(x: Any, weight: Any, out: Any) -> None:
    frames, M, R, _ = x.shape
    K = out.shape[1]
    tiles = (K + _TILE - 1) // _TILE
    for task in prange(frames * tiles):
        f, start = task // tiles, task % tiles * _TILE
        stop = min(start + _TILE, K)
        total = np.zeros(2 * (stop - start), np.float32)
        for m in range(M):
            for r in range(R):
                line, w = x[f, m, r, 2 * start : 2 * stop], weight[f, m, r]
                for j in range(len(total)):
                    total[j] += w * line[j] * line[j]
        for k in range(stop - start):
            out[f, start + k] = total[2 * k] + total[2 * k + 1]


def energy(x: Tensor, weight: Tensor) -> Tensor:
    _share_threads()
    out = weight.new_empty(len(x), x.shape[-1])
    _energy(_reals(x), _per_row(weight, x), out.numpy())
    return out


@_compiled
def _moments(x: Any, prob: Any, out: Any) -> None:
    frames, M, R, _ = x.shape
    for f in prange(frames):
        devices = np.flatnonzero(prob[f] > _NEGLIGIBLE).astype(np.uint64)
        p = prob[f][devices]
        for m in range(M):
            for r in range(R):
                line = x[f, m, r]
                first = second = np.float32(0)
                for j in range(len(devices)):
                    value = line[devices[j]]
                    power = p[j] * (value.real * value.real + value.imag * value.imag)
                    first += power
                    second += power * (np.float32(1) - p[j])
                out[0, f, m, r], out[1, f, m, r] = first, second


def moments(x: Tensor, prob: Tensor) -> tuple[Tensor, Tensor]:
    _share_threads()
    out = prob.new_empty(2, *x.shape[:-1])
    _moments(_array(x), _array(prob), out.numpy())
    return out[0], out[1]


@_compiled
def _blend(out: Any, keep: Any, x: Any, slope: Any, prob: Any, shift: Any) -> None:
    frames, M, R, width = x.shape
    for task in prange(frames * M):
        f, m = task // M, task % M
        p = prob[f]
        for r in range(R):
            new, line, a, b = out[f, m, r], x[f, m, r], slope[f, m, r], shift[f, m, r]
            if keep == 0:  # `out` may be uninitialised
                for j in range(width):
                    new[j] = (a * p[j] - b) * line[j]
            else:
                for j in range(width):
                    new[j] = keep * new[j] + (a * p[j] - b) * line[j]


def blend(old: Tensor | None, keep: Tensor | float, x: Tensor, slope: Tensor, prob: Tensor, shift: Tensor) -> Tensor:
    _share_threads()
    out, keep = (x.new_empty(x.shape), 0.0) if old is None else (old.contiguous(), float(keep))
    paired = _reals(torch.complex(prob, prob))
    _blend(_reals(out), np.float32(keep), _reals(x), _per_row(slope, x), paired, _per_row(shift, x))
    return out
