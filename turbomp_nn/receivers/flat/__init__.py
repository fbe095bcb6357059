"""`turbo_mp_flat`: Turbo-MP for flat fading on one carrier, with one variance for each device."""

from turbomp_nn.receivers.flat.receiver import FlatReceiver

__all__ = ["FlatReceiver"]
