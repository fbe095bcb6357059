"""The pause while Numba compiles the kernels, as after an install."""

import io
import time
from contextlib import redirect_stderr

from benchmarks import table
from benchmarks.cases import ADAPTIVE, MIXTURE, PAPER, SUBSPACE
from benchmarks.session import Session
from turbomp_nn import load, simulate


def first_call(name: str) -> tuple[float, str]:
    """Seconds to load a receiver and run one frame, and what it says meanwhile."""
    frames, start = simulate(), time.perf_counter()
    with redirect_stderr(io.StringIO()) as said:
        load(name)(frames.y, frames.pilots, frames.noise_var, 1.0)
    return time.perf_counter() - start, said.getvalue().strip()


def first_run(session: Session) -> None:
    """The first frame with an empty Numba cache, which should take at most half as long as in 0.1."""
    seconds: dict[str, dict[str, float]] = {}
    words = {}
    for version in (session.old, session.new):
        # Later sections keep this cache, and so compile nothing twice.
        version.variables["NUMBA_CACHE_DIR"] = str(session.folder())
        own = seconds[version.name] = {}
        with session.fresh(version) as worker:
            own[f"`{MIXTURE}`"], words[version.name] = worker.call(first_call, MIXTURE)
            for name in (SUBSPACE, PAPER, *([ADAPTIVE] if version is session.new else [])):
                own[f"then `{name}`"] = worker.call(first_call, name)[0]
        own["all of these"] = sum(own.values())
        with session.fresh(version) as worker:
            own[f"`{MIXTURE}` in the next process"] = worker.call(first_call, MIXTURE)[0]

    old, new = seconds.values()
    table.head("Seconds to load a receiver and run its first frame.", "Receiver", "0.1", "Now")
    for index, (label, now) in enumerate(new.items()):
        before = f"{old[label]:.1f}" if label in old else ""
        table.row(label, before, table.verdict(f"{now:.1f}", index > 0 or now <= old[label] / 2))
    print()
    for name, said in words.items():
        print(f"Message, {name}: {said or 'none'}")
