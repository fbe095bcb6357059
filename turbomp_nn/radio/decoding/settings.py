"""The `packets` keys of the commands."""

from dataclasses import dataclass
from typing import Any

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link.pilots import as_pilots
from turbomp_nn.radio.decoding.packets import ROUNDS, Delivered, Packets
from turbomp_nn.radio.packets import SLOT_SYMBOLS


@dataclass(frozen=True)
class PacketSettings:
    """The arguments of `Packets` and of `Packets.receive`. `symbols=None` fills a slot of 14 symbols."""

    payload_bytes: int = Packets.payload_bytes
    symbols: int | None = None
    modulation: str = Packets.modulation
    crc_bits: int = Packets.crc_bits
    data_aided: bool = True
    rounds: int = ROUNDS

    def __post_init__(self) -> None:
        require_integer("packets.rounds", self.rounds)
        if not isinstance(self.data_aided, bool):
            raise TurboMPError(f"packets.data_aided must be true or false, not {self.data_aided!r}.")

    def packets(self, T: int) -> Packets:
        """The packets that follow T pilot symbols."""
        if self.symbols is None and T >= SLOT_SYMBOLS:
            raise TurboMPError(
                f"T={T} pilot symbols leave no room for data in a slot of {SLOT_SYMBOLS} symbols. Set "
                "packets.symbols to the number of data symbols."
            )
        symbols = SLOT_SYMBOLS - T if self.symbols is None else self.symbols
        return Packets(self.payload_bytes, symbols, self.modulation, self.crc_bits)

    def receive(self, receiver: Any, y: Any, pilots: Any, **options: Any) -> Delivered:
        """`Packets.receive` with these settings."""
        pilots = as_pilots(pilots)
        return self.packets(pilots.T).receive(
            receiver, y, pilots, data_aided=self.data_aided, rounds=self.rounds, **options
        )
