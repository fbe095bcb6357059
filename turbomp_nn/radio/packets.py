"""The packet format: CRC, the 5G LDPC code, interleaver, scrambler and modulation. See docs/packets.md."""

import math
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.link.pilots import as_tensor
from turbomp_nn.link.sionna import own_state, phy
from turbomp_nn.radio.modulation import BITS_PER_SYMBOL, modulate
from turbomp_nn.radio.scrambling import scrambler_and_interleaver

SLOT_SYMBOLS = 14
_CRC_NAMES = {24: "CRC24A", 16: "CRC16"}
# The limits of TS 38.212 on one code block: its bits, the bits under base graph 2, and the code rate.
_LARGEST_BLOCK, _LARGEST_LOW_RATE_BLOCK, _HIGHEST_RATE = 8448, 3824, 948 / 1024


@lru_cache(8)
def _encoders(packets: "PacketFormat", N: int) -> tuple[Any, Any]:
    """Sionna's CRC and LDPC encoders. The codeword is no longer than the lowest code rate allows."""
    k = packets.block_bits
    n = min(packets.sent_bits(N), 5 * k if k <= _LARGEST_LOW_RATE_BLOCK else 3 * k)
    with own_state(0), torch.inference_mode(False):
        crc = phy().fec.crc.CRCEncoder(_CRC_NAMES[packets.crc_bits], k=k - packets.crc_bits)
        return crc, phy().fec.ldpc.LDPC5GEncoder(k, n, check_input=False)


