"""A whole frame of `unfolding.amp` in one compiled loop, so that its arrays stay in cache.

Read it from `_converge` upwards. Each step names the plain function that defines it. The products and FFTs
are MKL's. Grids are `[N, T, M]`, and coefficients `[R, D, M]`. It is one file because Numba's cache does not
see changes in another.
"""

from collections import namedtuple
from typing import Any, NamedTuple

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
# The numbers that a frame carries from layer to layer, with their start values. `converge` adds θ.
_FRAME = dict.fromkeys(("power", "layers", "converged", "age"), 0.0) | {"factor": 1.0, "due": 1.0}
_FRAME |= {"last_power": 1e30, "last_change": 1e30, "scanned_power": 1e30, "scanned_count": -1e30}


# The constants of a call, as in `AmpIteration`.
#   basis, squared_basis: Ψ and |Ψ|², `[N, R]`.
#   shares, variances: `[R]` each column's mean of |Ψ|², and its prior variance.
#   symbols: `[N]` how many symbols of each subcarrier carry pilots.
#   scanned, waves: The columns that a scan looks at, and those columns as `[columns, N]`.
#   dampings: One for each layer. Deeper layers use the last.
_Model = namedtuple("_Model", "basis squared_basis shares variances symbols scanned waves dampings")


class _Book(NamedTuple):
    """All conjugate pilots `[N, K, T]`; or DFT rows `[N·T]`, conjugate weights `[N, T]` and the K roots."""

    conjugates: Any = np.empty((0, 0, 0), _complex)
    rows: Any = np.empty(0, np.int64)
    weight: Any = np.empty((0, 0), _complex)
    roots: Any = np.empty(0, _complex)


# The D candidates.
#   pilots: `[N, D, T]` their conjugate pilots.
#   mean, x: `[R, D, M]` the damped estimate, and the message that the denoiser turns into E[x | active].
#   llr, prob: `[D]` the log-odds of activity, and its probability.
#   variance, strength: `[R, D]` Var(x | active) and |E[x | active]|², on one antenna.
_Listed = namedtuple("_Listed", "devices pilots mean x llr prob variance strength")


@inner
def _reals(a: Any) -> Any:
    """A complex array of three axes as rows of interleaved real numbers, which the compiler vectorises."""
    return _matrix(a).view(_single)


@inner
def _matrix(a: Any) -> Any:
    return a.reshape((a.shape[0], a.shape[1] * a.shape[2]))


@inner
def _row_length(a: Any) -> int:
    return a.strides[0] // a.itemsize if len(a) > 1 else a.shape[1]


@inner
def _product(blas: Any, a: Any, a_form: int, b: Any, b_form: int, c: Any) -> None:
    """c = a·b, for matrices with contiguous rows. `blas` is a gemm and ten integers of scratch.

    BLAS counts by columns, so it is asked for cᵀ = bᵀ·aᵀ. It takes every argument by address.
    """
    gemm, scratch = blas
    scratch[0], scratch[1], scratch[2], scratch[3] = b_form, a_form, c.shape[1], c.shape[0]
    scratch[4] = a.shape[1] if a_form == _AS_IS else a.shape[0]
    scratch[5], scratch[6], scratch[7] = _row_length(b), _row_length(a), _row_length(c)
    scratch[8], scratch[9] = 0x3F800000, 0  # alpha is 1.0 in float32, and beta is 0
    at, A, B, C = np.int64(scratch.ctypes.data), a.ctypes.data, b.ctypes.data, c.ctypes.data
    gemm(at, at + 8, at + 16, at + 24, at + 32, at + 64, B, at + 40, A, at + 48, at + 72, C, at + 56)


