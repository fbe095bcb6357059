"""`turbo_mp_lite` and its layers: AMP on the candidates, with offsets and delays per device."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError
from turbomp_nn.operators.moving import MovingOperator
from turbomp_nn.receivers.moving import MovingReceiver
from turbomp_nn.receivers.moving.doubts import independent_antennas
from turbomp_nn.receivers.moving.iteration import LEAST_NOISE_SHARE, MovingDevices
from turbomp_nn.unfolding.amp_state import AmpState

from .denoiser import Decision, Denoiser

# Only this many layers update the offsets and delays.
ALIGNING_LAYERS = 7


class LayerParameters(nn.Module):
    """The parameters of each layer, as logarithms of factors on their initial values."""

    initial: Tensor

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.log_factor = nn.Parameter(torch.zeros(layers, 5))
        self.register_buffer("initial", torch.tensor([1.0, 0.9, 1.0, 2.0, 1.0]), persistent=False)

    def forward(self, depth: int | slice) -> Tensor:
        """`[..., 5]`: step size, damping, Onsager factor, `adaptation` and `weighting`.

        `adaptation` scales the divergence that comes from the denoiser's dependence on the energies.
        `weighting` sets how much less weight the resource elements with large errors get.
        """
        return self.initial * self.log_factor[depth].exp()


class LiteReceiver(MovingReceiver):
    """AMP on a candidate set of fixed size, with one neural denoiser that all layers share.

    Args:
        denoiser: A class or function that makes the denoiser from `rank`, `width` and `layers`, or the
            module itself. `Denoiser` states the contract. The other arguments are those of `MovingReceiver`.
    """

    kind = "turbo_mp_lite"

    def __init__(
        self,
        N: int = 72,
        subcarrier_spacing: float = 15e3,
        layers: int = 10,
        rank: int = 12,
        width: int = 64,
        capacity: int = 80,
        trained_for: Mapping[str, Any] | None = None,
        threshold: float = 0.5,
        denoiser: Callable[..., Any] = Denoiser,
    ) -> None:
        super().__init__(N, subcarrier_spacing, layers, rank, width, capacity, trained_for, threshold)
        if callable(denoiser) and not isinstance(denoiser, nn.Module):
            denoiser = denoiser(rank, width, layers)
        if not isinstance(denoiser, nn.Module):
            raise TurboMPError("denoiser must be a module or its class. In a command, name it by _target_.")
        self.denoiser, self.schedule = denoiser, LayerParameters(layers)

    def layer(self, A: MovingOperator, state: AmpState, depth: int) -> AmpState:
        old, frame = state.per_device, state.per_frame
        step, damping, onsager_factor, adaptation, weighting = self.schedule(depth).unbind()
        if depth in self.scans:
            pilots = A.pilots_of(state.devices)
            rotated = A.rotated(pilots, old.shift)
        else:
            pilots, rotated = frame.kept

        # The linear step: the pseudo-observation u = x̂ + Aᴴ·z, scaled to noise of variance 1.
        z, deviation = frame.weighted, frame.noise.sqrt().view(-1, 1, 1, 1)
        previous = old.mean.movedim(1, -1).contiguous()
        u = (previous + A.adjoint(step * z, rotated)) * deviation.reciprocal()
        energy = A.energy(u)

        # The denoiser, and the Newton step on the offsets and delays.
        # The errors of a few devices come from few directions, or lie at the edges of the band. The noise
        # in u then has fewer independent samples than there are antennas.
        antennas = independent_antennas(z)
        length = torch.full_like(antennas, 2 * math.log(A.T / 8))
        features = [frame.noise.log() / 2 + 1, 3 * frame.divergence, 2 * antennas.rsqrt(), length]
        samples = antennas * _occupied_share(z)
        inputs = energy, old.shift, old.hidden, old.prob, torch.stack(features, 1), samples, depth
        decision = _checked(self.denoiser(*inputs), energy, old)
        llr = decision.llr + frame.rate.logit()[:, None]
        prob = llr.sigmoid()
        shift, shrink = old.shift, prob[..., None] * decision.shrink
        if depth < ALIGNING_LAYERS:
            change, u = A.realign(u, decision.shrink, decision.gate, decision.pull)
            shift = shift + change
            rotated = A.rotated(pilots, shift)
        mean = torch.addcmul((1 - damping) * previous, damping * deviation * A.per_coefficient(shrink), u)

        # The Onsager term. The factors s also depend on the noise in u, which adds to the divergence.
        variance = shrink * (1 + (decision.shrink - shrink) * energy)
        slope = variance + (adaptation / samples).view(-1, 1, 1) * shrink * (1 - decision.shrink)
        jacobian = onsager_factor * A.jacobian(slope)

        # The errors are largest at the edges of the grid, so these get less weight in the next layer.
        divergence = (jacobian * frame.weight).mean((1, 2, 3))
        noise_share = (1 - divergence).clamp_min(LEAST_NOISE_SHARE).view(-1, 1, 1, 1)
        weight = (noise_share + weighting * jacobian).reciprocal()
        weight = weight / weight.mean((1, 2, 3), keepdim=True)
        frame = frame._replace(weight=weight, divergence=divergence, kept=(pilots, rotated))

        unit = frame.noise[:, None] / (A.N * A.T)
        power, error = unit * (shrink.square() * energy).sum(2), unit * variance.sum(2)
        new = MovingDevices(mean.movedim(-1, 1), shift, prob, power, error, decision.hidden)
        signal = A.forward(mean, rotated)
        return state.updated(signal, jacobian * z, damping, llr=llr, per_device=new, per_frame=frame)

    def theta(self) -> dict[str, float]:
        """Each layer's step size, damping and Onsager factor, for logs."""
        names, rows = ("step", "damping", "onsager"), enumerate(self.schedule(slice(None)).tolist(), 1)
        return {f"{name}_{depth:02}": row[i] for depth, row in rows for i, name in enumerate(names)}


def _occupied_share(grid: Tensor) -> Tensor:
    """`[frames]` the share of the band that holds the power: 1 if it is white, and 1/N for one subcarrier."""
    spectrum = grid.square().sum((2, 3)) + 1e-12
    return spectrum.mean(1).square() / spectrum.square().mean(1)


def _checked(outputs: tuple[Tensor, ...], energy: Tensor, old: MovingDevices) -> Decision:
    """A tensor of another shape might broadcast, and give a wrong answer."""
    wanted = [list(x.shape[1:]) for x in (energy, old.prob, old.shift, old.shift, old.hidden)]
    if (found := [list(x.shape[1:]) for x in outputs]) != wanted:
        raise TurboMPError(
            f"The denoiser must return a Decision(shrink, llr, gate, pull, hidden) whose shapes after the "
            f"frame axis are {wanted}, not {found}. Build it with the receiver's rank and width."
        )
    return Decision(*outputs)
