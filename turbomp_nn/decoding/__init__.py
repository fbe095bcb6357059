"""From an estimate to packets: multi-user detection, LDPC decoding and data-aided channel estimation."""

from turbomp_nn.decoding.detector import bit_llrs
from turbomp_nn.decoding.packets import Delivered, Packets

__all__ = ["Delivered", "Packets", "bit_llrs"]