@inner
def _correlate(cgemm: Any, grid: Any, pilots: Any, start: int, filters: Any, x: Any) -> None:
    """x[r, d, m] = Σ_n filters[r, n]·Σ_t pilots[n, start + d, t]·grid[n, t, m]."""
    _, D, M = x.shape
    matched = np.empty((len(grid), D, M), _complex)
    for n in range(len(grid)):
        _product(cgemm, pilots[n][start : start + D], _AS_IS, grid[n], _AS_IS, matched[n])
    _product(cgemm, filters, _AS_IS, _matrix(matched), _AS_IS, _matrix(x))


@inner
def _superpose(cgemm: Any, listed: Any, basis: Any) -> Any:
    """A x: grid[n, t, m] = Σ_d pilots*[n, d, t]·Σ_r basis[n, r]·mean[r, d, m]."""
    (N, D, T), M = listed.pilots.shape, listed.mean.shape[2]
    channels, grid = np.empty((N, D, M), _complex), np.empty((N, T, M), _complex)
    _product(cgemm, basis, _AS_IS, _matrix(listed.mean), _AS_IS, _matrix(channels))
    for n in range(N):
        _product(cgemm, listed.pilots[n], _ADJOINT, channels[n], _AS_IS, grid[n])
    return grid


@inner
def _energy(row: Any) -> Any:
    total = _single(0)
    for value in row:
        total += value.real * value.real + value.imag * value.imag
    return total


@inner
def _by_fft(grid: Any, wave: Any, rows: Any, out: Any, fft: Any) -> None:
    """out[k] = Σ_m |Σ_{n,t} grid[n, t, m]·wave[n]·exp(j2π·k·rows[n·T + t]/K)|²."""
    (N, T, M), K, (ifft, handle) = grid.shape, len(out), fft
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


@inner
def _matched_power(cgemm: Any, fft: Any, grid: Any, waves: Any, book: Any, K: int) -> Any:
    """`operators.matched.matched_power`, `[waves, K]`."""
    (N, T, M), power = grid.shape, np.empty((len(waves), K), _single)
    if len(book.rows):
        weighted = grid * book.weight.reshape((N, T, 1))
        for i in range(len(waves)):
            _by_fft(weighted, waves[i], book.rows, power[i], fft)
        return power
    for start in range(0, K, _TILE):
        x = np.empty((len(waves), min(_TILE, K - start), M), _complex)
        _correlate(cgemm, grid, book.conjugates, start, waves, x)
        for i in range(len(waves)):
            for d in range(x.shape[1]):
                power[i, start + d] = _energy(x[i, d])
    return power


@inner
def _scan(power: Any, v: Any, M: int, frame: Any, model: Any, settings: Any, score: Any) -> bool:
    """`AmpIteration.scan`. Returns whether a few devices hold most of the power."""
    weights, total, squares = np.empty(len(power), _single), 0.0, 0.0
    for i in range(len(power)):
        s, own = frame.gain * model.variances[model.scanned[i]], v[model.scanned[i]]
        c = s / (s + own)
        weights[i], total, squares = c * own, total + c, squares + c * c
    samples = M * total * total / squares
    root = 1 - 1 / (9 * samples) + settings.scan_quantile / (3 * np.sqrt(samples))
    threshold, excess, found = samples * root * root * root, 0.0, 0
    for k in range(len(score)):
        energy = _single(0)
        for i in range(len(power)):
            energy += weights[i] * power[i, k]
        score[k] = energy * (total / squares) - threshold
        if score[k] > 0:
            excess, found = excess + score[k] + threshold - samples, found + 1
    return excess >= settings.least_found_share * M * settings.elements and found <= settings.most_found


