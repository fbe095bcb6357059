"""From an estimate to packets: multi-user detection, LDPC decoding and data-aided channel estimation."""

from turbomp_nn.decoding.detector import bit_llrs
from turbomp_nn.decoding.packets import Delivered, Packets
from turbomp_nn.decoding.settings import PacketSettings

__all__ = ["Delivered", "PacketSettings", "Packets", "bit_llrs"]
