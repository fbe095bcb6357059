"""The base class of the unfolded receivers for a moving uplink. A subclass writes one method, `layer`.

receiver      the options, the training, and the way from y to the layers and back
iteration     the state, the scans and the estimate, for `unfolding.loop`
doubts        the ranges of the training, and the signs of a frame outside them
"""

from turbomp_nn.receivers.moving.receiver import MovingReceiver

__all__ = ["MovingReceiver"]
