"""A whole frame of `unfolding.amp` in one compiled loop, so that its arrays stay in cache.

The products and FFTs are MKL's. Grids are `[N, T, M]`, coefficients `[R, D, M]`, and the candidates'
conjugate pilots `[N, D, T]`. It is one file because Numba's cache does not see changes in another.
Numba frees an array after the last use of its name. So an array that is used only through its address must be
passed as an argument.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.kernels import mkl
from turbomp_nn._internal.kernels.jit import array_of, inner, loop
from turbomp_nn._internal.kernels.layout import LOGIT_LIMIT
from turbomp_nn._internal.threads import run

# Devices that a scan of general pilots works on at once.
_TILE = 128
_AS_IS, _TRANSPOSED, _ADJOINT = map(np.int64, b"NTC")
_single, _complex, _index = np.float32, np.complex64, np.uint64


def _array(x: Tensor, dtype: Any = _complex) -> Any:
    return np.ascontiguousarray(array_of(x), dtype)


@inner
def _product(gemm: Any, scratch: Any, shape: Any, a: Any, b: Any, c: Any) -> None:
    """c = a·b, of `shape` (rows, columns, terms). Each matrix is (address, row stride, form).

    BLAS counts by columns, so it is asked for cᵀ = bᵀ·aᵀ. It takes every argument by address.
    """
    scratch[0], scratch[1], scratch[2], scratch[3], scratch[4] = b[2], a[2], shape[1], shape[0], shape[2]
    # 0x3F800000 is the bit pattern of 1.0 in float32: BLAS's alpha. Its beta is 0.
    scratch[5], scratch[6], scratch[7], scratch[8], scratch[9] = b[1], a[1], c[1], 0x3F800000, 0
    at = np.int64(scratch.ctypes.data)
    gemm(at, at + 8, at + 16, at + 24, at + 32, at + 64, b[0], at + 40, a[0], at + 48, at + 72, c[0], at + 56)


@inner
def _correlate(
    cgemm: Any, scratch: Any, grid: Any, pilots: Any, start: int, filters: Any, back: Any, x: Any
) -> None:
    """x[r, d, m] = Σ_n filters[r, n]·Σ_t pilots[n, start + d, t]·grid[n, t, m]. `back` is scratch."""
    (N, T, M), (R, D, _), K = grid.shape, x.shape, pilots.shape[1]
    a, b, c = np.int64(pilots.ctypes.data), np.int64(grid.ctypes.data), np.int64(back.ctypes.data)
    for n in range(N):
        left, right = (a + 8 * (n * K + start) * T, T, _AS_IS), (b + 8 * n * T * M, M, _AS_IS)
        _product(cgemm, scratch, (D, M, T), left, right, (c + 8 * n * D * M, M, _AS_IS))
    left, out = (np.int64(filters.ctypes.data), N, _AS_IS), (np.int64(x.ctypes.data), D * M, _AS_IS)
    _product(cgemm, scratch, (R, D * M, N), left, (c, D * M, _AS_IS), out)


@inner
def _superpose(
    cgemm: Any, scratch: Any, previous: Any, pilots: Any, basis: Any, back: Any, grid: Any
) -> None:
    """grid[n, t, m] = Σ_d pilots*[n, d, t]·Σ_r basis[n, r]·previous[r, d, m]."""
    (N, T, M), (R, D, _) = grid.shape, previous.shape
    a, b, c = np.int64(pilots.ctypes.data), np.int64(back.ctypes.data), np.int64(grid.ctypes.data)
    left, right = (np.int64(basis.ctypes.data), R, _AS_IS), (np.int64(previous.ctypes.data), D * M, _AS_IS)
    _product(cgemm, scratch, (N, D * M, R), left, right, (b, D * M, _AS_IS))
    for n in range(N):
        left, right = (a + 8 * n * D * T, T, _ADJOINT), (b + 8 * n * D * M, M, _AS_IS)
        _product(cgemm, scratch, (T, M, D), left, right, (c + 8 * n * T * M, M, _AS_IS))


@inner
def _measure(cgemm: Any, scratch: Any, grid: Any, elements: float) -> tuple[float, float]:
    """The power and the colour of a residual."""
    (N, T, M), at = grid.shape, np.int64(grid.ctypes.data)
    covariance, trace, squares = np.empty((M, M, 1), _complex), 1e-18, 0.0
    out = np.int64(covariance.ctypes.data), M, _AS_IS
    _product(cgemm, scratch, (M, M, N * T), (at, M, _ADJOINT), (at, M, _AS_IS), out)
    for a in range(M):
        trace += covariance[a, a, 0].real
        for b in range(M):
            real, imag = np.float64(covariance[a, b, 0].real), np.float64(covariance[a, b, 0].imag)
            squares += real * real + imag * imag
    return trace / (M * elements), squares / (trace * trace) * M / (1 + M / elements)


@inner
def _by_fft(grid: Any, wave: Any, rows: Any, out: Any, ifft: Any, handle: int) -> None:
    """out[k] = Σ_m |Σ_{n,t} grid[n, t, m]·wave[n]·exp(j2π·k·rows[n·T + t]/K)|²."""
    (N, T, M), K = grid.shape, len(out)
    line, parts = np.zeros((K, 1, 1), _complex), np.zeros((2, 2 * K), _single)
    for m in range(M):
        for n in range(N):
            for t in range(T):
                line[_index(rows[n * T + t]), 0, 0] += wave[n] * grid[n, t, m]
        ifft(handle, line.ctypes.data, parts.ctypes.data)
        for j in range(2 * K):
            parts[1, j] += parts[0, j] * parts[0, j]
        for i in range(N * T):
            line[_index(rows[i]), 0, 0] = 0
    for k in range(K):
        out[k] = parts[1, 2 * k] + parts[1, 2 * k + 1]


@loop
def _spectrum_power(
    first: int, last: int, grid: Any, filters: Any, rows: Any, out: Any, ifft: Any, handle: int
) -> None:
    for task in range(first, last):
        f, r = divmod(task, filters.shape[1])
        _by_fft(grid[f], filters[f, r], rows, out[f, r], ifft, handle)


def spectrum_power(grid: Tensor, filters: Tensor, rows: Tensor, K: int) -> Tensor | None:
    (frames, N, T, M), R = grid.shape, filters.shape[1]
    if not (plan := mkl.plan(K)):
        return None
    out = np.empty((frames, R, K), np.float32)
    inputs = _array(grid), _array(filters.expand(frames, R, N)), _array(rows.view(N * T), np.int64)
    run(_spectrum_power, frames * R, out.size * M, *inputs, out, plan.backward, plan.handle)
    return torch.from_numpy(out)


@inner
def _gaussian(x: Any, v: Any, s: Any, posterior: Any) -> None:
    """Turn x into the mean given activity. `posterior` is `[2 + 2R, D]`: the LLR, a spare row, and per
    column the variance and |mean|² on one antenna."""
    R, D, M = x.shape
    for r in range(R):
        c = _single(s[r] / (s[r] + v[r]))
        cost = M * np.log1p(s[r] / v[r])
        for d in range(D):
            energy = _single(0)
            for m in range(M):
                value = x[r, d, m]
                energy += value.real * value.real + value.imag * value.imag
                x[r, d, m] = complex(c * value.real, c * value.imag)
            posterior[0, d] += c / v[r] * energy - cost
            posterior[2 + r, d], posterior[2 + R + r, d] = c * v[r], c * c * energy / M


@inner
def _mixed(
    library: Any, scratch: Any, x: Any, v: float, gain: float, mixture: Any, filters: Any, posterior: Any
) -> None:
    """As `_gaussian`, for `GaussianMixture.on_shortlist`. `filters` is `[2J, R²]` scratch."""
    (sgemm, cgemm), (log_weight, eigenvalues, projectors), (R, D, M) = library, mixture, x.shape
    J, size, at = len(log_weight), R * R, np.int64(x.ctypes.data)
    shrink = np.empty((2, R), _single)
    scatter, terms, cost = np.empty((D, size), _single), np.empty((D, 2 * J), _single), np.empty(J)
    matrix, out = np.empty((R, R, 1), _complex), np.empty((R, M, 1), _complex)
    square, packed = (np.int64(matrix.ctypes.data), R, _AS_IS), np.int64(filters.ctypes.data)
    for j in range(J):  # W_j, and J rows further W_j²
        volume = 1.0
        for r in range(R):
            ratio = gain * eigenvalues[j, r] / v
            shrink[0, r], volume = ratio / (1 + ratio), volume * (1 + ratio)
            shrink[1, r] = shrink[0, r] * shrink[0, r]
        cost[j] = M * np.log(volume) - log_weight[j]
        left, right = np.int64(shrink.ctypes.data), np.int64(projectors.ctypes.data) + 4 * j * R * size
        _product(
            sgemm,
            scratch,
            (2, size, R),
            (left, R, _AS_IS),
            (right, size, _AS_IS),
            (packed + 4 * j * size, J * size, _AS_IS),
        )
    for d in range(D):
        own = at + 8 * d * M
        _product(cgemm, scratch, (R, R, M), (own, D * M, _AS_IS), (own, D * M, _ADJOINT), square)
        for a in range(R):
            for b in range(R):
                scatter[d, a * R + b] = matrix[a, b, 0].real + matrix[a, b, 0].imag
    by_device = np.int64(scatter.ctypes.data), size, _AS_IS
    by_component = np.int64(terms.ctypes.data), 2 * J, _AS_IS
    _product(sgemm, scratch, (D, 2 * J, size), by_device, (packed, size, _TRANSPOSED), by_component)
    for d in range(D):
        peak, mass, second = -1e300, 0.0, 0.0
        for j in range(J):
            peak = max(peak, terms[d, j] / v - cost[j])
        for j in range(J):
            exponent = terms[d, j] / v - cost[j] - peak
            terms[d, j] = np.exp(_single(exponent)) if exponent > -20 else 0
            mass, second = mass + terms[d, j], second + terms[d, j] * terms[d, J + j]
        for j in range(J):
            terms[d, j] *= _single(1 / mass)
        posterior[0, d], posterior[1, d] = posterior[0, d] + peak + np.log(mass), second / mass
    _product(sgemm, scratch, (D, size, J), by_component, (packed, size, _AS_IS), by_device)
    for d in range(D):
        trace, between = 1e-30, np.float64(posterior[1, d])
        for a in range(R):
            trace += v * scatter[d, a * R + a]
            for b in range(R):
                upper, lower = _single(0.5) * scatter[d, a * R + b], _single(0.5) * scatter[d, b * R + a]
                matrix[a, b, 0] = complex(upper + lower, upper - lower)
        _product(
            cgemm,
            scratch,
            (R, M, R),
            square,
            (at + 8 * d * M, D * M, _AS_IS),
            (np.int64(out.ctypes.data), M, _AS_IS),
        )
        for r in range(R):
            energy = _single(0)
            for m in range(M):
                value = x[r, d, m] = out[r, m, 0]
                energy += value.real * value.real + value.imag * value.imag
            posterior[2 + R + r, d], between = energy / M, between - energy
        for r in range(R):
            posterior[2 + r, d] = v * scatter[d, r * R + r] * (1 + max(between, 0.0) / (M * trace))


@inner
def _scan(cgemm: Any, scratch: Any, ifft: Any, s: Any, filters: Any, source: Any, energy: Any) -> None:
    """energy[i, k] = Σ_m |Σ_{n,t} filters[i, n]·p*[k, t, n]·s[n, t, m]|²."""
    (conjugates, rows, weight, _, handle), (N, T, M), (count, K) = source, s.shape, energy.shape
    if len(rows):
        grid = np.empty((N, T, M), _complex)
        for n in range(N):
            for t in range(T):
                for m in range(M):
                    grid[n, t, m] = s[n, t, m] * weight[n, t]
        for i in range(count):
            _by_fft(grid, filters[i], rows, energy[i], ifft, handle)
        return
    back = np.empty((N, _TILE, M), _complex)
    for start in range(0, K, _TILE):
        x = np.empty((count, min(_TILE, K - start), M), _complex)
        _correlate(cgemm, scratch, s, conjugates, start, filters, back, x)
        for i in range(count):
            for d in range(x.shape[1]):
                total = _single(0)
                for m in range(M):
                    total += x[i, d, m].real * x[i, d, m].real + x[i, d, m].imag * x[i, d, m].imag
                energy[i, start + d] = total


@inner
def _new_candidates(
    score: Any, devices: Any, posterior: Any, pilots: Any, previous: Any, source: Any, settings: Any
) -> Any:
    """The next candidates, with their pilots and coefficients."""
    (N, _, T), (R, _, M), K, (conjugates, rows, weight, roots, _) = (
        pilots.shape,
        previous.shape,
        len(score),
        source,
    )
    places, kept, wanted = np.empty(len(devices), np.int64), 0, int(settings.extra_candidates)
    for d in range(len(devices)):
        if posterior[1, d] > settings.least_prob:
            places[kept], score[devices[d]] = d, -1e30
            kept += 1
    for k in range(K):
        wanted += score[k] > 0
    D = kept + min(wanted, int(settings.capacity), K - kept)
    candidates, best = np.empty(D, np.int64), np.empty(D)
    for d in range(D):
        candidates[d], best[d] = devices[places[d]] if d < kept else 0, -1e29
    for k in range(K if kept < D else 0):  # an insertion sort of the strongest
        d = D - 1
        if score[k] > best[d]:
            while d > kept and score[k] > best[d - 1]:
                candidates[d], best[d] = candidates[d - 1], best[d - 1]
                d -= 1
            candidates[d], best[d] = k, score[k]
    new_pilots, new_previous = np.empty((N, D, T), _complex), np.zeros((R, D, M), _complex)
    for r in range(R):
        for d in range(kept):
            for m in range(M):
                new_previous[r, d, m] = previous[r, places[d], m]
    for n in range(N):
        for d in range(D):
            for t in range(T):
                if d < kept:
                    new_pilots[n, d, t] = pilots[n, _index(places[d]), t]
                elif len(rows):
                    turn = _index(candidates[d]) * _index(rows[n * T + t]) % _index(K)
                    new_pilots[n, d, t] = weight[n, t] * roots[turn].conjugate()
                else:
                    new_pilots[n, d, t] = conjugates[n, _index(candidates[d]), t]
    return candidates, new_pilots, new_previous


@loop
def _converge(
    first: int,
    last: int,
    frames: Any,
    theta: Any,
    model: Any,
    mixture: Any,
    source: Any,
    dampings: Any,
    record: Any,
    sgemm: Any,
    cgemm: Any,
    ifft: Any,
    out: Any,
) -> None:
    settings = record[0]
    (basis, variances, symbols, scanned), (coefficients, probabilities, errors, summary) = model, out
    (_, N, T, M), R, K, count = frames.shape, len(variances), probabilities.shape[1], len(scanned)
    shapes, shares, elements, usual = np.empty((N, R), _single), np.empty(R), 0.0, 0.0
    filters, waves = np.empty((R, N), _complex), np.empty((count, N), _complex)
    for r in range(R):
        shares[r] = 0
        for n in range(N):
            shapes[n, r] = basis[n, r].real * basis[n, r].real + basis[n, r].imag * basis[n, r].imag
            shares[r] += shapes[n, r] / N
        usual += shares[r] * variances[r]
    for n in range(N):
        elements += symbols[n]
        for i in range(count):
            waves[i, n] = basis[n, scanned[i]].conjugate()
    energy, score, weights = np.empty((count, K), _single), np.empty(K), np.empty(count)
    v, s, spread, interference, scratch = (
        np.empty(R),
        np.empty(R),
        np.empty(R),
        np.empty(N),
        np.empty(10, np.int64),
    )
    z, weighted = np.empty((N, T, M), _complex), np.empty((N, T, M), _complex)
    for f in range(first, last):
        y, gain, rate, least_noise, floor = frames[f], theta[0, f], theta[1, f], theta[2, f], theta[3, f]
        onsager, reconstruction = np.zeros((N, T, M), _complex), np.empty((N, T, M), _complex)
        power, colour = _measure(cgemm, scratch, y, elements)
        noise = max(least_noise, power * max(colour, settings.white) / settings.white)
        candidates, posterior = np.empty(0, np.int64), np.empty((2, 0), _single)
        pilots, previous = np.empty((N, 0, T), _complex), np.empty((R, 0, M), _complex)
        x = back = previous
        last_power, last_change, scanned_power, scanned_count = 1e30, 1e30, 1e30, -1e30
        factor, age, due, converged, depth = 1.0, 0, True, False, 0
        while depth < settings.max_layers and not (converged and settings.tolerance > 0):
            residual, damping = z if depth else y, _single(dampings[min(depth, len(dampings) - 1)] * factor)
            for r in range(R):
                v[r], s[r] = 0, gain * variances[r]
            for n in range(N):
                interference[n] = interference[n] if depth else 0
                inverse = _single(1 / (interference[n] + noise))
                for r in range(R):
                    v[r] += inverse * symbols[n] * shapes[n, r]
                for t in range(T):
                    for m in range(M):
                        weighted[n, t, m] = complex(
                            residual[n, t, m].real * inverse, residual[n, t, m].imag * inverse
                        )
            pooled = 0.0
            for r in range(R):
                v[r] = 1 / v[r]
                pooled += settings.variance_inflation * v[r] / R
                for n in range(N):
                    filters[r, n] = basis[n, r].conjugate() * _single(v[r])

            if due:
                _scan(cgemm, scratch, ifft, weighted, waves, source, energy)
                total, squares, found_share, found_count = 0.0, 0.0, 0.0, 0
                for i in range(count):
                    weights[i] = s[scanned[i]] / (s[scanned[i]] + v[scanned[i]])
                    total, squares = total + weights[i], squares + weights[i] * weights[i]
                samples = M * total * total / squares
                root = 1 - 1 / (9 * samples) + settings.scan_quantile / (3 * np.sqrt(samples))
                for i in range(count):
                    weights[i] *= total / squares * v[scanned[i]]
                for k in range(K):
                    own = 0.0
                    for i in range(count):
                        own += weights[i] * energy[i, k]
                    score[k] = own - samples * root * root * root
                    if score[k] > 0:
                        found_share, found_count = (
                            found_share + (own - samples) / (M * elements),
                            found_count + 1,
                        )
                unsuited = found_share < settings.least_found_share or found_count > settings.most_found
                if settings.selective and unsuited and not depth:
                    break
                candidates, pilots, previous = _new_candidates(
                    score, candidates, posterior, pilots, previous, source, settings
                )
                x, back = (
                    np.empty((R, len(candidates), M), _complex),
                    np.empty((N, len(candidates), M), _complex),
                )
                posterior = np.empty((2 + 2 * R, len(candidates)), _single)

            D, logit = len(candidates), np.log(rate / (1 - rate))
            _correlate(cgemm, scratch, weighted, pilots, np.int64(0), filters, back, x)
            for d in range(D):
                posterior[0, d] = logit
            for r in range(R):
                for d in range(D):
                    for m in range(M):
                        x[r, d, m] += previous[r, d, m]
            if mixture is None:
                _gaussian(x, v, s, posterior)
            else:
                wiener = np.empty((2 * len(mixture[0]), R * R), _single)
                _mixed((sgemm, cgemm), scratch, x, pooled, gain, mixture, wiener, posterior)
            active, sure, found = 0.0, 0.0, 0.0
            for d in range(D):
                p = 1 / (1 + np.exp(-min(max(np.float64(posterior[0, d]), -LOGIT_LIMIT), LOGIT_LIMIT)))
                posterior[1, d], active, sure = p, active + p, sure + p * p
            for r in range(R):
                spread[r] = 0
                for d in range(D):
                    prob, variance, strength = posterior[1, d], posterior[2 + r, d], posterior[2 + R + r, d]
                    spread[r] += prob * (variance + (1 - prob) * strength)
                    found += prob * (variance + strength) * shares[r] / usual
                    new, old = damping * prob, _single(1) - damping
                    for m in range(M):
                        a, b = x[r, d, m], previous[r, d, m]
                        previous[r, d, m] = complex(new * a.real + old * b.real, new * a.imag + old * b.imag)
                if mixture is not None:
                    spread[r] *= v[r] / pooled

            _superpose(cgemm, scratch, previous, pilots, basis, back, reconstruction)
            explained, change, old = 0.0, 0.0, _single(1) - damping
            for n in range(N):
                new = _single(0)
                for r in range(R):
                    new += _single(damping * spread[r] * shapes[n, r])
                interference[n] = new + old * interference[n]
                explained += interference[n] * symbols[n] / elements
                for t in range(T):
                    for m in range(M):
                        a, b = weighted[n, t, m], onsager[n, t, m]
                        onsager[n, t, m] = b = complex(
                            new * a.real + old * b.real, new * a.imag + old * b.imag
                        )
                        b += y[n, t, m] - reconstruction[n, t, m]
                        a = b - residual[n, t, m]
                        z[n, t, m], change = b, change + (a.real * a.real + a.imag * a.imag)
            power, colour = _measure(cgemm, scratch, z, elements)
            noise = max(least_noise, power * max(colour, settings.white) / settings.white - explained)
            if settings.learns_rate:
                rate = min(max(active / K, settings.least_rate), settings.max_rate)
            if settings.learns_gain:
                least = settings.least_pilot_snr / (N * T) * (noise + settings.least_noise)
                gain = min(max(found / (active + 1e-6), least), 2 / (K * rate))

            depth, age = depth + 1, age + 1
            grown = sure > scanned_count + 0.5
            complete = power >= settings.rescan_share * scanned_power and not grown
            stalled = power >= (settings.early_stall_share if grown else settings.stall_share) * last_power
            change /= N * M * T * damping * damping
            converged = change <= settings.tolerance * power and complete and age >= settings.least_gap
            if grown:
                factor = 1.0
            elif change > settings.damping_threshold * last_change and age >= settings.least_gap:
                factor = max(factor * settings.damping_shrink, settings.least_damping_factor)
            last_power, last_change = power, change
            due = (
                depth % int(settings.least_gap) == 0
                and not complete
                and (stalled or age >= settings.most_gap)
            )
            if due:
                scanned_power, scanned_count, age = power, sure, 0

        summary[0, f], summary[1, f], summary[2, f] = converged, depth, noise
        summary[3, f], summary[4, f], summary[5, f] = gain, rate, power
        lost = settings.abstain > 0 and power > settings.nothing_explained and noise > (1 + floor) / 2
        for d in range(len(candidates)):
            if lost and posterior[0, d] <= settings.beyond_doubt:
                continue
            k, prob, error = candidates[d], posterior[1, d], settings.mismatch * gain
            for r in range(R):
                error += shares[r] * (posterior[2 + r, d] + (1 - prob) * posterior[2 + R + r, d])
                for m in range(M):
                    coefficients[f, k, m, r] = x[r, d, m] * prob
            probabilities[f, k], errors[f, k] = prob, prob * error


def converge(
    y: Tensor,
    theta: Tensor,
    model: tuple[Tensor, ...],
    mixture: tuple[Tensor, ...] | None,
    pilots: tuple[Tensor, ...],
    K: int,
    dampings: list[float],
    settings: dict[str, float],
) -> tuple[Tensor, ...] | None:
    """The result of `unfolding.amp` for `BernoulliGaussian` or `GaussianMixture`.

    Args:
        y: `[frames, M, N·T]`.
        theta: `[4, frames]` the initial gain, λ and σ_w², and the given noise variance.
        model: The basis `[N, R]`, its variances, each subcarrier's used symbols, and the scanned columns.
        mixture: ln w `[J]`, e `[J, R]` and the packed projectors `[J, R, R²]`; None for Bernoulli-Gaussian.
        pilots: Their conjugates `[N, K, T]`; or DFT rows `[N·T]`, conjugate weights `[N, T]` and the K roots.
        dampings: One for each layer. Deeper layers use the last.
        settings: The loop reads them by name, as the fields of a NumPy record.

    Returns:
        The coefficients, probabilities and error variances of an `Estimate`. Then `[6, frames]`: converged,
        layers, noise, gain, λ and the residual's power. A skipped frame has 0 layers.
    """
    (frames, M, _), (N, R), by_rows = y.shape, model[0].shape, len(pilots) > 1
    plan, products, T = mkl.plan(K if by_rows else 2), mkl.products(), y.shape[2] // N
    if not plan or not products:
        return None
    source: list[Any] = [
        np.empty((0, 0, 0), _complex),
        np.empty(0, np.int64),
        np.empty((0, 0), _complex),
        np.empty(0, _complex),
    ]
    if by_rows:
        source[1:] = (
            _array(pilots[0].view(N * T), np.int64),
            _array(pilots[1].view(N, T)),
            _array(pilots[2].view(K)),
        )
    else:
        source[0] = _array(pilots[0].view(N, K, T))
    tables = tuple(map(_array, model, (_complex, _single, _single, np.int64)))
    parts = None if mixture is None else tuple(_array(part, _single) for part in mixture)
    devices = np.zeros((2, frames, K), _single)
    out = np.zeros((frames, K, M, R), _complex), devices[0], devices[1], np.empty((6, frames), _single)
    inputs = (
        _array(y.mT.unflatten(1, (N, T))),
        _array(theta.view(4, frames), float),
        tables,
        parts,
        (*source, plan.handle),
    )
    record = np.array([tuple(settings.values())], [(name, float) for name in settings])
    run(_converge, frames, frames * 2**17, *inputs, np.array(dampings), record, *products, plan.backward, out)
    return tuple(map(torch.from_numpy, out))
