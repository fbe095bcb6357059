"""The pilots of `turbo_mp_lite` as real tables. All work on the host is done here, once per pilot book."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.ambiguity import analyse_pilots
from turbomp_nn.link.pilots import Pilots, as_pilots


class PilotTables(NamedTuple):
    """The pilots s, of mean power 1.

    Attributes:
        by_subcarrier, by_device: `[N, 2·T, K]` and `[K, N·2·T]` the same values, laid out for the scan and
            for selecting devices.
        neighbours: `[N·2·(T − 1), K]` s[t + 1]·s*[t].
        amplitude: `[K]` the factor from s to the caller's pilots.
    """

    by_subcarrier: Tensor
    by_device: Tensor
    neighbours: Tensor
    amplitude: Tensor


def neighbour_products(x: Tensor) -> Tensor:
    """x[t + 1]·x*[t], for x `[..., 2, T]`."""
    real, imag = x[..., 0, :], x[..., 1, :]
    in_phase = real[..., 1:] * real[..., :-1] + imag[..., 1:] * imag[..., :-1]
    quadrature = imag[..., 1:] * real[..., :-1] - real[..., 1:] * imag[..., :-1]
    return torch.stack([in_phase, quadrature], -2)


def pilot_tables(pilots: Pilots, like: Tensor) -> PilotTables:
    """The tables on the device and in the precision of `like`. Pilots that AMP cannot serve are refused."""

    def tables() -> PilotTables:
        _require_random_like(pilots)
        unit = pilots.unit(torch.arange(pilots.K, device=like.device))
        values = torch.view_as_real(unit).permute(0, 2, 3, 1).to(like).contiguous()
        return PilotTables(
            values.flatten(2).permute(1, 2, 0).contiguous(),
            values.flatten(1),
            neighbour_products(values.detach()).flatten(1).T,
            pilots.amplitude.to(like).expand(pilots.K).contiguous(),
        )

    return pilots.cached(("real tables", like.device, like.dtype), tables)


def _require_random_like(pilots: Pilots) -> None:
    if pilots.T < 2:
        raise TurboMPError(
            "turbo_mp_lite needs two or more pilot symbols to follow a carrier offset, and these pilots have "
            "T=1. Use turbo_mp_adaptive or turbo_mp_mixture."
        )
    if pilots.occupancy < 1:
        structure: str | None = "some resource elements carry no pilot"
    elif not pilots.subcarriers().all():
        structure = "some devices use only a part of the subcarriers"
    else:
        structure = analyse_pilots(pilots).structure
    if structure:
        raise TurboMPError(
            f"turbo_mp_lite needs random-like pilots on the whole grid, but in these pilots {structure}. Use "
            "turbo_mp_adaptive."
        )


def captured_tables(pilots: Any, like: Tensor) -> PilotTables:
    """`pilot_tables` under `torch.compile`."""
    if isinstance(pilots, Pilots):
        _prepare(pilots, like)
        return pilot_tables(pilots, like)
    return PilotTables(*_tables_of_array(torch.as_tensor(pilots), like))


def _prepare(pilots: Pilots, like: Tensor) -> None:
    """The compiler runs this instead of tracing it. The graph then finds the tables in the pilots' cache."""
    pilot_tables(pilots, like)


# This is what `torch.compiler.assume_constant_result` does, without its slow import of the compiler.
_prepare._dynamo_marked_constant = True  # type: ignore[attr-defined]


@torch.library.custom_op("turbomp_nn::pilot_tables", mutates_args=())
def _tables_of_array(values: Tensor, like: Tensor) -> list[Tensor]:
    """An array may change between calls. So the graph holds one operator that checks it in every call."""
    tables = pilot_tables(as_pilots(values), like)
    return [table.clone(memory_format=torch.contiguous_format) for table in tables]


@_tables_of_array.register_fake
def _shapes_of_tables(values: Tensor, like: Tensor) -> list[Tensor]:
    K, T, N = values.shape
    return [like.new_empty(shape) for shape in ((N, 2 * T, K), (K, N * 2 * T), (N * 2 * (T - 1), K), (K,))]
