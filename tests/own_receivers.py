"""Receivers as a user would write them, for the tests that train, save and load them."""

import torch
from torch import nn

from turbomp_nn import Estimate, Receiver, Scenario, simulate
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.operators import BlockLinearBasis
from turbomp_nn.priors import BernoulliGaussian
from turbomp_nn.receivers import LiteReceiver, TurboMPNN
from turbomp_nn.receivers.lite.denoiser import Denoiser
from turbomp_nn.unfolding import TurboMP

CALLS = []


class Scaled(nn.Module):
    """A matched filter from scratch, with one step size per layer and dropout."""

    def __init__(self, depth=3, sharpness=1.0, squash=None):
        super().__init__()
        self.steps = nn.ParameterList(nn.Parameter(0.1 * torch.rand(())) for _ in range(depth))
        self.basis_bias = nn.Parameter(torch.tensor(-1.0))
        self.sharpness, self.squash, self.dropout = sharpness, squash or nn.Sigmoid(), nn.Dropout(0.1)

    def parameters_by_layer(self):
        return [[step] for step in self.steps]

    def forward(self, y, pilots, noise_var=None, channel_gain=None, layers=None, history=False):
        CALLS.append((self.training, len(y), y.shape[1], layers, [step.item() for step in self.steps]))
        flat = torch.einsum("fmtn,ktn->fkm", y, pilots.conj()) / pilots[0].numel()
        prob = self.squash(self.sharpness * self.dropout(flat.abs().square()).mean(2) + self.basis_bias)
        x, kept = 0, []
        for step in self.steps[:layers]:
            x = x + step * prob[..., None] * flat
            kept.append(Estimate(prob, x[..., None], y.new_ones(y.shape[3], 1)))
        return Estimate(prob, x[..., None], kept[0].basis, history=tuple(kept) if history else ())


class OneShot(Receiver):
    """On the base class, with no layers and no history."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.1 + 0j))

    def coefficient_count(self, N):
        return 1

    def infer(self, problem, layers, history):
        pilots = problem.pilots.dense().mT.flatten(1)
        flat = (problem.y @ pilots.mH).mT / pilots.shape[1]
        prob = flat.abs().square().mean(2).tanh()
        return Estimate(prob, (self.weight * flat)[..., None], flat.new_ones(problem.pilots.N, 1))


class Cautious(TurboMPNN):
    def damping(self, depth):
        return 0.3


class Coarse(TurboMPNN):
    def __init__(self, **options):
        super().__init__(Q=2, **options)


class OwnPrior(BernoulliGaussian):
    pass


def on_engine(Q=2):
    return TurboMP(BlockLinearBasis(Q), [OwnPrior(0.02), BernoulliGaussian(1e-3)])


def estimate_power(estimate, frames, sign=1.0):
    """A loss that is least where the estimate is smallest, or with sign=-1 largest."""
    return sign * estimate.coefficients.abs().square().mean().log()


class Ranged(Scaled):
    recipe = Recipe(
        frames=4,
        batch_size=2,
        learning_rate=0.01,
        T_range=(1, 2),
        M_range=(1, 2),
        snr_db_range=(0, 5),
        activity_rate_range=(0, 0.1),
    )


class Complete(Scaled):
    """A plain module that says everything about its training."""

    recipe = Recipe(
        3, 3, batch_size=1, learning_rate={"theta": 0, "steps": 0.5}, loss=estimate_power, fit={"bias": 0}
    )
    learning_rate_groups = ("steps",)

    @torch.no_grad()
    def initial_fit(self, bias):
        self.basis_bias.fill_(bias)

    def training_frames(self, seed, split, step, size, device):
        scenario = Scenario(K=20 + step, M=1 + step if split == "train" else 4, T=2, N=4)
        return simulate(scenario, size, seed=seed, split=split, batch=(step,), device=device)


class OwnDenoiser(Denoiser):
    pass


def lite_variant(**options):
    return LiteReceiver(denoiser=OwnDenoiser, **options)
