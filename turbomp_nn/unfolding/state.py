"""What passes from one layer to the next. Every tensor leads with the frame axis, and none is overwritten."""

from typing import NamedTuple, TypeVar

from torch import Tensor

from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.operators.operator import Image
from turbomp_nn.priors.contract import Posterior

Record = TypeVar("Record")


class Theta(NamedTuple):
    """A frame's θ (the paper's Section V), in units of its received power.

    Attributes:
        gain: `[frames, groups]` factor on each prior's variances.
        noise: `[frames]` σ_w².
        rate: `[frames]` λ.
    """

    gain: Tensor
    noise: Tensor
    rate: Tensor


class Group(NamedTuple):
    """One group of columns: Module A's prior message with its image A x, and the latest posterior."""

    mean: Tensor
    variance: Tensor
    image: Image
    posterior: Posterior | None


class State(NamedTuple):
    """The iteration between two layers.

    Attributes:
        y, residual: `[frames, M, N·T]` grid, and y − A x.
        power: `[frames]` mean power of the residual over the used resource elements.
        colour: `[frames]` 1 for a residual that is white across the antennas, up to M for one of rank 1.
        noise_floor: `[frames]` the least σ_w² that EM may choose.
    """

    y: Tensor
    residual: Tensor
    power: Tensor
    colour: Tensor
    groups: list[Group]
    theta: Theta
    noise_floor: Tensor

    @property
    def posteriors(self) -> list[Posterior]:
        """The posteriors of the groups that have been updated."""
        return [group.posterior for group in self.groups if group.posterior is not None]

    def without_posterior(self, index: int) -> "State":
        """The state without one group's posterior, so that the new posterior can reuse its memory."""
        if self.groups[index].posterior is None:
            return self
        groups = list(self.groups)
        groups[index] = groups[index]._replace(posterior=None)
        return self._replace(groups=groups)


def take(record: Record, frames: Tensor | slice | None) -> Record:
    """The same nested record, for some of the frames; None stands for all."""
    if frames is None:
        return record
    taken: dict[int, Tensor] = {}

    def pick(value: Tensor) -> Tensor:
        if id(value) not in taken:  # a group's mean is also its image's origin
            taken[id(value)] = value[frames] if isinstance(frames, slice) else value.index_select(0, frames)
        return taken[id(value)]

    return map_tensors(pick, record)
