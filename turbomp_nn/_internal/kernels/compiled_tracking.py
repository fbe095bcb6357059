"""Compiled CPU versions of the sums in `tracking`, which documents them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.kernels.jit import array_of, filled, inner, loop, new_complex, reals
from turbomp_nn._internal.kernels.layout import LEAST_EXPONENT

_single = np.float32
# Items that `mixed_filters` works on at once, so that their terms stay in cache.
_TILE = 256


@inner
def _exp(x: Any) -> Any:
    """exp(x) for −30 ≤ x ≤ 0, as a series for exp(x/32) to the power 32. np.exp does not vectorise."""
    x, y = x * _single(1 / 32), _single(1)
    for order in range(7, 0, -1):
        y = _single(1) + x * y * _single(1 / order)
    for _ in range(5):
        y *= y
    return y


@loop
def _grid_posterior(
    energy: Any, places: Any, shrink: Any, cost: Any, count: Any, rows: Any, columns: Any, terms: Any
) -> None:
    """The results overwrite `count`, `rows` and `columns`."""
    J, R, L = shrink.shape
    flat = terms.reshape(J * L)
    for n in range(len(energy)):
        for j in range(J):
            term, row, antennas = terms[j], rows[n, j], count[n]
            for level in range(L):
                term[level] = row + columns[n, level] - antennas * cost[j, level]
        j = 0
        for mode in range(len(places)):
            while places[mode] >= (j + 1) * R:
                j += 1
            term, factor, e = terms[j], shrink[j, places[mode] - j * R], energy[n, mode]
            for level in range(L):
                term[level] += e * factor[level]
        peak, mass = flat[0], _single(0)
        for i in range(J * L):
            peak = flat[i] if flat[i] > peak else peak
        for i in range(J * L):
            flat[i] = _exp(max(flat[i] - peak, _single(LEAST_EXPONENT)))
        by_column = columns[n]
        for level in range(L):
            by_column[level] = 0
        for j in range(J):
            term, total = terms[j], _single(0)
            for level in range(L):
                total += term[level]
                by_column[level] += term[level]
            rows[n, j], mass = total, mass + total
        for j in range(J):
            rows[n, j] /= mass
        for level in range(L):
            columns[n, level] /= mass
        count[n] = peak + np.log(mass)


def grid_posterior(
    energy: Tensor, places: Tensor, shrink: Tensor, cost: Tensor, count: Tensor, rows: Tensor, columns: Tensor
) -> tuple[Tensor, ...]:
    n, (J, _, L) = len(energy), shrink.shape
    tables = (np.ascontiguousarray(array_of(x)) for x in (energy, places, shrink, cost))
    answers = filled(count, (n,)), filled(rows, (n, J)), filled(columns, (n, L))
    _grid_posterior(*tables, *answers, np.empty((J, L), np.float32))
    return tuple(map(torch.from_numpy, answers))


@loop
def _scatter_by_mode(x: Any, out: Any, total: Any) -> None:
    _, B, M, width = x.shape
    for n in range(len(x)):
        for p in range(B):
            for q in range(p + 1):
                for i in range(width):
                    total[i] = 0
                for m in range(M):
                    a, b = x[n, p, m], x[n, q, m]
                    for i in range(width):
                        total[i] += a[i] * b[i]
                for r in range(width // 2):
                    out[n, p, q, r] = out[n, q, p, r] = total[2 * r] + total[2 * r + 1]


def scatter_by_mode(x: Tensor) -> Tensor:
    n, B, _, R = x.shape
    out = np.empty((n, B, B, R), np.float32)
    _scatter_by_mode(reals(x, x.shape), out, np.empty(2 * R, np.float32))
    return torch.from_numpy(out)


@loop
def _row_products(a: Any, b: Any, out: Any) -> None:
    for n in range(len(a)):
        for p in range(a.shape[1]):
            for q in range(b.shape[1]):
                u, v, real, imag = a[n, p], b[n, q], _single(0), _single(0)
                for i in range(len(u) // 2):
                    real += u[2 * i] * v[2 * i] + u[2 * i + 1] * v[2 * i + 1]
                    imag += u[2 * i + 1] * v[2 * i] - u[2 * i] * v[2 * i + 1]
                out[n, p, 2 * q], out[n, p, 2 * q + 1] = real, imag


def row_products(a: Tensor, b: Tensor) -> Tensor:
    (n, rows, length), columns = a.shape, b.shape[1]
    out, array = new_complex((n, rows, columns))
    _row_products(reals(a, a.shape), reals(b, (n, columns, length)), array)
    return out


@loop
def _match_and_lag(noisy: Any, mean: Any, match: Any, lagged: Any) -> None:
    N = mean.shape[2] // 2
    for n in range(len(mean)):
        out, real, imag = match[n], _single(0), _single(0)
        for i in range(2 * N):
            out[i] = 0
        for m in range(mean.shape[1]):
            u, g = noisy[n, m], mean[n, m]
            for i in range(N):
                out[2 * i] += g[2 * i] * u[2 * i] + g[2 * i + 1] * u[2 * i + 1]
                out[2 * i + 1] += g[2 * i] * u[2 * i + 1] - g[2 * i + 1] * u[2 * i]
            for i in range(N - 1):
                real += g[2 * i] * g[2 * i + 2] + g[2 * i + 1] * g[2 * i + 3]
                imag += g[2 * i] * g[2 * i + 3] - g[2 * i + 1] * g[2 * i + 2]
        lagged[2 * n], lagged[2 * n + 1] = real, imag


def match_and_lag(noisy: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    n, _, N = mean.shape
    (match, match_array), (lagged, lagged_array) = new_complex((n, N)), new_complex((n,))
    _match_and_lag(reals(noisy, mean.shape), reals(mean, mean.shape), match_array, lagged_array)
    return match, lagged


@loop
def _mixed_filters(
    energy: Any, shrink: Any, cost: Any, rows: Any, columns: Any, means: Any, scratch: Any
) -> None:
    """The activity LLR overwrites `rows[0]`."""
    (J, L, R), terms, peak, mass = shrink.shape, scratch[2:], scratch[0], scratch[1]
    for start in range(0, energy.shape[2], _TILE):
        count = min(_TILE, energy.shape[2] - start)
        for i in range(count):
            peak[i], mass[i] = -1e30, 0
        for j in range(J):
            for level in range(L):
                term, row, column = terms[j * L + level], rows[j, start:], columns[level, start:]
                for i in range(count):
                    term[i] = row[i] + column[i] - cost[j, level]
                for r in range(R):
                    e, factor = energy[j, r, start:], shrink[j, level, r]
                    for i in range(count):
                        term[i] += factor * e[i]
                for i in range(count):
                    peak[i] = max(peak[i], term[i])
        for k in range(J * L):
            term = terms[k]
            for i in range(count):
                term[i] = _exp(max(term[i] - peak[i], _single(LEAST_EXPONENT)))
                mass[i] += term[i]
        llr = rows[0, start:]
        for i in range(count):
            llr[i], mass[i] = peak[i] + np.log(mass[i]), 1 / mass[i]
        for j in range(J):
            for r in range(R):
                first, second = means[0, j, r, start:], means[1, j, r, start:]
                for i in range(count):
                    first[i] = second[i] = 0
                for level in range(L):
                    term, factor = terms[j * L + level], shrink[j, level, r]
                    for i in range(count):
                        share = factor * term[i] * mass[i]
                        first[i] += share
                        second[i] += factor * share


def mixed_filters(
    energy: Tensor, shrink: Tensor, cost: Tensor, rows: Tensor, columns: Tensor
) -> tuple[Tensor, ...]:
    (J, L, R), n = shrink.shape, energy.shape[2]
    tables = (np.ascontiguousarray(array_of(x)) for x in (energy, shrink, cost))
    llr, means = filled(rows, (J, n)), np.empty((2, J, R, n), _single)
    _mixed_filters(*tables, llr, filled(columns, (L, n)), means, np.empty((2 + J * L, _TILE), _single))
    return tuple(map(torch.from_numpy, (llr[0], *means)))
