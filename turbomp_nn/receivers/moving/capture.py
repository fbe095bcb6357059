"""The checks of a `MovingReceiver` that need the host, and how they reach a compiled graph."""

from typing import Any

import torch
from torch import Tensor

from turbomp_nn._internal.precision import reduced
from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.ambiguity import analyse_pilots
from turbomp_nn.link.pilots import Pilots, as_pilots
from turbomp_nn.operators.moving.pilots import PilotTables, pilot_tables


def checked_tables(pilots: Pilots, like: Tensor, analyse: bool = True) -> PilotTables:
    """`pilot_tables`, for pilots that AMP can serve. Without `analyse`, they serve no doubts."""
    if pilots.T < 2:
        raise TurboMPError(
            "This receiver needs two or more pilot symbols to follow a carrier offset, and these pilots have "
            "T=1. Use turbo_mp_adaptive or turbo_mp_mixture."
        )
    if analyse and (structure := pilots.cached("structure", lambda: _structure(pilots))):
        raise TurboMPError(
            f"This receiver needs random-like pilots on the whole grid, but in these pilots {structure}. Use "
            "turbo_mp_adaptive."
        )
    return pilot_tables(pilots, like, analyse)


def _structure(pilots: Pilots) -> str | None:
    if pilots.occupancy < 1:
        return "some resource elements carry no pilot"
    if not pilots.subcarriers().all():
        return "some devices use only a part of the subcarriers"
    return analyse_pilots(pilots).structure


def captured_tables(pilots: Any, like: Tensor) -> PilotTables:
    """`checked_tables` under `torch.compile`."""
    if isinstance(pilots, Pilots):
        _prepare(like, pilots)
        return pilot_tables(pilots, like, True)
    _prepare(like, None)
    return PilotTables(*_tables_of_array(torch.as_tensor(pilots), like))


def _prepare(like: Tensor, pilots: Pilots | None) -> None:
    """The compiler runs this instead of tracing it, and again whenever the precision has changed.

    The graph then finds the tables in the pilots' cache.
    """
    if reduced() or torch.is_autocast_enabled(like.device.type) or like.element_size() < 4:
        raise TurboMPError(
            "TF32, autocast and half precision are too coarse for this receiver, and a compiled graph cannot "
            'switch them off. Call it in float32, after torch.set_float32_matmul_precision("highest").'
        )
    if pilots is not None:
        checked_tables(pilots, like)


# This is what `torch.compiler.assume_constant_result` does, without its slow import of the compiler.
_prepare._dynamo_marked_constant = True  # type: ignore[attr-defined]


@torch.library.custom_op("turbomp_nn::pilot_tables", mutates_args=())
def _tables_of_array(values: Tensor, like: Tensor) -> list[Tensor]:
    """An array may change between calls. So the graph holds one operator that checks it in every call."""
    return [x.clone(memory_format=torch.contiguous_format) for x in checked_tables(as_pilots(values), like)]


@_tables_of_array.register_fake
def _shapes_of_tables(values: Tensor, like: Tensor) -> list[Tensor]:
    K, T, N = values.shape
    return [like.new_empty(shape) for shape in ((N, K, T, 2), (K,), (K, N, 2, T - 1))]
