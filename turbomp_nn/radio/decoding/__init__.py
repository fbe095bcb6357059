"""From an estimate to packets: multi-user detection, LDPC decoding and data-aided channel estimation."""

from turbomp_nn.radio.decoding.detector import bit_llrs
from turbomp_nn.radio.decoding.packets import Delivered, Packets, PacketSettings

__all__ = ["Delivered", "PacketSettings", "Packets", "bit_llrs"]
