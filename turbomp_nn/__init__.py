"""Deep-unfolded Turbo-MP receivers for grant-free massive access."""

from turbomp_nn import aliases as aliases  # first, so that it sees every import

# isort: split
from turbomp_nn.catalog import load, save
from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.link import DftPilots, Scenario, as_pilots, make_pilots, simulate
from turbomp_nn.registry import NAMES
from turbomp_nn.training.session import train

__version__ = "0.2.0"
__all__ = [
    "NAMES",
    "DftPilots",
    "Estimate",
    "ModelFitWarning",
    "Receiver",
    "Scenario",
    "TurboMPError",
    "as_pilots",
    "load",
    "make_pilots",
    "save",
    "simulate",
    "train",
]
