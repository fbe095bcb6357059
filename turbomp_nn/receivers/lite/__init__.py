"""`turbo_mp_lite`: a fixed number of AMP layers on real tensors, with one small neural denoiser.

The network is in three files. Read them in this order:

    operator    the channel model, the products with A and Aᴴ, the scan, and the Newton step
    denoiser    the perceptron that all layers share
    layers      one AMP layer, which `unfolding.loop` repeats

The others make a `Receiver` of it:

    receiver    the options and the checks
    pilots      the pilots as real tables, and the refusal of those that it cannot serve
    estimate    from coefficients to channels at any symbol
    doubts      what it was trained for, and the signs of a frame outside that
"""

from turbomp_nn.receivers.lite.receiver import LiteReceiver

__all__ = ["LiteReceiver"]
