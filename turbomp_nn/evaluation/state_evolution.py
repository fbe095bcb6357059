"""State evolution predicts the NMSE after each layer without simulating frames.

For large K, Module A gives the denoiser the true coefficients plus Gaussian noise. Let the prior messages
have the error e with the R × R covariance E, and let ψ_i be the basis row of resource element i. With
Γ = Σ_i ψ_iᴴψ_i/S_i and D = 1/diag(Γ):

    x_ext = x + (I − DΓ)·e + noise
    Cov(noise) = D·Σ_i ψ_iᴴψ_i·(K·ψ_i E ψ_iᴴ + σ² + truncation_i)/S_i²·D − DΓ·E·ΓD

The denoiser's error under this model is averaged over a fixed sample of devices. Damping makes the errors
of successive layers correlated, and the noise must have the same correlation. It is therefore made from the
errors themselves, by a fixed unitary mixing of the sample. The number of active devices in a frame is
integrated out by Gauss-Hermite quadrature.
"""

import math
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.errors import TurboMPError
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.interface import Problem
from turbomp_nn.link import ChannelModel, DftPilots, Scenario, make_generator, make_pilots
from turbomp_nn.link.seeding import complex_normal
from turbomp_nn.operators.covariance import ClusterCovariance
from turbomp_nn.priors.contract import Gaussian
from turbomp_nn.unfolding import TurboMP, em
from turbomp_nn.unfolding.layer import variances
from turbomp_nn.unfolding.linear import System, extrinsic_variance
from turbomp_nn.unfolding.state import State

_NODES = 5
_ACTIVE_SAMPLES = 400


class _Sample:
    """Devices for each quadrature node, in units of that node's received power."""

    def __init__(self, system: System, scenario: Scenario, channel: ChannelModel, seed: int) -> None:
        s, generator = scenario, make_generator(seed, "state evolution")
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        deviation = 0 if s.fixed_count else math.sqrt(s.activity_rate * (1 - s.activity_rate) / s.K)
        self.size = min(math.ceil(_ACTIVE_SAMPLES / s.activity_rate), 40_000)
        counts = (self.size * (s.activity_rate + deviation * torch.tensor(nodes))).round().clamp(1, self.size)
        rate = (counts / self.size).float()
        self.unit = s.K * rate + s.noise_var
        self.weights = torch.tensor(weights).float() * self.unit

        drawn = channel.draw(int(counts.max()), s.M, s.N, s.subcarrier_spacing, generator, "validation")
        response = drawn.response.to(system.basis)
        x = response @ torch.linalg.pinv(system.basis).T
        active = (torch.arange(len(x)) < counts[:, None]) / self.unit[:, None].sqrt()
        self.x = torch.nn.functional.pad(x.permute(1, 2, 0) * active[:, None, None], (0, self.size - len(x)))
        # Shuffled, since the FFT that mixes the errors would give neighbouring devices nearly the same noise.
        self.x = self.x[..., torch.randperm(self.size, generator=generator)]
        self.energy = active.square() @ squared(response).mean((1, 2)) / self.size
        # Per subcarrier, the power of an average device that the basis cannot represent.
        self.truncation = active.square() @ squared(response - x @ system.basis.T).mean(1) / self.size
        self.noise = s.noise_var / self.unit
        self.floor = self.noise[:, None] + s.K * self.truncation
        # A device does not interfere with itself.
        self.others = (1 - 1 / (s.K * rate)).clamp_min(0)
        self.thermal = complex_normal(generator, *self.x.shape[1:]).to(self.x)
        self.scramble = complex_normal(generator, self.size).sgn()


def _power(matrix: Tensor, exponent: float) -> Tensor:
    """A power of a Hermitian matrix that is positive definite except for rounding errors."""
    values, vectors = torch.linalg.eigh(matrix)
    values = values.maximum(1e-12 * values.abs().amax(-1, keepdim=True) + 1e-30)
    return (vectors * values[..., None, :] ** exponent) @ vectors.mH


