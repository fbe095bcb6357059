"""The noise for the exact linear step, from its residual r:  σ² = ‖r‖² / (observations − degrees of freedom).

If the pilots repeat over the symbols, they span only a part of the grid. The devices that are still missing
then lie in that part alone. So σ² is also measured there, and the larger of the two values counts.

Many devices together can look like noise, so that no single one has a high LLR until the others are in the
model. Such a frame gets a joint start: all candidates count as active for as long as the noise keeps falling.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.operators.modes import centred, eigen, even_grid, wave
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.noise import Noise, jamming, levelled
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.candidates import noise_energy
from turbomp_nn.unfolding.exact import Fit


class Whitening(NamedTuple):
    """The noise. Every tensor starts with the frames.

    Attributes:
        weight: `[frames, N]` the precision of each subcarrier; below 1 under a jammer.
        axes, variance: `[frames, M, M]` and `[frames, M]` over the antennas.
        shortfall: The share by which the grid as a whole has less noise than `variance`, since the part
            outside the pilots' span has less.
    """

    weight: Tensor
    axes: Tensor
    variance: Tensor
    shortfall: Tensor

    @property
    def level(self) -> Tensor:
        """`[frames]` the mean variance."""
        return self.variance.mean(1)

    def of(self, residual: Tensor, used: Tensor) -> Noise:
        """As AMP holds it, in the precision of `residual` `[frames, N, T, M]`, on the elements `used`."""
        weight = self.weight[..., None].to(residual.real) * used
        axes, variance = self.axes.to(residual), self.variance.to(weight)
        covariance = (axes * variance[:, None]) @ axes.mH
        return Noise(weight, residual * weight[..., None], covariance, axes, variance)

    def applied(self, values: Tensor) -> Tensor:
        """`[frames, ..., M, U, N]` along the axes, in units of the noise."""
        return _mixed(self.axes.mH * self.variance.rsqrt()[..., None], values)

    def undone(self, values: Tensor) -> Tensor:
        """The reverse of `applied`."""
        return _mixed(self.axes * self.variance.sqrt()[:, None], values)

    def log_determinant(self, dictionary: ExactDictionary) -> Tensor:
        """`[frames]` ln det of the noise's covariance, with its lower variance outside the pilots' span."""
        M, E = self.variance.shape[1], dictionary.elements
        outside = E - dictionary.span_size
        lower = (1 - self.shortfall * E / max(outside, 1)).clamp_min(1e-12)
        jammed = (self.weight.log() * dictionary.used.sum(1)).sum(1)
        return E * self.variance.log().sum(1) + M * (outside * lower.log() - jammed)


class Conditions(NamedTuple):
    """`ShortlistState.per_frame`. The tensors are `[frames]`.

    Attributes:
        noise_floor, lowest_noise: The least variance that a layer may assume, and that any has assumed.
        all_active, was_all_active: Whether the next layer, and the last one, belong to a joint start.
        rate, gain: λ and the mean power of an active device, if the caller gave them.
        frozen: True where active candidates keep their delays, offsets and components. Choices that fit alike
            can otherwise alternate for ever.
        keep_power: Whether all candidates keep `Candidates.power`, since a fit has given it.
    """

    noise: Whitening
    noise_floor: Tensor
    lowest_noise: Tensor
    all_active: Tensor
    was_all_active: Tensor
    frozen: Tensor
    rate: Tensor | None
    gain: Tensor | None
    keep_power: bool = False

    def log_odds(self, D: int, K: int, s: AdaptiveSettings) -> Tensor:
        """`[frames, D + 1]` for `JointPosterior`. Without a given λ, they grow with the active count."""
        if self.rate is not None:
            return self.rate.double().logit()[:, None].expand(-1, D + 1)
        count = torch.arange(D + 1, device=self.frozen.device, dtype=torch.float64)
        factor = (s.activity_odds + (count / s.many_active).square()).clamp_max(1)
        return (factor * (count + 1) / (K - count).clamp_min(1)).log().expand(len(self.frozen), -1)

    def after(self, noise: Whitening, joint_start: Tensor, s: AdaptiveSettings) -> "Conditions":
        """For the next layer, from the measured `noise` and the frames in which a `joint_start` would help.

        In a joint start the assumed noise falls only slowly, so that the profiles grow from short to long. A
        few long profiles would else explain all the devices.
        """
        measured, before = noise.level, self.noise.level
        assumed = (s.assumed_noise_share * measured).maximum(s.annealing_share * before)
        assumed = assumed.maximum(self.noise_floor)
        goes_on = self.all_active & (assumed < s.joint_start_share * before)
        noise = noise._replace(variance=noise.variance * (assumed / measured).where(goes_on, 1)[:, None])
        return self._replace(
            noise=noise,
            lowest_noise=self.lowest_noise.minimum(noise.level),
            all_active=goes_on | (joint_start & ~self.all_active),
            was_all_active=self.all_active,
            keep_power=False,
        )


def white_noise(y: Tensor, floor: Tensor, dictionary: ExactDictionary, measured: bool = True) -> Whitening:
    """White noise in `y`, `[frames, M, U, N]`, of the variance `floor`, or of y's if that is `measured`."""
    (frames, M, _, N), energy, nothing = y.shape, _Energy(y, dictionary), torch.zeros_like(floor)
    level = energy.level(Fit(nothing + 1, nothing, nothing)).maximum(floor) if measured else floor
    axes = torch.eye(M, device=y.device, dtype=y.dtype).expand(frames, M, M)
    return Whitening(level.new_ones(frames, N), axes, level[:, None].expand(-1, M), energy.shortfall(level))


