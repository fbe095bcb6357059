"""The entry points of the commands.

They lie outside the package, because importing the package imports PyTorch, and OpenMP reads its wait policy
only at that moment. By default, idle OpenMP threads spin, which slows down other processes on the same cores.
A command owns its process, so it may change the policy. `import turbomp_nn` does not change it.
"""

import os
from functools import partial
from importlib import import_module


def _run(command: str) -> None:
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    import_module(f"turbomp_nn.cli.{command}").main()


train = partial(_run, "train")
evaluate = partial(_run, "evaluate")
detect = partial(_run, "detect")
export = partial(_run, "export")
report = partial(_run, "report")
