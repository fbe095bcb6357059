from .adapter import Denoised as Denoised
from .adapter import DenoiserPrior as DenoiserPrior
from .adapter import call_denoiser as call_denoiser
from .bernoulli_gaussian import BernoulliGaussian as BernoulliGaussian
from .contract import Prior as Prior
from .mixture import GaussianMixture as GaussianMixture
