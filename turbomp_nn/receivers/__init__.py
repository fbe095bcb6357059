"""The receivers, built from `operators`, `priors` and `unfolding`."""

from typing import TYPE_CHECKING

from turbomp_nn._internal.lazy import lazy_names

if TYPE_CHECKING:
    from turbomp_nn.receivers.adaptive import AdaptiveReceiver as AdaptiveReceiver
    from turbomp_nn.receivers.flat import FlatReceiver as FlatReceiver
    from turbomp_nn.receivers.lite import LiteReceiver as LiteReceiver
    from turbomp_nn.receivers.moving import MovingReceiver as MovingReceiver
    from turbomp_nn.receivers.paper import TurboMPEM as TurboMPEM
    from turbomp_nn.receivers.paper import TurboMPNN as TurboMPNN
    from turbomp_nn.receivers.spatial.receiver import SpatialReceiver as SpatialReceiver
    from turbomp_nn.receivers.static.receiver import MixtureReceiver as MixtureReceiver
    from turbomp_nn.receivers.static.receiver import SubspaceReceiver as SubspaceReceiver

_HOMES = {
    "AdaptiveReceiver": "adaptive",
    "FlatReceiver": "flat",
    "LiteReceiver": "lite",
    "MovingReceiver": "moving",
    "MixtureReceiver": "static.receiver",
    "SpatialReceiver": "spatial.receiver",
    "SubspaceReceiver": "static.receiver",
    "TurboMPEM": "paper",
    "TurboMPNN": "paper",
}
__all__ = list(_HOMES)
__getattr__ = lazy_names(__name__, _HOMES)
