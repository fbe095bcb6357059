"""Deep-unfolded Turbo-MP receivers for grant-free massive access."""

from turbomp_nn import aliases as aliases  # first, so that it sees every import

# isort: split
from turbomp_nn.catalog import load, save
from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.link import DftPilots, Scenario, as_pilots, make_pilots, simulate
from turbomp_nn.registry import NAMES
from turbomp_nn.training.session import train

__version__ = "0.3.0"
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


def __getattr__(name: str) -> object:
    from importlib import import_module

    homes = {"Packets": "decoding", "Ofdm": "link.ofdm", "export": "exporting"}
    if name not in homes:
        raise AttributeError(f"module 'turbomp_nn' has no attribute {name!r}")
    return getattr(import_module(f"turbomp_nn.{homes[name]}"), name)
