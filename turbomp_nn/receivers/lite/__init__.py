"""`turbo_mp_lite`: a `MovingReceiver` whose layers are AMP with one small neural denoiser.

    layers      the receiver, with its AMP layer
    denoiser    the perceptron that all layers share

These files import each other by relative names, so that a copy of this folder runs its own files.
"""

from .denoiser import Decision, Denoiser
from .layers import LiteReceiver

__all__ = ["Decision", "Denoiser", "LiteReceiver"]
