"""Deep-unfolded Turbo-MP receivers for grant-free massive access."""

from turbomp_nn import aliases as aliases  # first, so that it sees every import

# isort: split
from turbomp_nn.catalog import load, save
from turbomp_nn.decoding import Packets
from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.exporting import export
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.link import DftPilots, Scenario, as_pilots, make_pilots, simulate
from turbomp_nn.link.ofdm import Ofdm
from turbomp_nn.registry import NAMES
from turbomp_nn.training.session import train
from turbomp_nn.version import __version__ as __version__

__all__ = [
    "NAMES",
    "DftPilots",
    "Estimate",
    "ModelFitWarning",
    "Ofdm",
    "Packets",
    "Receiver",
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