@inner
def _choose(score: Any, old: Any, settings: Any) -> Any:
    """`Shortlist.update`: the next candidates, and the old places of the first of them, which are kept."""
    K, places, kept = len(score), np.empty(len(old.devices), np.int64), 0
    listed, wanted = np.zeros(K, np.int64), int(settings.extra_candidates)
    for d in range(len(old.devices)):
        if old.prob[d] > settings.least_prob:
            places[kept], listed[old.devices[d]] = d, 1
            kept += 1
    for k in range(K):
        wanted += score[k] > 0 and not listed[k]
    D = kept + min(wanted, int(settings.capacity), K - kept)
    devices, best = np.empty(D, np.int64), np.empty(D, _single)
    for d in range(D):
        devices[d], best[d] = old.devices[places[d]] if d < kept else 0, -1e29
    for k in range(K if kept < D else 0):  # an insertion sort of the strongest
        d = D - 1
        if score[k] > best[d] and not listed[k]:
            while d > kept and score[k] > best[d - 1]:
                devices[d], best[d] = devices[d - 1], best[d - 1]
                d -= 1
            devices[d], best[d] = k, score[k]
    return devices, places[:kept]


@inner
def _new_list(devices: Any, N: int, T: int, M: int, R: int) -> Any:
    D = len(devices)
    arrays = np.empty((N, D, T), _complex), np.zeros((R, D, M), _complex), np.empty((R, D, M), _complex)
    odds, moments = np.empty((2, D), _single), np.empty((2 * R, D), _single)
    return _Listed(devices, *arrays, odds[0], odds[1], moments[:R], moments[R:])


@inner
def _enter(devices: Any, places: Any, old: Any, book: Any) -> Any:
    """`AmpIteration.enter`, with the estimates of the kept candidates."""
    (N, _, T), (R, _, M) = old.pilots.shape, old.mean.shape
    new = _new_list(devices, N, T, M, R)
    for r in range(R):
        for d in range(len(places)):
            for m in range(M):
                new.mean[r, d, m] = old.mean[r, places[d], m]
    for n in range(N):
        for d in range(len(devices)):
            for t in range(T):
                if d < len(places):
                    new.pilots[n, d, t] = old.pilots[n, _index(places[d]), t]
                elif len(book.rows):
                    turn = _index(devices[d]) * _index(book.rows[n * T + t]) % _index(len(book.roots))
                    new.pilots[n, d, t] = book.weight[n, t] * book.roots[turn].conjugate()
                else:
                    new.pilots[n, d, t] = book.conjugates[n, _index(devices[d]), t]
    return new


@inner
def _whiten(residual: Any, interference: Any, noise: float, model: Any) -> Any:
    """`DiagonalCovariance.solve`: z/S, and v_ext = 1/γ of each column."""
    whitened, v = np.empty(residual.shape, _complex), np.zeros(len(model.shares), _single)
    source, target = _reals(residual), _reals(whitened)
    for n in range(len(source)):
        inverse = _single(1 / (interference[n] + noise))
        for r in range(len(v)):
            v[r] += inverse * model.symbols[n] * model.squared_basis[n, r]
        for j in range(source.shape[1]):
            target[n, j] = inverse * source[n, j]
    return whitened, np.reciprocal(v)


@inner
def _linear(cgemm: Any, whitened: Any, v: Any, basis: Any, listed: Any) -> None:
    """Module A: x = mean + Aᴴ(z/S)/γ."""
    filters = np.empty((len(v), len(basis)), _complex)
    for r in range(len(v)):
        for n in range(len(basis)):
            filters[r, n] = basis[n, r].conjugate() * v[r]
    _correlate(cgemm, whitened, listed.pilots, np.int64(0), filters, listed.x)
    x, mean = _reals(listed.x), _reals(listed.mean)
    for r in range(len(x)):
        for j in range(x.shape[1]):
            x[r, j] += mean[r, j]


@inner
def _gaussian(listed: Any, v: Any, gain: float, variances: Any) -> None:
    """`BernoulliGaussian.forward`. It adds to `llr`, and turns x into the mean given activity."""
    (R, D, M), parts = listed.x.shape, _reals(listed.x)
    for r in range(R):
        s = gain * variances[r]
        c, cost = _single(s / (s + v[r])), M * np.log1p(s / v[r])
        for d in range(D):
            energy = _energy(listed.x[r, d])
            listed.llr[d] += c / v[r] * energy - cost
            listed.variance[r, d], listed.strength[r, d] = c * v[r], c * c * energy / M
        for j in range(parts.shape[1]):
            parts[r, j] *= c


