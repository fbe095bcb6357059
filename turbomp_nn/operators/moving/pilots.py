"""The pilots as real tables. They are made and checked once per pilot book, also under `torch.compile`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.precision import reduced
from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.ambiguity import analyse_pilots
from turbomp_nn.link.pilots import Pilots, as_pilots


class PilotTables(NamedTuple):
    """The pilots s, of mean power 1.

    Attributes:
        values: `[N, K, T, 2]` s itself.
        amplitude, power: `[K]` the factor from s to the caller's pilots, and its mean square.
        neighbours: `[K, N, 2, T − 1]` s[t + 1]·s*[t], or None. Only the doubts need it.
    """

    values: Tensor
    amplitude: Tensor
    power: Tensor
    neighbours: Any


def neighbour_products(x: Tensor) -> Tensor:
    """x[t + 1]·x*[t], for x `[..., 2, T]`."""
    (real, imag), (next_real, next_imag) = x[..., :-1].unbind(-2), x[..., 1:].unbind(-2)
    return torch.stack([next_real * real + next_imag * imag, next_imag * real - next_real * imag], -2)


def pilot_tables(pilots: Pilots, like: Tensor, diagnose: bool = True) -> PilotTables:
    """The tables on the device and in the precision of `like`. Pilots that AMP cannot serve are refused.

    Without `diagnose`, the pilots' structure is not analysed, and there are no `neighbours`.
    """

    def tables() -> PilotTables:
        if flaw := "there is only T=1 symbol" if pilots.T < 2 else diagnose and _structure(pilots):
            raise TurboMPError(
                "This receiver needs random-like pilots on the whole grid, and on two or more symbols. In "
                f"these pilots {flaw}. Use turbo_mp_adaptive."
            )
        unit = pilots.unit(torch.arange(pilots.K, device=like.device))
        values = torch.view_as_real(unit.permute(2, 0, 1).contiguous()).to(like)
        products = neighbour_products(values.detach().permute(1, 0, 3, 2)) if diagnose else None
        amplitude = pilots.amplitude.to(like).expand(pilots.K).contiguous()
        return PilotTables(values, amplitude, amplitude.square().mean(), products)

    return pilots.cached(("real tables", like.device, like.dtype, diagnose), tables)


def _structure(pilots: Pilots) -> str | None:
    if pilots.occupancy < 1 or not pilots.subcarriers().all():
        return "some resource elements carry no pilot of some device"
    return analyse_pilots(pilots).structure


def captured_tables(pilots: Any, like: Tensor) -> PilotTables:
    """`pilot_tables` under `torch.compile`."""
    _prepare(like, pilots if isinstance(pilots, Pilots) else None)
    if isinstance(pilots, Pilots):
        return pilot_tables(pilots, like)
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
        pilot_tables(pilots, like)


# This is what `torch.compiler.assume_constant_result` does, without its slow import of the compiler.
_prepare._dynamo_marked_constant = True  # type: ignore[attr-defined]


@torch.library.custom_op("turbomp_nn::pilot_tables", mutates_args=())
def _tables_of_array(values: Tensor, like: Tensor) -> list[Tensor]:
    """An array may change between calls. So the graph holds one operator that checks it in every call."""
    return [x.clone(memory_format=torch.contiguous_format) for x in pilot_tables(as_pilots(values), like)]


@_tables_of_array.register_fake
def _shapes_of_tables(values: Tensor, like: Tensor) -> list[Tensor]:
    K, T, N = values.shape
    return [like.new_empty(shape) for shape in ((N, K, T, 2), (K,), (), (K, N, 2, T - 1))]
