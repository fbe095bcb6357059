"""From a stream of samples to resource grids: frame timing, carrier offset and demodulation."""

from turbomp_nn.radio.synchronisation.grids import Grids, Timing
from turbomp_nn.radio.synchronisation.search import Synchroniser
from turbomp_nn.radio.synchronisation.stream import ArrayStream, SampleStream

__all__ = ["ArrayStream", "Grids", "SampleStream", "Synchroniser", "Timing"]
