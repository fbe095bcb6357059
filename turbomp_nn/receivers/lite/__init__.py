"""`turbo_mp_lite`: a `MovingReceiver` whose layers are AMP with one small neural denoiser.

    layers      one AMP layer
    denoiser    the perceptron that all layers share
    receiver    the class that holds their weights

These files import each other by relative names, so that a copy of this folder runs its own files.
"""

from .denoiser import Decision, Denoiser
from .receiver import LiteReceiver

__all__ = ["Decision", "Denoiser", "LiteReceiver"]