@inner
def _wiener_filters(sgemm: Any, snr: float, M: int, mixture: Any) -> Any:
    """Packed W_j and, J rows further, W_j²; and each component's cost M·Σ_i ln(1 + s_ji/v) − ln w_j."""
    log_weight, eigenvalues, projectors = mixture
    J, R = eigenvalues.shape
    filters, cost, shrink = np.empty((2 * J, R * R), _single), np.empty(J), np.empty((2, R), _single)
    for j in range(J):
        volume = 1.0
        for r in range(R):
            ratio = snr * eigenvalues[j, r]
            shrink[0, r], volume = ratio / (1 + ratio), volume * (1 + ratio)
            shrink[1, r] = shrink[0, r] * shrink[0, r]
        cost[j] = M * np.log(volume) - log_weight[j]
        _product(sgemm, shrink, _AS_IS, projectors[j], _AS_IS, filters[j::J])
    return filters, cost


@inner
def _component_shares(terms: Any, cost: Any, v: float) -> tuple[float, float]:
    """Turn tr(W_j S), the first half of `terms`, into the shares r_j. Gives the LLR and Σ_j r_j·|W_j x|²."""
    J, peak, mass, second = len(cost), -1e300, 0.0, 0.0
    for j in range(J):
        peak = max(peak, terms[j] / v - cost[j])
    for j in range(J):
        exponent = terms[j] / v - cost[j] - peak
        terms[j] = np.exp(_single(exponent)) if exponent > -20 else 0
        mass, second = mass + terms[j], second + terms[j] * terms[J + j]
    for j in range(J):
        terms[j] *= _single(1 / mass)
    return peak + np.log(mass), second / mass


@inner
def _filter(cgemm: Any, packed: Any, second: float, v: float, listed: Any, d: int) -> None:
    """Apply the packed Σ_j r_j·W_j to candidate d. Its variance includes the spread of the components."""
    R, _, M = listed.x.shape
    matrix, out, trace = np.empty((R, R), _complex), np.empty((R, M), _complex), 1e-30
    for a in range(R):
        trace += v * packed[a * R + a]
        for b in range(R):
            upper, lower = _single(0.5) * packed[a * R + b], _single(0.5) * packed[b * R + a]
            matrix[a, b] = complex(upper + lower, upper - lower)
    _product(cgemm, matrix, _AS_IS, listed.x[:, d], _AS_IS, out)
    for r in range(R):
        energy = _energy(out[r])
        listed.strength[r, d], second = energy / M, second - energy
        for m in range(M):
            listed.x[r, d, m] = out[r, m]
    for r in range(R):
        listed.variance[r, d] = v * packed[r * R + r] * (1 + max(second, 0.0) / (M * trace))


@inner
def _mixed(sgemm: Any, cgemm: Any, listed: Any, v: float, gain: float, mixture: Any) -> None:
    """As `_gaussian`, for `GaussianMixture.on_shortlist` with the pooled variance v."""
    (R, D, M), J = listed.x.shape, len(mixture[0])
    filters, cost = _wiener_filters(sgemm, gain / v, M, mixture)
    packed, terms = np.empty((D, R * R), _single), np.empty((D, 2 * J), _single)
    matrix, second = np.empty((R, R), _complex), np.empty(D)
    for d in range(D):  # the scatter matrices
        _product(cgemm, listed.x[:, d], _AS_IS, listed.x[:, d], _ADJOINT, matrix)
        for a in range(R):
            for b in range(R):
                packed[d, a * R + b] = matrix[a, b].real + matrix[a, b].imag
    _product(sgemm, packed, _AS_IS, filters, _TRANSPOSED, terms)
    for d in range(D):
        llr, second[d] = _component_shares(terms[d], cost, v)
        listed.llr[d] += llr
    _product(sgemm, terms[:, :J], _AS_IS, filters[:J], _AS_IS, packed)
    for d in range(D):
        _filter(cgemm, packed[d], second[d], v, listed, d)


