"""Distributions of a device's channel, each with its denoiser."""

from turbomp_nn.priors.contract import BernoulliGaussian, Prior
from turbomp_nn.priors.mixture import GaussianMixture

__all__ = ["BernoulliGaussian", "GaussianMixture", "Prior"]