def measure_noise(
    residual: Tensor, fit: Fit, with_all: Fit, floor: Tensor, dictionary: ExactDictionary, s: AdaptiveSettings
) -> tuple[Whitening, Tensor]:
    """The noise in `residual`, `[frames, M, U, N]`, and `[frames]` the share of it that `with_all` leaves.

    Args:
        fit, with_all: Of the active candidates, and of all.
        floor: `[frames]` the least variance.
    """
    used = dictionary.pilot_grid.T
    factor = jamming(residual.permute(0, 3, 2, 1), used, s.jammer_threshold)[..., 0]
    # Many loud subcarriers are no jammer, but the comb of a device that has not been found yet.
    narrow = (factor > 1).sum(1, keepdim=True) <= s.most_jammed_share * used.any(1).sum()
    weight = 1 / factor.where(narrow, 1)
    residual = residual * weight.sqrt()[:, None, None]

    energy = _Energy(residual, dictionary)
    level = energy.level(fit)
    rows = residual.flatten(2)
    values, axes = eigen(rows @ rows.mH / (energy.total / residual.shape[1] + 1e-30)[:, None, None])
    variance = (levelled(values, dictionary.elements) * level[:, None]).maximum(floor[:, None])
    level, left = level.maximum(floor), energy.level(with_all).maximum(floor)
    return Whitening(weight, axes, variance, energy.shortfall(level)), left / level


@torch.no_grad()
def common_signal(
    residual: Tensor, pilots: Tensor, silent: Tensor, dictionary: ExactDictionary, s: AdaptiveSettings
) -> Tensor:
    """`[frames]` bool, true where the `silent` devices, `[frames, K]`, together show a signal at some delay.

    The test is on Σ_k Σ_m |(p_k·a_τ)ᴴ·z_m|², for the whitened `residual` z, `[frames, M, U, N]`. In noise,
    this sum has the mean M·Σ_k ‖p_k‖² and the variance M·Σ_kl |p_kᴴ·p_l|². It is taken as Gamma distributed.
    """
    (_, M, _, N), weight, rows = residual.shape, silent.double(), pilots.flatten(1)
    delays = even_grid(*dictionary.grid.window, s.delay_density * N, residual)
    matched = torch.einsum("kun,fmun->fkmn", pilots.conj(), residual) @ wave(delays, centred(N, delays)).T
    energy = (weight[:, None] @ squared(matched).sum(2)).amax((1, 2))
    mean = M * weight @ squared(rows).sum(1)
    variance = M * (weight @ squared(rows @ rows.mH) * weight).sum(1)
    threshold = noise_energy(mean.square() / variance, s.common_signal_prob / len(delays)) * variance / mean
    return silent.any(1) & (energy > threshold)


class _Energy:
    """`[frames]` of a residual: all of it and the part outside the pilots' span; and the two dimensions."""

    def __init__(self, residual: Tensor, dictionary: ExactDictionary) -> None:
        M, self.total = residual.shape[1], squared(residual).sum((1, 2, 3))
        inside = squared(residual.permute(0, 3, 1, 2) @ dictionary.span.conj()).sum((1, 2, 3))
        self.outside, self.size = self.total - inside, M * dictionary.elements
        self.outside_size = self.size - M * dictionary.span_size

    def level(self, fit: Fit) -> Tensor:
        left = fit.residual_share * self.total
        inside = (left - self.outside) / (self.size - self.outside_size - fit.static_freedom).clamp_min(1)
        return inside.maximum(left / (self.size - fit.freedom).clamp_min(1))

    def shortfall(self, level: Tensor) -> Tensor:
        return (self.outside_size - self.outside / level).clamp_min(0) / self.size


def _mixed(matrix: Tensor, values: Tensor) -> Tensor:
    """`matrix` `[frames, M, M]` applied along the antennas of `[frames, ..., M, U, N]`."""
    matrix = matrix.reshape(-1, *[1] * (values.ndim - 4), *matrix.shape[1:])
    return (matrix @ values.flatten(-2)).view(values.shape)
