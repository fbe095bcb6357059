"""Pictures of results."""

from turbomp_nn.evaluation.plots import backend as backend
