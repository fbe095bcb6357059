"""Our receivers, each made of the engine's parts."""

from turbomp_nn.receivers.learned import MixtureReceiver, SubspaceReceiver
from turbomp_nn.receivers.paper import TurboMPEM, TurboMPNN

__all__ = ["MixtureReceiver", "SubspaceReceiver", "TurboMPEM", "TurboMPNN"]
