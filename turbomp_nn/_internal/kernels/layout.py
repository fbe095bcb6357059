"""What the plain passes and the compiled ones have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

# Log-odds are clamped to this, so that products with the probability do not become slow subnormal numbers.
LOGIT_LIMIT = 30.0
# Exponents are clamped to this, for the same reason.
LEAST_EXPONENT = -30.0
# The largest LLR that enters the LDPC decoder, and the largest |tanh(LLR/2)| that a check sends.
LARGEST_LLR, LARGEST_TANH = 30.0, 1 - 1e-7
# The least |tanh|, so that a product can be divided by the factor of a punctured bit, which is 0.
TINY = 1e-30


@dataclass
class Sampling:
    """Where the I resource elements sample each column's spectrum of length K, and with which weights.

    Attributes:
        rows: `[I]` DFT row of each element.
        weight: `[R, I]` complex; pilot weight times basis entry.
        distinct: Whether no row occurs twice.
    """

    rows: Tensor
    weight: Tensor
    K: int
    distinct: bool

    @cached_property
    def by_element(self) -> tuple[Any, ...]:
        """The rows and the weights' real and imaginary parts, in NumPy."""
        weight = self.weight.numpy(force=True)
        return self.rows.numpy().astype("uint32"), *(x.astype("f4", "C") for x in (weight.real, weight.imag))
