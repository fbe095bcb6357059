"""The receivers, built from `operators`, `priors` and `unfolding`."""

from turbomp_nn.receivers.adaptive import AdaptiveReceiver
from turbomp_nn.receivers.learned import MixtureReceiver, SubspaceReceiver
from turbomp_nn.receivers.lite import LiteReceiver
from turbomp_nn.receivers.paper import TurboMPEM, TurboMPNN
from turbomp_nn.receivers.spatial import SpatialReceiver

__all__ = [
    "AdaptiveReceiver",
    "LiteReceiver",
    "MixtureReceiver",
    "SpatialReceiver",
    "SubspaceReceiver",
    "TurboMPEM",
    "TurboMPNN",
]
