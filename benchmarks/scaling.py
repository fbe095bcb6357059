"""Time and peak memory as the system grows, with 50 active devices, in a fresh process for each size."""

import resource
from pathlib import Path

from benchmarks import table
from benchmarks.cases import ADAPTIVE, MIXTURE, SPATIAL, SUBSPACE, Case, Rounds, among, run
from benchmarks.session import Session
from benchmarks.worker import Worker

_REFERENCE, _MILLION = (1000, 8, 72), (10**6, 8, 72)
# At N=720 it takes K ≥ T·N for the DFT rows to be distinct, as they are at the other sizes.
_GROWN = [_REFERENCE, (10**5, 8, 72), (1000, 64, 72), (10**4, 8, 720), (10**5, 64, 720)]
# The channel and the sizes (K, M, N) of each receiver. The static ones are fitted to one N.
SIZES = {
    SUBSPACE: (None, [_REFERENCE, (10**5, 64, 72), _MILLION]),
    MIXTURE: (None, [_REFERENCE, _MILLION]),
    ADAPTIVE: ("uplink", [*_GROWN, _MILLION]),
    SPATIAL: ("clustered", _GROWN),
}
_MOST_GB = 4
# Seconds: a frame is given up after the first, and is not run again once it has had the second.
_LIMIT, _ENOUGH = 40, 2


def peak_gb() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would include the parent's peak
        return 1024e-9 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return 1e-9 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _one_frame(worker: Worker, case: Case, calls: int) -> Rounds:
    """Calls on one frame. The first also builds the pilots' tables, so it counts only if it is the last."""
    worker.call(run, case.tiny(), 1, 0)
    done = Rounds()
    while len(done) < calls and sum(each.seconds for each in done) < _ENOUGH:
        worker.start(run, case, 1, 1)
        done.append(worker.result(_LIMIT))
    return Rounds(done[1:] or done)


def scaling(session: Session) -> None:
    """Time and peak memory as K, M and N grow."""
    table.head("One frame.", "Receiver", "K", "M", "N", "ms", "NMSE (dB)", "Peak memory (GB)")
    for name, (channel, sizes) in SIZES.items():
        for K, M, N in sizes[:1] if session.tiny else sizes:
            case = session.sized(Case(name, among(K) | {"M": M, "N": N}, channel=channel))
            with session.fresh(session.new) as worker:
                try:
                    result, gb = _one_frame(worker, case, session.counts(1, 4)[1]), worker.call(peak_gb)
                except TimeoutError:
                    table.row(f"`{name}`", K, M, N, f"over {_LIMIT} s", "", "")
                    continue
            memory = table.verdict(f"{gb:.2f}", (K, M, N) != _MILLION or gb < _MOST_GB)
            table.row(f"`{name}`", K, M, N, table.figure(result.ms), table.level(result.nmse_db), memory)
