"""PyTorch operations on the path that a GPU takes, where each is a launch. The machine changes no count."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import table
from benchmarks.cases import ADAPTIVE, MIXTURE, PAPER, SPATIAL, SUBSPACE, Case
from benchmarks.session import Session
from turbomp_nn import Scenario, load, make_pilots, simulate

# Whether a GPU takes a shortlist at the reference setting, by pilot family.
_GPU_SHORTLIST = {"dft": False, "qpsk": True}


class Counter(TorchDispatchMode):
    """Counts what reaches the dispatcher, views included."""

    operations = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        return operation(*args, **(kwargs or {}))


def _without_values(name: str, K: int, blind: bool) -> partial[Any]:
    """A call on one frame whose tensors hold no values, so that it cannot take a path of the CPU's."""
    receiver, pilots = load(name).to("meta"), make_pilots("dft", K, 8, 72)
    y = torch.empty(1, 8, 8, 72, dtype=torch.complex64, device="meta")
    call = partial(receiver, y, pilots, *(() if blind else (0.1, 1.0)), diagnose=False)
    call(layers=1)  # fills the pilots' tables
    return call


def operations_per_layer(name: str, blind: bool = False) -> float:
    """The slope between 4 and 14 layers on all devices, at the reference setting."""
    call, counts = _without_values(name, 1000, blind), []
    for layers in (4, 14):
        with Counter() as counter:
            call(layers=layers)
        counts.append(counter.operations)
    return (counts[1] - counts[0]) / 10


def products_per_layer(name: str, K: int) -> int:
    """Floating-point operations in the matrix products of one more layer on all devices."""
    call, counts = _without_values(name, K, False), []
    for layers in (2, 3):
        with FlopCounterMode(display=False) as counter:
            call(layers=layers)
        counts.append(counter.get_total_flops())
    return counts[1] - counts[0]


def operations_per_frame(case: Case) -> tuple[int, float]:
    """Operations until one frame has converged, in all and per layer. The compiled loops must be off."""
    receiver, frames = load(case.receiver, **case.options), simulate(Scenario(**case.setting))
    receiver.on_frames(frames)
    with Counter() as counter:
        layers = receiver.on_frames(frames).layers
    assert layers is not None
    return counter.operations, counter.operations / int(layers)


def operations(session: Session) -> None:
    """Operations on a GPU's path, which should be at most half of those in 0.1 for each layer."""
    with (
        session.fresh(session.old, TURBOMP_FUSED="0") as old,
        session.fresh(session.new, TURBOMP_FUSED="0") as new,
    ):
        table.head("Operations per layer on all devices.", "Receiver", "Told", "0.1", "Now", "Share")
        for name in (PAPER, SUBSPACE, MIXTURE):
            for told, blind in (("noise and gain", False), ("nothing", True)):
                before, now = (worker.call(operations_per_layer, name, blind) for worker in (old, new))
                share = table.verdict(f"{now / before:.2f}", now <= before / 2)
                table.row(f"`{name}`", told, f"{before:.1f}", f"{now:.1f}", share)

        table.head("The mixture's matrix products, in MFLOP per layer on all devices.", "K", "0.1", "Now")
        for K in (1000, 10**5):
            flops = (worker.call(products_per_layer, MIXTURE, K) for worker in (old, new))
            table.row(K, *(table.figure(count / 1e6) for count in flops))

        table.head(
            "Operations until one frame has converged.",
            *("Receiver", "Pilots", "Layers on", "0.1", "Per layer", "Now", "Per layer", "Share"),
        )
        for name, (pilots, listed) in itertools.product((SUBSPACE, MIXTURE), _GPU_SHORTLIST.items()):
            case = session.sized(Case(name, {"pilots": pilots}))
            before, was = old.call(operations_per_frame, case)
            now, each = new.call(operations_per_frame, replace(case, options={"shortlist": listed}))
            cells = before, round(was), now, round(each), f"{each / was:.2f}"
            table.row(f"`{name}`", pilots, "a shortlist" if listed else "all devices", *cells)
        for name in (ADAPTIVE, SPATIAL):
            now, each = new.call(operations_per_frame, session.sized(Case(name)))
            table.row(f"`{name}`", "dft", "a shortlist", "", "", now, round(each), "")
