"""Distributions of a device's channel, each with its denoiser."""

from typing import TYPE_CHECKING

from turbomp_nn._internal.lazy import lazy_names
from turbomp_nn.priors.adapter import Denoised, DenoiserPrior, call_denoiser
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.priors.contract import Prior

if TYPE_CHECKING:
    from turbomp_nn.priors.mixture import GaussianMixture

__all__ = ["BernoulliGaussian", "Denoised", "DenoiserPrior", "GaussianMixture", "Prior", "call_denoiser"]
__getattr__ = lazy_names(__name__, {"GaussianMixture": "mixture"})
