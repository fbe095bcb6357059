"""What the plain passes and the compiled ones have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

# Log-odds are cut here, which keeps products with the probability clear of slow subnormal numbers.
LOGIT_LIMIT = 30.0


@dataclass
class Taps:
    """How a column's spectrum reaches the I resource elements.

    Attributes:
        rows: `[I]` DFT row of each element.
        weight: `[R, I]` complex; pilot weight times basis entry.
        packed: The rows are distinct and fill so much of the spectrum that walking all of it beats gathering.
        tables: `arrays` with the weights laid out by row, made by `fused` on first use.
    """

    rows: Tensor
    weight: Tensor
    packed: bool
    tables: tuple[Any, ...] | None = None

    @cached_property
    def arrays(self) -> tuple[Any, ...]:
        """The rows and the weights' real and imaginary parts, in NumPy."""
        weight = self.weight.numpy(force=True)
        return self.rows.numpy().astype("uint32"), weight.real.copy(), weight.imag.copy()
