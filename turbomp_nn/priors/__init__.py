"""Distributions of a device's channel, each with its denoiser."""

from turbomp_nn.priors.adapter import Denoised, DenoiserPrior, call_denoiser
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.priors.contract import Prior
from turbomp_nn.priors.mixture import GaussianMixture

__all__ = ["BernoulliGaussian", "Denoised", "DenoiserPrior", "GaussianMixture", "Prior", "call_denoiser"]
