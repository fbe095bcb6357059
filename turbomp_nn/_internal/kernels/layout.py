"""What the plain passes and the compiled ones have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

# Log-odds are clamped to this, so that products with the probability do not become slow subnormal numbers.
LOGIT_LIMIT = 30.0
# Exponents are clamped to this, for the same reason.
LEAST_EXPONENT = -30.0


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
        return (
            self.rows.numpy().astype("uint32"),
            weight.real.astype("f4", "C"),
            weight.imag.astype("f4", "C"),
        )

    @cached_property
    def by_row(self) -> tuple[Any, ...]:
        """`by_element`, with the weights laid out as `[R, K]`."""
        rows, *parts = self.by_element
        tables = np.zeros((2, len(self.weight), self.K), np.float32)
        tables[..., rows] = parts
        return rows, *tables
