"""Today's receivers beside one another, and beside a research script."""

from benchmarks import table
from benchmarks.cases import DENSE, Case
from benchmarks.session import Session
from turbomp_nn import NAMES


def receivers(session: Session) -> None:
    """Every receiver on the same frames, batched and one at a time."""
    frames, rounds = session.counts(8, 3)
    table.head(
        f"{rounds} rounds of {frames} frames; ms per frame.",
        *("Receiver", "NMSE (dB)", "Batched", "Single frames"),
    )
    worker = session.worker(session.new)
    # A flat profile changes the prior's values, and not the work of a layer.
    names = [name for name in NAMES if not name.endswith("_flat")]
    cases = [Case(name) for name in names] + [Case(name, call="single") for name in (*names, DENSE)]
    results = session.alternate([(worker, case) for case in cases], frames, rounds)
    for name, batched, single in zip(names, results, results[len(names) :], strict=False):
        table.row(f"`{name}`", table.level(batched.nmse_db), *map(table.figure, (batched.ms, single.ms)))
    table.row(DENSE, table.level(results[-1].nmse_db), "", table.figure(results[-1].ms))
