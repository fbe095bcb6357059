"""The receiver for a real uplink: carrier offsets, motion, timing, unequal powers and interference.

`unfolding.loop` runs its layers, and `unfolding.candidates` decides when to scan. The modules are:

    receiver            the options, and the choice between AMP and the exact linear step
    grid                the ranges of offset, Doppler and delay, from the options and the pilots
    iteration           the start, new candidates, EM, and the estimate
    search              the scan of all devices over a grid of offsets and delays
    layer               one AMP layer: pseudo-observation, denoiser, Onsager term, residual
    noise               the residual's covariance over the subcarriers and the antennas
    prior               the channel model and its denoiser, which uses the next two
    dictionary          the covariances of `profiles`, on the grid of the pilots
    empirical_bayes     each device's parameters, from its own signal and the frame's other devices
    array               the further denoiser of `SpatialReceiver`
    exact/              the same receiver with the exact linear step, for pilots that do not look random
    doubts              whether the answer can be trusted

The tuning constants are fields of `settings.AdaptiveSettings`. Beside K, M, T and N, the shapes use
D candidates, B time polynomials, R frequency modes, J delay profiles, C Doppler classes and L power levels.
"""

from turbomp_nn.receivers.adaptive.noise import NoiseEstimator
from turbomp_nn.receivers.adaptive.prior import ChannelPrior
from turbomp_nn.receivers.adaptive.receiver import AdaptiveReceiver
from turbomp_nn.receivers.adaptive.search import GridSearch
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings

__all__ = ["AdaptiveReceiver", "AdaptiveSettings", "ChannelPrior", "GridSearch", "NoiseEstimator"]
