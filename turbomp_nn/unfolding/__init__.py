"""The Turbo-MP engine, and the receivers built on it."""

from turbomp_nn.unfolding.basis import Basis, BlockLinearBasis, DelayBasis, LearnedBasis
from turbomp_nn.unfolding.estimate import Estimate
from turbomp_nn.unfolding.learned import MixtureReceiver, SubspaceReceiver
from turbomp_nn.unfolding.mixture import GaussianMixture
from turbomp_nn.unfolding.network import TurboMP
from turbomp_nn.unfolding.paper import TurboMPEM, TurboMPNN
from turbomp_nn.unfolding.priors import BernoulliGaussian, Prior
from turbomp_nn.unfolding.receiver import Problem, Receiver
from turbomp_nn.unfolding.schedule import Schedule

__all__ = [
    "Basis",
    "BernoulliGaussian",
    "BlockLinearBasis",
    "DelayBasis",
    "Estimate",
    "GaussianMixture",
    "LearnedBasis",
    "MixtureReceiver",
    "Prior",
    "Problem",
    "Receiver",
    "Schedule",
    "SubspaceReceiver",
    "TurboMP",
    "TurboMPEM",
    "TurboMPNN",
]
