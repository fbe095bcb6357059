"""Pictures of results."""

from turbomp_nn.plots import backend as backend
