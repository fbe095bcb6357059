"""The receivers whose basis and prior are learned from channel draws."""

from typing import Any

import torch

from turbomp_nn.errors import require_integer
from turbomp_nn.operators.basis import LearnedBasis
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.priors.contract import Prior
from turbomp_nn.priors.mixture import GaussianMixture
from turbomp_nn.receivers.trained import TrainedReceiver
from turbomp_nn.unfolding.schedule import Schedule


class _LearnedReceiver(TrainedReceiver):
    """Starts with placeholders of the right shapes, which a fit or a checkpoint fills in."""

    def __init__(
        self,
        prior: Prior,
        N: int,
        rank: int,
        subcarrier_spacing: float = 15e3,
        damped_layers: int = 8,
        threshold: float = 0.5,
        untied_layers: int = 0,
        **schedule: Any,
    ) -> None:
        basis = LearnedBasis(N**0.5 * torch.eye(N, rank))
        schedule = {"abstain": True} | schedule
        super().__init__(
            basis, [prior], Schedule(**schedule), damped_layers=damped_layers, threshold=threshold
        )
        self.options = {"N": N, "rank": rank, "subcarrier_spacing": subcarrier_spacing}
        self.options |= {"damped_layers": damped_layers, "threshold": threshold, **schedule}
        self.untie(untied_layers)


class SubspaceReceiver(_LearnedReceiver):
    """A learned N × `rank` basis, with one variance per column."""

    kind = "turbo_mp_subspace"

    def __init__(self, N: int, rank: int, **options: Any) -> None:
        require_integer("rank", rank)
        super().__init__(BernoulliGaussian(torch.ones(rank) / rank), N, rank, **options)


class MixtureReceiver(_LearnedReceiver):
    """A learned N × `rank` basis, with a mixture of `components` Gaussians over it."""

    kind = "turbo_mp_mixture"
    retrain_with = " channel=broad"

    def __init__(self, N: int, rank: int, components: int, screen: bool = True, **options: Any) -> None:
        require_integer("rank", rank)
        require_integer("components", components)
        axes = torch.eye(rank).expand(components, -1, -1)
        prior = GaussianMixture(torch.ones(components), torch.ones(components, rank) / rank, axes, screen)
        super().__init__(prior, N, rank, **options)
        self.options |= {"components": components, "screen": screen}
