"""A prior over angle and delay: a Gaussian mixture on each beam, whose weights a small network corrects."""

import math

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.errors import require_integer
from turbomp_nn.link.antennas import Panel, panel_of
from turbomp_nn.operators.modes import COLUMNS, beam_grid, delay_columns, wave
from turbomp_nn.priors.components import component_posterior

# A beam's energy over the noise is one of these levels: from −12 to 54 dB, 6 dB apart.
_LEAST_LEVEL, _LEVEL_STEP, _LEVELS = 1 / 16, 4.0, 12
# The shapes that training starts from: the start and the time constant of an exponential decay, both in
# resolution cells, from the device's mean delay.
_SHAPES = (
    *((start, 0.02) for start in (-0.7, -0.4, -0.2, -0.08, 0.0, 0.1, 0.3, 0.6, 1.0, 1.6, 2.4)),
    *((start, 0.12) for start in (-0.6, -0.3, -0.12, 0.2, 0.8)),
    *((start, 0.35) for start in (-0.8, -0.35, 0.3, 1.5)),
    *((-1.0, 0.8), (-0.3, 0.8), (-1.5, 1.5), (2.5, 1.0)),
)
_RANK = 6


def _start_shapes() -> tuple[Tensor, Tensor]:
    """`[J, rank]` eigenvalues and `[J, R, rank]` eigenvectors of the `_SHAPES`."""
    N = 72
    start, decay = torch.tensor(_SHAPES, dtype=torch.float64).T[..., None]
    taps = torch.linspace(0, 5, 50, dtype=torch.float64)
    responses = wave(-(start + decay * taps) / N, torch.arange(N) - (N - 1) / 2) * (-taps / 2).exp()[:, None]
    return _shapes_of(responses)


def _shapes_of(responses: Tensor) -> tuple[Tensor, Tensor]:
    """Each shape is the covariance of the sum of its `[J, paths, N]` responses, under independent fading."""
    x = responses @ delay_columns(torch.ones(responses.shape[2], dtype=torch.bool), responses).mH
    values, vectors = (part.flip(-1)[..., :_RANK] for part in torch.linalg.eigh(x.mT @ x.conj()))
    return (values / values.sum(1, keepdim=True)).clamp_min(1e-7), vectors


