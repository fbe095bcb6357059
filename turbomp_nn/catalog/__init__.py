"""The receivers' names, and their checkpoints."""

from turbomp_nn.catalog.loading import load, save

__all__ = ["load", "save"]
