"""Compiled CPU versions of the passes in `reference`, which documents them. Needs the extra `fast`.

Each loop does the tasks from `first` to `last`, so that threads can divide the work. Complex rows are read as
interleaved real numbers, which the compiler can vectorise. No loop checks bounds, so its wrapper brings every
array to its exact shape.
"""

import math
from collections import namedtuple
from typing import Any

import numpy as np
import torch
from lazy_loader import attach
from torch import Tensor

from turbomp_nn._internal.kernels import mkl
from turbomp_nn._internal.kernels.jit import announcing as announcing
from turbomp_nn._internal.kernels.jit import filled, inner, loop, new_complex, reals
from turbomp_nn._internal.kernels.layout import LOGIT_LIMIT, Sampling
from turbomp_nn._internal.threads import run

# The other loops are imported when a receiver first needs them.
_HOMES = {"compiled_shortlist": ["converge", "spectrum_power"], "compiled_ldpc": ["sum_product"]}
__getattr__, _, _ = attach("turbomp_nn._internal.kernels", submod_attrs=_HOMES)

# Devices per task, so that the threads can share a large frame.
_TILE = 1024
# A device with a lower probability adds nothing to a single-precision sum.
_NEGLIGIBLE = 1e-9
_LEAST_GAMMA = torch.finfo(torch.float32).tiny ** 0.5
_LEAST = 1 / (1 + np.exp(LOGIT_LIMIT))


