"""What every receiver shares: checked and scaled input, the estimate, and doubts about it."""

from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.receiver import Footprint, Problem, Receiver
from turbomp_nn.interface.recipe import Recipe

__all__ = ["Estimate", "Footprint", "Problem", "Receiver", "Recipe"]