def _errors(system: System, sample: _Sample, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """The messages' error e, its covariance E, and the power K·ψ_n E ψ_nᴴ on each subcarrier."""
    # Correlated columns leave E nearly singular, and whitening it needs double precision.
    psi = system.basis.to(torch.complex128)
    error = (torch.cat([g.mean for g in state.groups], 2) - sample.x).to(psi)
    covariance = (error @ error.mH).mean(1, keepdim=True) / sample.size
    return error, covariance, system.pilots.K * ((psi @ covariance) * psi.conj()).real.sum(-1)


def _observe(system: System, sample: _Sample, state: State, noise: Tensor, group: int) -> Gaussian:
    """Module A's extrinsic message for one group of columns."""
    psi, assumed = system.basis.to(torch.complex128), variances(state.groups)
    inverse = (system.pilots.K * assumed.double() @ squared(psi).T + noise[:, None, None]).reciprocal()
    error, covariance, left = _errors(system, sample, state)

    def gram(weight: Tensor) -> Tensor:
        return system.pilots.T * (psi.mH * weight[..., None, :]) @ psi

    information = gram(inverse)
    inverse_gamma = information.diagonal(dim1=2, dim2=3).real.reciprocal()
    feedback = inverse_gamma[..., None] * information
    outer = inverse_gamma[..., None] * inverse_gamma[..., None, :]
    interference = outer * gram(left * inverse.square()) - feedback @ covariance @ feedback.mH
    mixing = _power(interference * sample.others[:, None, None, None], 0.5) @ _power(covariance, -0.5)
    thermal = _power(outer * gram(sample.floor[:, None] * inverse.square()), 0.5)
    mixed = torch.fft.fft(error * sample.scramble, norm="ortho")
    columns = system.columns[group]
    deviation = error[:, :, columns] - feedback[:, :, columns] @ error + mixing[:, :, columns] @ mixed
    mean = sample.x[:, :, columns] + deviation.to(sample.x)
    mean = mean + thermal[:, :, columns].to(sample.x) @ sample.thermal
    return Gaussian(mean, extrinsic_variance(inverse_gamma.float(), assumed)[..., columns])


@torch.no_grad()
def state_evolution(
    receiver: TurboMP, scenario: Scenario, channel: ChannelModel, layers: int, seed: int = 0
) -> list[float]:
    """Predicted NMSE in dB after each layer, for a receiver on the CPU that gets its side information.

    It needs DFT pilots whose rows are distinct where the basis couples them, and θ updates that work on the
    messages alone.
    """
    if not isinstance(receiver, TurboMP):
        raise TurboMPError("State evolution covers only receivers on the turbo loop, such as turbo_mp_nn.")
    s, schedule = channel.operating_point(scenario), receiver.schedule
    if receiver.anchor.dtype != torch.float32:
        receiver = deepcopy(receiver).float()
    pilots = make_pilots(s.pilots, s.K, s.T, s.N, seed)
    y, ones = torch.zeros(_NODES, s.M, 1, dtype=torch.complex64), torch.ones(_NODES, dtype=torch.float32)
    problem = Problem(y, pilots, ones, None, None, None, s.subcarrier_spacing)
    system = receiver.system_for(problem)
    if not isinstance(pilots, DftPilots) or isinstance(system.covariance, ClusterCovariance):
        raise TurboMPError("State evolution holds only for distinct DFT rows. Use pilots=dft and T·N ≤ K.")
    if schedule.noise_update in ("printed", "full"):
        raise TurboMPError("State evolution does not cover this noise update. Use noise_update=residual.")
    sample = _Sample(system, s, channel, seed)
    known = {"noise_var": sample.noise, "channel_gain": 1 / sample.unit}
    known["activity_rate"] = s.activity_rate * ones
    noise, gain, rate = (known[name] if name in receiver.side_information else None for name in known)
    problem = problem._replace(noise=noise, gain=gain, rate=rate)
    state, learn = receiver.start(system, problem), receiver.learns(problem)
    starts = zip(state.groups, system.columns, strict=True)
    zeros = [group._replace(mean=torch.zeros_like(sample.x[:, :, columns])) for group, columns in starts]
    state = state._replace(groups=zeros, power=problem.power)

    curve = []
    for depth in range(layers):
        layer = receiver.layer_at(depth)
        for index in schedule.order:
            message = _observe(system, sample, state, layer.noise(system, state), index)
            groups = list(state.groups)
            groups[index] = layer.denoise(state, index, message, receiver.damping(depth))
            state = state._replace(groups=groups)
            power = _errors(system, sample, state)[2].mean((1, 2)).float() + sample.floor.mean(1)
            state = state._replace(power=power)
        state = em.update(layer, system, state, depth, learn)
        error = (torch.cat([p.mean() for p in state.posteriors], 2) - sample.x).transpose(1, 2).flatten(2)
        gram = system.basis.mH @ system.basis / (s.N * s.M * sample.size)
        mse = (error.conj() * (gram @ error)).real.sum((1, 2)) + sample.truncation.mean(1)
        curve.append(decibels(float(sample.weights @ mse / (sample.weights @ sample.energy))))
    return curve