class BeamNetwork(nn.Module):
    """Three convolutions along each axis of the beams, which wrap around. The second also sees their mean."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, width)
        self.convolutions = nn.ModuleList(nn.Linear(5 * width, width) for _ in range(3))
        self.context, self.last = nn.Linear(2 * width, width), nn.Linear(width, outputs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: Tensor, grid: tuple[int, int, int]) -> Tensor:
        """`[devices, beams, inputs]` to `[devices, beams, outputs]`, for the beams of `beam_grid`."""
        hidden = self.first(features)
        beams = torch.arange(features.shape[1], device=features.device).view(grid)
        axes = [axis for axis in (1, 2) if grid[axis] > 1] or [1]
        for index, convolution in enumerate(self.convolutions):
            active, step = nn.functional.silu(hidden), 2 if index == 2 else 1
            if index == 1:
                by_direction = active.unflatten(1, (grid[0], -1)).mean(1)
                pooled = torch.cat([active.mean(1, keepdim=True).expand_as(by_direction), by_direction], 2)
                hidden = hidden + self.context(pooled).repeat(1, grid[0], 1)
            neighbours = [torch.stack([beams.roll(step * lag, a) for lag in range(-2, 3)], 3) for a in axes]
            around = [active.index_select(1, some.flatten()) for some in neighbours]
            mean = around[0] if len(axes) == 1 else around[0].lerp(around[1], 0.5)
            hidden = hidden + convolution(mean.view(*active.shape[:2], -1))
        return self.last(nn.functional.silu(hidden))


class BeamPrior(nn.Module):
    """On each beam, x ~ CN(0, level·v·U_j diag(e_j) U_jᴴ) for one of J shapes in delay and one of L levels.

    The levels are multiples of the beam's own noise variance v, so the Wiener filters never change: with
    s = level·e_j and c = U_jᴴ·noisy, a component has the likelihood ratio exp(Σ |c|²/v·s/(1 + s))/Π(1 + s).
    Its weight depends on the shape and the power level·v. The network corrects it from the other beams.

    It has the interface of `priors.adapter`, with the beams of `operators.modes` on the antenna axis.

    Args:
        panel: The array, or None for a uniform linear array.
        width: The number of feature channels in the network; 0 leaves the network out.
    """

    def __init__(self, panel: Panel | None = None, width: int = 32) -> None:
        super().__init__()
        self.panel, width = panel, require_integer("width", width, 0)
        values, vectors = _start_shapes()
        J, dtype = len(values), torch.get_default_dtype()
        self.log_eigenvalue = nn.Parameter(values.log().to(dtype))
        self.eigenvectors = nn.Parameter(torch.view_as_real(vectors).to(dtype).contiguous())
        self.shape_logit, self.shape_slope = (nn.Parameter(torch.zeros(J)) for _ in range(2))
        # ln weight of a beam's power P is a·ln P + b·(ln P)²; the lowest level stands for all below it too.
        self.power_logit = nn.Parameter(torch.tensor([-0.4, -0.05, 0.5, 0.1]))
        self.log_spread = nn.Parameter(torch.zeros(()))
        self.network = BeamNetwork(J + 3, width, J + _LEVELS + 1) if width else None

    def forward(self, noisy: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate, the activity LLR and the variance, for `[frames, devices, beams, COLUMNS]`."""
        beams = noisy.shape[2]
        v = variance.expand(noisy.shape).mean(3).flatten(0, 1)
        atoms = torch.linalg.qr(torch.view_as_complex(self.eigenvectors)).Q.mT.flatten(0, 1)
        levels = _LEAST_LEVEL * _LEVEL_STEP ** torch.arange(_LEVELS, device=v.device, dtype=v.dtype)
        snr = levels[:, None] * self.log_eigenvalue.softmax(1)[:, None]
        shrink = snr / (1 + snr)  # [J, L, rank]

        # The beams of all devices lie along the last axis from here on.
        white = (noisy.flatten(0, 1) * v.rsqrt()[..., None]).flatten(0, 1)
        c = atoms.conj() @ white.T
        energy = squared(c).unflatten(0, (len(snr), -1))
        shape_logit, level_logit, log_spread = self._log_weights(energy, squared(white).sum(1), v, levels)
        llr, weights, mass = component_posterior(energy, shrink, snr.log1p().sum(2), shape_logit, level_logit)
        # The posterior means of the filter and of its square, each still to be divided by the mass.
        gain, second = ((factor.mT @ weights).flatten(0, 1) for factor in (shrink, shrink.square()))
        del weights

        estimate, within = (gain * c).T @ atoms / mass[:, None], gain.T @ squared(atoms) / mass[:, None]
        between = (second * energy.flatten(0, 1)).sum(0) / mass - squared(estimate).sum(1)
        spread = within * (1 + log_spread.exp() * between.clamp_min(0) / (within.sum(1) + 1e-12))[:, None]
        # Each antenna shows in several beams.
        llr = llr.view(*noisy.shape[:3]).sum(2) * (math.prod(self._panel(beams)) / beams)
        v = v.view(*noisy.shape[:3], 1)
        return estimate.view(noisy.shape) * v.sqrt(), llr, spread.view(noisy.shape) * v

    @torch.no_grad()
    def start_from(self, roots: Tensor) -> None:
        """Take the shapes from `[profiles, N, rank]` square roots of covariances over the band."""
        values, vectors = _shapes_of(roots[: len(_SHAPES)].mT)
        self.log_eigenvalue.copy_(values.log())
        self.eigenvectors.copy_(torch.view_as_real(vectors))

    def _panel(self, beams: int) -> Panel:
        return self.panel or panel_of(None, max(1, beams // 2))

    def _log_weights(self, energy: Tensor, total: Tensor, v: Tensor, levels: Tensor) -> tuple[Tensor, ...]:
        """Logs of the shapes' weights `[J, ·]`, the levels' weights `[L, ·]`, and a factor on the spread."""
        log_noise, (a, b, lowest, lowest_slope) = v.log().flatten(), self.power_logit
        log_power = levels.log()[:, None] + log_noise
        level_logit = (a + b * log_power) * log_power
        level_logit = torch.cat([level_logit[:1] + lowest + lowest_slope * log_noise, level_logit[1:]])
        shape_logit = self.shape_logit[:, None] + self.shape_slope[:, None] * (total / COLUMNS).log1p()
        log_spread = self.log_spread
        if self.network is not None:
            size = torch.full_like(total, math.log(v.shape[1]))
            overall = torch.stack([total.log1p(), log_noise + 5, size])
            features = torch.cat([energy[:, 0].log1p(), overall]) / 3
            answer = self.network(features.T.unflatten(0, v.shape), beam_grid(self._panel(v.shape[1])))
            by_shape, by_level, spread = answer.flatten(0, 1).T.split([len(energy), _LEVELS, 1])
            shape_logit, level_logit = shape_logit + 3 * by_shape, level_logit + 3 * by_level
            log_spread = log_spread + spread[0]
        return shape_logit.log_softmax(0), level_logit.log_softmax(0), log_spread