@loop
def _transform(first: int, last: int, x: Any, out: Any, sampling: Any, fft: Any, handle: int) -> None:
    rows, real, imag = sampling
    M, R = x.shape[1], x.shape[2]
    # One int64 holds a complex number, and moves faster than its two parts.
    line, picked = np.empty(x.shape[3] // 2, np.int64), np.empty(len(rows), np.int64)
    parts, copy = picked.view(np.float32), np.empty(x.shape[3], np.float32)
    for task in range(first, last):
        f, m = task // M, task % M
        for r in range(R):
            # The FFT reads with strides, which is slow unless the line is already in the nearest cache.
            source = x[f, m, r]
            for j in range(len(copy)):
                copy[j] = source[j]
            fft(handle, copy.ctypes.data, line.ctypes.data)
            u, v, total = real[r], imag[r], out[f, m]
            for i in range(len(rows)):
                picked[i] = line[rows[i]]
            for i in range(len(rows)):
                a, b = parts[2 * i], parts[2 * i + 1]
                total[2 * i] += u[i] * a - v[i] * b
                total[2 * i + 1] += u[i] * b + v[i] * a


def sampled_dft(x: Tensor, sampling: Sampling) -> Tensor | None:
    """The loop runs MKL's FFTs itself, line by line, so that each spectrum is used while it is in cache."""
    if not (plan := mkl.plan(sampling.K)):
        return None
    frames, M, _, _ = shape = *x.shape[:2], len(sampling.weight), sampling.K
    out = np.zeros((frames, M, 2 * len(sampling.rows)), np.float32)
    arrays = reals(x, shape), out, sampling.by_element
    run(_transform, frames * M, x.numel(), *arrays, plan.forward, plan.handle)
    return torch.from_numpy(out.view(np.complex64))


@loop
def _advance(
    first: int, last: int, x: Any, z: Any, scale: Any, out: Any, sampling: Any, ifft: Any, handle: int
) -> None:
    rows, real, imag = sampling
    M, R = x.shape[1], x.shape[2]
    line, picked = np.zeros(x.shape[3] // 2, np.int64), np.empty(len(rows), np.int64)
    parts, step = picked.view(np.float32), np.empty(x.shape[3], np.float32)
    for task in range(first, last):
        f, m = task // M, task % M
        for r in range(R):
            u, v, source, s = real[r], imag[r], z[f, m], scale[f, m, r]
            for i in range(len(rows)):
                a, b = s * source[2 * i], s * source[2 * i + 1]
                parts[2 * i], parts[2 * i + 1] = u[i] * a + v[i] * b, u[i] * b - v[i] * a
            for i in range(len(rows)):
                line[rows[i]] = picked[i]
            ifft(handle, line.ctypes.data, step.ctypes.data)
            new, old = out[f, m, r], x[f, m, r]
            for j in range(len(new)):
                new[j] = old[j] + step[j]


def add_adjoint(x: Tensor, z: Tensor, scale: Tensor, sampling: Sampling) -> Tensor | None:
    if not sampling.distinct or not (plan := mkl.plan(sampling.K)):
        return None
    frames, M, R, _ = shape = *x.shape[:2], len(sampling.weight), sampling.K
    out, memory = new_complex(shape)
    arrays = reals(x, shape), reals(z, (frames, M, len(sampling.rows))), filled(scale, (frames, M, R)), memory
    run(_advance, frames * M, x.numel(), *arrays, sampling.by_element, plan.backward, plan.handle)
    return out


@loop
def _energy(first: int, last: int, x: Any, weight: Any, out: Any, tiles: int) -> None:
    for task in range(first, last):
        f, start = task // tiles, task % tiles * _TILE
        own = out[f, start : start + _TILE]
        total = np.zeros(2 * len(own), np.float32)
        for m in range(x.shape[1]):
            for r in range(x.shape[2]):
                line, w = x[f, m, r, 2 * start :], weight[f, m, r]
                for j in range(len(total)):
                    total[j] += w * line[j] * line[j]
        for k in range(len(own)):
            own[k] = total[2 * k] + total[2 * k + 1]


def energy(x: Tensor, weight: Tensor) -> Tensor:
    frames, tiles = x.shape[0], math.ceil(x.shape[3] / _TILE)
    out = np.empty((frames, x.shape[3]), np.float32)
    run(_energy, frames * tiles, x.numel(), reals(x, x.shape), filled(weight, x.shape[:3]), out, tiles)
    return torch.from_numpy(out)


@loop
def _weigh(
    first: int, last: int, x: Any, weight: Any, offset: Any, llr: Any, prob: Any, sums: Any, tiles: int
) -> None:
    """`prob` comes in holding the prior log-odds. `sums` is `[tiles, 3, frames, M or 1, R]`, and zero."""
    likely, (M, R), antennas = np.empty(_TILE, np.int64), x.shape[1:3], sums.shape[3]
    share = np.float32(antennas / (M * prob.shape[1]))
    for task in range(first, last):
        f, start = task // tiles, task % tiles * _TILE
        _energy(task, task + 1, x, weight, llr, tiles)
        e, p, count = llr[f, start : start + _TILE], prob[f, start:], 0
        own_sums, constant, mass = sums[task % tiles], 0.0, 0.0
        for m in range(M):
            for r in range(R):
                constant += offset[f, m, r]
        for k in range(len(e)):
            e[k] -= constant
            logit = e[k] + p[k]
            p[k] = _LEAST if logit <= -LOGIT_LIMIT else 1 / (1 + np.exp(-min(logit, LOGIT_LIMIT)))
            likely[count] = k
            count += p[k] > _NEGLIGIBLE
            mass += p[k]
        own_sums[0, f, 0, 0] = mass / prob.shape[1]
        for m in range(M):
            for r in range(R):
                line = x[f, m, r, 2 * start :]
                power = spread = np.float32(0)
                for i in range(count):
                    j = likely[i]
                    a, b = line[np.uint64(2 * j)], line[np.uint64(2 * j + 1)]
                    own = p[np.uint64(j)]
                    term = own * (a * a + b * b)
                    power += term
                    spread += term * (np.float32(1) - own)
                own_sums[1, f, m % antennas, r] += share * power
                own_sums[2, f, m % antennas, r] += share * spread


def weigh(x: Tensor, weight: Tensor, offset: Tensor, prior_logit: Tensor) -> tuple[Tensor, ...]:
    (frames, M, R, K), tiles = x.shape, math.ceil(x.shape[3] / _TILE)
    llr, prob = np.empty((frames, K), np.float32), filled(prior_logit, (frames, K))
    sums: Any = np.zeros((tiles, 3, frames, weight.shape[1], R), np.float32)
    inputs = reals(x, x.shape), filled(weight, (frames, M, R)), filled(offset, (frames, M, R))
    run(_weigh, frames * tiles, x.numel(), *inputs, llr, prob, sums, tiles)
    rate, power, spread = sums[0] if tiles == 1 else sums.sum(0)
    return tuple(map(torch.from_numpy, (llr, prob, rate[:, :1, :1], power, spread)))


@loop
def _blend(
    first: int, last: int, out: Any, old: Any, keep: Any, x: Any, slope: Any, prob: Any, shift: Any
) -> None:
    M, R, length = x.shape[1], x.shape[2], x.shape[3]
    p, frame = np.empty(length, np.float32), -1
    for task in range(first, last):
        f, m, r = task // (M * R), task // R % M, task % R
        if f != frame:
            own, frame = prob[f], f
            for k in range(len(own)):
                p[2 * k] = p[2 * k + 1] = own[k]
        new, before, line, a, b = out[f, m, r], old[f, m, r], x[f, m, r], slope[f, m, r], shift[f, m, r]
        for j in range(length):
            new[j] = keep * before[j] + (a * p[j] - b) * line[j]


def blend(
    old: Tensor | None, keep: Tensor | float, x: Tensor, slope: Tensor, prob: Tensor, shift: Tensor
) -> Tensor:
    (frames, M, R, K), (out, memory), source = x.shape, new_complex(x.shape), reals(x, x.shape)
    before, keep = (source, 0.0) if old is None else (reals(old, x.shape), float(keep))
    factors = filled(slope, (frames, M, R)), filled(prob, (frames, K)), filled(shift, (frames, M, R))
    run(_blend, frames * M * R, x.numel(), memory, before, np.float32(keep), source, *factors)
    return out


@inner
def _measure(residual: Any, used: float) -> tuple[float, float]:
    """`layer.measure` of one frame, with `used` resource elements."""
    M, elements, trace, squares = len(residual), residual.shape[1] // 2, 0.0, 0.0
    real, imag = np.empty((M, elements), np.float32), np.empty((M, elements), np.float32)
    for a in range(M):
        line = residual[a]
        for i in range(elements):
            real[a, i], imag[a, i] = line[2 * i], line[2 * i + 1]
        for b in range(a + 1):
            u = v = np.float32(0)
            for i in range(elements):
                u += real[a, i] * real[b, i] + imag[a, i] * imag[b, i]
                v += imag[a, i] * real[b, i] - real[a, i] * imag[b, i]
            trace += np.float64(u) * (a == b)
            squares += (2 - (a == b)) * (np.float64(u) * u + np.float64(v) * v)
    return trace / (M * used), M / (1 + M / used) * squares / (trace * trace + 1e-24)


# The results of `update_group`: Module A's message, the posterior, the message back, and the residual.
_Update = namedtuple(
    "_Update",
    "extrinsic_mean extrinsic_variance llr prob posterior_variance posterior_power shrink "
    "mean variance signal residual power_and_colour",
)


@inner
def _step_sizes(
    residual: Any, variances: Any, load: Any, noise: float, column: int, K: int, z: Any, size: Any
) -> None:
    """For one antenna: z = Σ⁻¹·residual with a diagonal Σ, and 1/γ of the columns from `column` on."""
    inverse = np.full(load.shape[1], noise, np.float32)
    for r in range(len(load)):
        line, v = load[r], variances[r]
        for i in range(len(inverse)):
            inverse[i] += v * line[i]
    for i in range(len(inverse)):
        inverse[i] = np.float32(1) / inverse[i]
        z[2 * i], z[2 * i + 1] = inverse[i] * residual[2 * i], inverse[i] * residual[2 * i + 1]
    for r in range(len(size)):
        line, total = load[column + r], np.float32(0)
        for i in range(len(inverse)):
            total += inverse[i] * line[i]
        size[r] = 1 / max(total / K, _LEAST_GAMMA)


@inner
def _posterior_moments(f: int, sums: Any, out: Any) -> None:
    """The posterior's variance and power in frame f, from the sums of `_weigh`."""
    (_, M, R), K = out.shrink.shape, out.prob.shape[1]
    for m in range(M):
        for r in range(R):
            rate = power = spread = 0.0
            for tile in range(len(sums)):
                rate += sums[tile, 0, f, 0, 0]
                power += sums[tile, 1, f, m, r]
                spread += sums[tile, 2, f, m, r]
            c = out.shrink[f, m, r]
            if_active = rate * c * out.extrinsic_variance[f, m, r]
            out.posterior_variance[f, m, r] = if_active + c * c * spread
            out.posterior_power[f, r] += (if_active + c * c * power) * K / M


@inner
def _damped_message(
    f: int, old: Any, damping: float, max_alpha: float, out: Any, slope: Any, shift: Any
) -> None:
    """`Layer.denoise` in frame f: the new variance from the `old` one, and the factors for `_blend`."""
    _, M, R = out.shrink.shape
    for m in range(M):
        alpha = mean_variance = 0.0
        for r in range(R):
            alpha += out.posterior_variance[f, m, r] / out.extrinsic_variance[f, m, r] / R
            mean_variance += out.posterior_variance[f, m, r] / R
        alpha = min(alpha, max_alpha)
        weight = damping / (1 - alpha)
        for r in range(R):
            out.variance[f, m, r] = (1 - damping) * old[m, r] + weight * mean_variance
            slope[f, m, r], shift[f, m, r] = weight * out.shrink[f, m, r], weight * alpha


@loop
def _update_group(
    first: int, last: int, given: Any, column: int, numbers: Any, out: Any, sampling: Any, plan: Any
) -> None:
    x, variances, residual, rest, noise, s, load = given
    damping, least_share, max_alpha, used = numbers
    fft, ifft, handle = plan
    (frames, M, R), K = out.shrink.shape, out.prob.shape[1]
    tiles, keep = (K + _TILE - 1) // _TILE, np.float32(1 - damping)
    z, sums = np.empty_like(residual), np.zeros((tiles, 3, frames, M, R), np.float32)
    size, a, b = np.empty_like(out.shrink), np.empty_like(out.shrink), np.empty_like(out.shrink)
    for f in range(first, last):
        old_variance = variances[f, :, column:]

        # Module A.
        for m in range(M):
            _step_sizes(residual[f, m], variances[f, m], load, noise[f], column, K, z[f, m], size[f, m])
        _advance(f * M, (f + 1) * M, x, z, size, out.extrinsic_mean, sampling, ifft, handle)

        # Module B or C, whose LLR is Σ a·|x|² − b.
        for m in range(M):
            for r in range(R):
                v = max(size[f, m, r] - old_variance[m, r], least_share * size[f, m, r])
                c = s[f, r] / (s[f, r] + v)
                out.extrinsic_variance[f, m, r], out.shrink[f, m, r] = v, c
                a[f, m, r], b[f, m, r] = c / v, np.log((s[f, r] + v) / v)
        _weigh(f * tiles, (f + 1) * tiles, out.extrinsic_mean, a, b, out.llr, out.prob, sums, tiles)
        _posterior_moments(f, sums, out)

        # The damped message back to Module A.
        _damped_message(f, old_variance, damping, max_alpha, out, a, b)
        _blend(f * M * R, (f + 1) * M * R, out.mean, x, keep, out.extrinsic_mean, a, out.prob, b)

        # The new residual.
        _transform(f * M, (f + 1) * M, out.mean, out.signal, sampling, fft, handle)
        for m in range(M):
            new, others, own = out.residual[f, m], rest[f, m], out.signal[f, m]
            for j in range(len(new)):
                new[j] = others[j] - own[j]
        out.power_and_colour[0, f], out.power_and_colour[1, f] = _measure(out.residual[f], used)


def update_group(
    x: Tensor,
    variances: Tensor,
    residual: Tensor,
    rest: Tensor,
    noise: Tensor,
    s: Tensor,
    prior_logit: Tensor,
    load: Tensor,
    sampling: Sampling,
    column: int,
    numbers: tuple[float, ...],
) -> Any:
    """All passes of one group's update, frame by frame, so that each finds its data in the cache."""
    if not sampling.distinct or not (plan := mkl.plan(sampling.K)):
        return None
    frames, M, R, K = shape = *x.shape[:2], len(sampling.weight), sampling.K
    grid, columns = (frames, M, len(sampling.rows)), len(load)
    if not 0 <= column <= columns - R:
        raise IndexError("The group's columns are out of range.")
    given = (
        reals(x, shape),
        filled(variances, (frames, M, columns)),
        reals(residual, grid),
        reals(rest, grid),
        filled(noise, (frames,)),
        filled(s, (frames, R)),
        filled(load, (columns, grid[2])),
    )
    large = {"extrinsic_mean": shape, "mean": shape, "signal": grid, "residual": grid}
    tensors = {name: torch.empty(size, dtype=torch.complex64, device="cpu") for name, size in large.items()}
    tensors["signal"].zero_()
    memory = {name: value.numpy().view(np.float32) for name, value in tensors.items()}
    sizes = dict.fromkeys(("extrinsic_variance", "posterior_variance", "shrink", "variance"), shape[:3])
    small: Any = {"llr": (frames, K), "posterior_power": (frames, R), "power_and_colour": (2, frames)} | sizes
    small = {name: np.zeros(size, np.float32) for name, size in small.items()}
    small["prob"] = filled(prior_logit, (frames, K))
    out, functions = _Update(**memory, **small), (plan.forward, plan.backward, plan.handle)
    run(_update_group, frames, x.numel(), given, column, numbers, out, sampling.by_element, functions)
    return _Update(**tensors, **{name: torch.from_numpy(array) for name, array in small.items()})