@inner
def _denoise(gemms: Any, listed: Any, v: Any, frame: Any, model: Any, mixture: Any, settings: Any) -> Any:
    """The prior and Module D. Returns each column's posterior variance, summed over the candidates."""
    (R, D, _), pooled = listed.x.shape, 0.0
    listed.llr.fill(np.log(frame.rate / (1 - frame.rate)))
    if mixture is None:
        _gaussian(listed, v, frame.gain, model.variances)
    else:
        pooled = settings.variance_inflation * v.sum() / R
        _mixed(gemms[0], gemms[1], listed, pooled, frame.gain, mixture)
    for d in range(D):
        listed.prob[d] = 1 / (1 + np.exp(-min(max(np.float64(listed.llr[d]), -LOGIT_LIMIT), LOGIT_LIMIT)))
    spread = np.zeros(R, _single)
    for r in range(R):
        for d in range(D):
            spread[r] += _variance(listed, r, d) * (v[r] / pooled if pooled else 1.0)
    return spread


@inner
def _variance(listed: Any, r: int, d: int) -> float:
    """Var(x) = p·Var(x | active) + p(1−p)·|E[x | active]|²."""
    return listed.prob[d] * (listed.variance[r, d] + (1 - listed.prob[d]) * listed.strength[r, d])


@inner
def _damp(listed: Any, damping: Any) -> None:
    """mean = δ·p·E[x | active] + (1 − δ)·mean."""
    (R, D, M), x, mean = listed.x.shape, _reals(listed.x), _reals(listed.mean)
    for r in range(R):
        for d in range(D):
            new, old = damping * listed.prob[d], _single(1) - damping
            for j in range(_index(2 * M * d), _index(2 * M * (d + 1))):
                mean[r, j] = new * x[r, j] + old * mean[r, j]


@inner
def _next_residual(grids: Any, spread: Any, squared_basis: Any, interference: Any, damping: Any) -> float:
    """`AmpState.updated`, in place, with the damped S − σ_w². Returns the undamped change of the residual."""
    y, signal, whitened, onsager, residual = grids
    change, old = 0.0, _single(1) - damping
    for n in range(len(y)):
        new, energy = _single(0), _single(0)
        for r in range(len(spread)):
            new += damping * spread[r] * squared_basis[n, r]
        interference[n] = new + old * interference[n]
        for j in range(y.shape[1]):
            onsager[n, j] = new * whitened[n, j] + old * onsager[n, j]
            step = y[n, j] - signal[n, j] + onsager[n, j] - residual[n, j]
            residual[n, j], energy = y[n, j] - signal[n, j] + onsager[n, j], energy + step * step
        change += energy  # type: ignore[assignment]
    return 2 * change / (y.size * damping * damping)


@inner
def _measure(cgemm: Any, grid: Any, interference: Any, frame: Any, symbols: Any, settings: Any) -> None:
    """`AmpIteration._measured`: the residual's power, and σ_w² under the residual rule."""
    (N, T, M), trace, squares = grid.shape, 1e-18, 0.0
    rows, covariance = grid.reshape((N * T, M)), np.empty((M, M), _complex)
    _product(cgemm, rows, _ADJOINT, rows, _AS_IS, covariance)
    for m in range(M):
        trace, squares = trace + covariance[m, m].real, squares + _energy(covariance[m])
    explained = (interference * symbols).sum() / settings.elements
    colour = squares / (trace * trace) * M / (1 + M / settings.elements)
    frame.power = trace / (M * settings.elements)
    frame.noise = max(frame.least_noise, frame.power * max(colour / settings.white, 1.0) - explained)


