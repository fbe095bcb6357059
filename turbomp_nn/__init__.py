"""Deep-unfolded Turbo-MP receivers for grant-free massive access."""

from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.files.catalog import NAMES, load
from turbomp_nn.files.checkpoint import save
from turbomp_nn.link import DftPilots, Scenario, as_pilots, make_pilots, simulate
from turbomp_nn.unfolding import Estimate, Receiver

__version__ = "0.1.0"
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
]
