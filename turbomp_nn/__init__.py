"""Deep-unfolded Turbo-MP receivers for grant-free massive access."""

from typing import TYPE_CHECKING

from turbomp_nn._internal import aliases
from turbomp_nn._internal.lazy import lazy_names
from turbomp_nn._internal.version import __version__ as __version__

# isort: split
from turbomp_nn.catalog import load, save
from turbomp_nn.catalog.registry import NAMES
from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.link import DftPilots, Scenario, as_pilots, make_pilots, simulate

if TYPE_CHECKING:
    from turbomp_nn.files.exporting import export
    from turbomp_nn.radio.decoding import Packets
    from turbomp_nn.radio.ofdm import Ofdm
    from turbomp_nn.training.call import train

__all__ = [
    "NAMES",
    "DftPilots",
    "Estimate",
    "ModelFitWarning",
    "Ofdm",
    "Packets",
    "Receiver",
    "Recipe",
    "Scenario",
    "TurboMPError",
    "as_pilots",
    "export",
    "load",
    "make_pilots",
    "save",
    "simulate",
    "train",
]

_HOMES = {
    "Ofdm": "radio.ofdm",
    "Packets": "radio.decoding",
    "export": "files.exporting",
    "train": "training.call",
}
__getattr__ = aliases.with_released_names(__name__, lazy_names(__name__, _HOMES))