@inner
def _learn(listed: Any, K: int, frame: Any, model: Any, settings: Any) -> None:
    """`em.updated`: λ and the gain."""
    (N, D, T), active, found = listed.pilots.shape, listed.prob.sum(), 0.0
    usual = (model.shares * model.variances).sum()
    for r in range(len(model.shares)):
        for d in range(D):
            found += listed.prob[d] * (listed.variance[r, d] + listed.strength[r, d]) * model.shares[r]
    if settings.learns_rate:
        frame.rate = min(max(active / K, settings.least_rate), settings.max_rate)
    if settings.learns_gain:
        least = settings.least_pilot_snr / (N * T) * (frame.noise + settings.least_noise)
        frame.gain = min(max(found / usual / (active + 1e-6), least), 2 / (K * frame.rate))


@inner
def _review(prob: Any, change: float, frame: Any, s: Any) -> None:
    """`Shortlist.review` and the end of a layer in `unfold`: convergence, the damping and the next scan."""
    frame.layers, frame.age, count = frame.layers + 1, frame.age + 1, _energy(prob)
    grown = count > frame.scanned_count + 0.5
    complete = frame.power >= s.rescan_share * frame.scanned_power and not grown
    stalled = frame.power >= (s.early_stall_share if grown else s.stall_share) * frame.last_power
    frame.converged = change <= s.tolerance * frame.power and complete and frame.age >= s.least_gap
    if grown:
        frame.factor = 1.0
    elif change > s.damping_threshold * frame.last_change and frame.age >= s.least_gap:
        frame.factor = max(frame.factor * s.damping_shrink, s.least_damping_factor)
    frame.last_power, frame.last_change = frame.power, change
    frame.due = frame.layers % s.least_gap == 0 and not complete and (stalled or frame.age >= s.most_gap)
    if frame.due:
        frame.scanned_power, frame.scanned_count, frame.age = frame.power, count, 0


@inner
def _report(listed: Any, frame: Any, shares: Any, settings: Any, out: Any, f: int) -> None:
    """`AmpIteration.estimate`, for the candidates."""
    lost = frame.power > settings.nothing_explained and frame.noise > (1 + frame.floor) / 2
    for d in range(len(listed.devices)):
        k, prob = listed.devices[d], listed.prob[d]
        out.llr[f, k], out.listed[f, k] = listed.llr[d], True
        if settings.abstain and lost and listed.llr[d] <= settings.beyond_doubt:
            continue
        out.prob[f, k], out.error[f, k] = prob, prob * settings.mismatch * frame.gain
        for r in range(len(shares)):
            out.error[f, k] += shares[r] * _variance(listed, r, d)
            for m in range(listed.x.shape[2]):
                out.coefficients[f, k, m, r] = listed.x[r, d, m] * prob


@loop
def _converge(
    first: int, last: int, grids: Any, frames: Any, constants: Any, mixture: Any, library: Any, out: Any
) -> None:
    (model, book, record), (_, N, T, M), K = constants, grids.shape, out.prob.shape[1]
    settings, scratch = record[0], np.empty(10, np.int64)
    sgemm, cgemm, fft = (library[0], scratch), (library[1], scratch), library[2:]
    for f in range(first, last):
        y, frame, interference = grids[f], frames[f], out.interference[f]
        residual, onsager = y.copy(), np.zeros((N, T, M), _complex)
        listed = _new_list(np.empty(0, np.int64), N, T, M, len(model.shares))
        _measure(cgemm, residual, interference, frame, model.symbols, settings)
        while frame.layers < settings.max_layers and not (frame.converged and settings.tolerance > 0):
            damping = _single(model.dampings[min(int(frame.layers), len(model.dampings) - 1)] * frame.factor)
            whitened, v = _whiten(residual, interference, frame.noise, model)
            if frame.due:
                power = _matched_power(cgemm, fft, whitened, np.conj(model.waves), book, K)
                suited = _scan(power, v, M, frame, model, settings, out.score[f])
                if settings.selective and not suited and not frame.layers:
                    break
                devices, places = _choose(out.score[f], listed, settings)
                listed = _enter(devices, places, listed, book)
            _linear(cgemm, whitened, v, model.basis, listed)
            spread = _denoise((sgemm, cgemm), listed, v, frame, model, mixture, settings)
            _damp(listed, damping)
            signal = _superpose(cgemm, listed, model.basis)
            parts = _reals(y), _reals(signal), _reals(whitened), _reals(onsager), _reals(residual)
            change = _next_residual(parts, spread, model.squared_basis, interference, damping)
            _measure(cgemm, residual, interference, frame, model.symbols, settings)
            _learn(listed, K, frame, model, settings)
            _review(listed.prob, change, frame, settings)
        _report(listed, frame, model.shares, settings, out, f)