@dataclass(frozen=True)
class PacketFormat:
    """How a device turns a payload into the data symbols that follow its pilots.

    Attributes:
        payload_bytes: Length of every payload.
        symbols: S, the number of OFDM symbols with data. A packet fills all N subcarriers of them.
        modulation: "qpsk" or "16qam".
        crc_bits: 24 or 16.
    """

    payload_bytes: int = 20
    symbols: int = 6
    modulation: str = "qpsk"
    crc_bits: int = 24

    def __post_init__(self) -> None:
        for name in ("payload_bytes", "symbols", "crc_bits"):
            object.__setattr__(self, name, require_integer(name, getattr(self, name)))
        require_choice("modulation", self.modulation, BITS_PER_SYMBOL)
        if self.crc_bits not in _CRC_NAMES:
            raise TurboMPError(f"crc_bits must be 24 or 16, not {self.crc_bits}.")
        if self.block_bits > _LARGEST_BLOCK:
            raise TurboMPError(
                f"payload_bytes={self.payload_bytes} is more than one LDPC code block holds. Split the "
                f"message into packets of at most {(_LARGEST_BLOCK - self.crc_bits) // 8} bytes."
            )
        if find_spec("sionna") is None:
            raise TurboMPError("Packets need Sionna's LDPC code. Install it: pip install '.[packets]'.")

    @property
    def bits_per_symbol(self) -> int:
        """2 for QPSK, and 4 for 16-QAM."""
        return BITS_PER_SYMBOL[self.modulation]

    @property
    def block_bits(self) -> int:
        """k, the bits of the payload and the CRC."""
        return 8 * self.payload_bytes + self.crc_bits

    def sent_bits(self, N: int) -> int:
        """E, the coded bits on N subcarriers. A payload that does not fit them is refused."""
        per_symbol = require_integer("N", N) * self.bits_per_symbol
        E = self.symbols * per_symbol
        if self.block_bits > _HIGHEST_RATE * E:
            cures = [f"raise symbols to {math.ceil(self.block_bits / _HIGHEST_RATE / per_symbol)}"]
            if (most := (int(_HIGHEST_RATE * E) - self.crc_bits) // 8) > 0:
                cures.append(f"lower payload_bytes to {most}")
            if self.modulation == "qpsk" and self.block_bits <= 2 * _HIGHEST_RATE * E:
                cures.append("set modulation to 16qam")
            raise TurboMPError(
                f"A payload of {self.payload_bytes} bytes and its CRC of {self.crc_bits} bits do not fit "
                f"{self.symbols} symbols of {self.modulation} on N={N} subcarriers, which carry {E} coded "
                f"bits. To make it fit, {', or '.join(cures)}."
            )
        return E

    def code(self, N: int) -> Any:
        """Sionna's `LDPC5GEncoder` for N subcarriers. Its codeword of n bits is repeated to fill E bits."""
        return _encoders(self, N)[1]

    def block(self, payload: Tensor, devices: Tensor, N: int) -> Tensor:
        """`[D, k]` uint8 bits of each payload and its CRC, to which the device's mask is added.

        The mask is never zero. So the all-zero word, which a decoder returns for no signal, is never valid.
        """
        bits = _encoders(self, N)[0](to_bits(payload, 8).float().cpu()).to(payload)
        mask = 1 + devices[:, None] % (2**self.crc_bits - 1)
        bits[:, -self.crc_bits :] ^= to_bits(mask, self.crc_bits)
        return bits

    def bit_map(self, devices: Tensor, N: int) -> tuple[Tensor, Tensor]:
        """For each sent bit, `[D, E]`: its position in the codeword, and the scrambling bit added to it."""
        scrambler, interleaver = scrambler_and_interleaver(devices, self.sent_bits(N))
        return interleaver % self.code(N).n, scrambler

    def encode(self, payload: Any, devices: Any, N: int = 72) -> Tensor:
        """`[D, symbols, N]` complex64 data symbols of mean power 1, on subcarriers of rising frequency.

        Args:
            payload: `[D, payload_bytes]` bytes, as a tensor or an array.
            devices: `[D]` numbers of the devices that send them, counted from 0.
        """
        payload, devices = self._checked(payload, devices)
        position, scrambler = self.bit_map(devices, N)
        if len(devices) == 0:
            return torch.zeros(0, self.symbols, N, dtype=torch.complex64, device=devices.device)
        return self.symbols_of(self.block(payload, devices, N), position, scrambler, N)

    def symbols_of(self, block: Tensor, position: Tensor, scrambler: Tensor, N: int) -> Tensor:
        """`[D, symbols, N]` symbols from the results of `block` and `bit_map`."""
        codeword = self.code(N)(block.float().cpu()).to(block)
        sent = codeword.gather(1, position) ^ scrambler
        return modulate(sent.view(-1, self.symbols, N, self.bits_per_symbol))

    def _checked(self, payload: Any, devices: Any) -> tuple[Tensor, Tensor]:
        payload = _whole_numbers("payload", payload, 255)
        devices = _whole_numbers("devices", devices, 2**31 - 1)
        if devices.ndim != 1:
            raise TurboMPError(f"devices must be a list of D numbers, not of shape {list(devices.shape)}.")
        if payload.shape != (len(devices), self.payload_bytes):
            raise TurboMPError(
                f"payload must have shape [D, payload_bytes] = {[len(devices), self.payload_bytes]}, not "
                f"{list(payload.shape)}. Give one row for each device, and pad a short payload with zeros "
                "or change payload_bytes."
            )
        return payload.to(torch.uint8), devices.to(payload.device)


def _whole_numbers(name: str, value: Any, largest: int) -> Tensor:
    given = as_tensor(name, value)
    if not given.is_complex():
        whole = given.long()
        if ((whole == given) & (whole >= 0) & (whole <= largest)).all():
            return whole
    raise TurboMPError(f"{name} must hold whole numbers from 0 to {largest}.")


def to_bits(numbers: Tensor, width: int) -> Tensor:
    """`[D, count·width]` uint8 bits of `[D, count]` whole numbers, the highest bit of each first."""
    shifts = torch.arange(width - 1, -1, -1, device=numbers.device)
    return (numbers[..., None] >> shifts & 1).flatten(1).to(torch.uint8)


def to_bytes(bits: Tensor) -> Tensor:
    """The inverse of `to_bits` for a width of 8."""
    shifts = torch.arange(7, -1, -1, device=bits.device)
    return (bits.unflatten(1, (-1, 8)) << shifts).sum(2).to(torch.uint8)
