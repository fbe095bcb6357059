"""PyTorch operations per layer on the path that a GPU takes. The count is the same on every machine."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import turbomp_nn


class Counter(TorchDispatchMode):
    """Counts what reaches the dispatcher, views included."""

    operations = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        return operation(*args, **(kwargs or {}))


def operations_per_layer(name: str, blind: bool = False) -> float:
    """The slope between 4 and 14 layers at the reference setting, on tensors that hold no values."""
    receiver, pilots = turbomp_nn.load(name).to("meta"), turbomp_nn.make_pilots("dft", 1000, 8, 72)
    y = torch.empty(1, 8, 8, 72, dtype=torch.complex64, device="meta")
    counts = []
    for layers in (1, 4, 14):  # the first call fills the pilots' tables
        with Counter() as counter:
            receiver(y, pilots, *(() if blind else (0.1, 1.0)), layers=layers)
        counts.append(counter.operations)
    return (counts[2] - counts[1]) / 10


def main() -> None:
    """Print a Markdown table."""
    print("| Receiver | Operations per layer, told noise and gain | Told nothing |\n|---|---|---|")
    for name in ("turbo_mp_nn", "turbo_mp_subspace", "turbo_mp_mixture"):
        print(f"| `{name}` | {operations_per_layer(name):.1f} | {operations_per_layer(name, True):.1f} |")


if __name__ == "__main__":
    main()