# What the loop gives for all devices.
#   coefficients, prob, error: As in an `Estimate`.
#   llr, listed: `[frames, K]` the log-odds of the candidates, and True for them.
#   score, interference: `[frames, K]` of the last scan, and `[frames, N]` S − σ_w².
Converged = namedtuple("Converged", "coefficients prob error llr listed score interference")


def converge(amp: Any, dampings: list[float], mixture: Any, pilots: dict[str, Tensor], settings: Any) -> Any:
    """The `Converged` of an `AmpIteration`, and each frame's last numbers by name.

    A frame that was skipped has 0 `layers`.

    Args:
        mixture: ln w `[J]`, e `[J, R]` and the packed projectors `[J, R, R²]`; None for Bernoulli-Gaussian.
        pilots: The fields of `_Book`.
        settings: The loop reads them by name, as the fields of a NumPy record.
    """
    (count, M, _), (N, R), K = amp.problem.y.shape, amp.basis.shape, amp.pilots.K
    plan, products = mkl.plan(K if "rows" in pilots else 2), mkl.products()
    if not plan or not products:
        return None
    gain, noise, rate, floor = map(array_of, (*amp.theta, amp.noise_floor))
    start = _FRAME | {"gain": gain[:, 0], "rate": rate, "noise": noise, "least_noise": noise, "floor": floor}
    frames = np.empty(count, [(name, float) for name in start])
    for name, value in start.items():
        frames[name] = value
    model = _Model._make([*(_array(getattr(amp, name)) for name in _Model._fields[:-1]), np.array(dampings)])
    book = _Book(**{name: _array(value) for name, value in pilots.items()})
    record = np.array([tuple(settings.values())], [(name, float) for name in settings])
    by_device = (np.zeros((count, K), kind) for kind in (_single, _single, _single, bool, _single))
    out = Converged._make([np.zeros((count, K, M, R), _complex), *by_device, np.zeros((count, N), _single)])
    grids, prior = _array(amp.problem.y.mT.unflatten(1, (N, -1))), mixture and tuple(map(_array, mixture))
    library = *products, plan.backward, plan.handle
    run(_converge, count, count * 2**17, grids, frames, (model, book, record), prior, library, out)
    numbers = {name: torch.from_numpy(frames[name].astype(_single)) for name in start}
    return Converged(*map(torch.from_numpy, out)), numbers


def _array(x: Tensor) -> Any:
    kind = _complex if x.is_complex() else _single if x.is_floating_point() else np.int64
    return np.ascontiguousarray(array_of(x), kind)


@loop
def _spectrum_power(first: int, last: int, grid: Any, filters: Any, rows: Any, out: Any, fft: Any) -> None:
    for task in range(first, last):
        f, r = divmod(task, filters.shape[1])
        _by_fft(grid[f], filters[f, r], rows, out[f, r], fft)


def spectrum_power(grid: Tensor, filters: Tensor, rows: Tensor, K: int) -> Tensor | None:
    (frames, N, T, M), R = grid.shape, filters.shape[1]
    if not (plan := mkl.plan(K)):
        return None
    out = np.empty((frames, R, K), _single)
    inputs = _array(grid), _array(filters.expand(frames, R, N)), _array(rows.view(N * T))
    run(_spectrum_power, frames * R, out.size * M, *inputs, out, (plan.backward, plan.handle))
    return torch.from_numpy(out)
