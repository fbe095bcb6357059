"""The engine: message passing, unfolded into layers."""

from turbomp_nn.unfolding.network import TurboMP
from turbomp_nn.unfolding.schedule import Schedule

__all__ = ["Schedule", "TurboMP"]
