"""The default receiver's time and memory on a wide band. Each row is the first call in a new process.

    python -m benchmarks.wide_band

The channels are TDL-C with 300 ns, at 10 dB and with M=8. The compiled loops are loaded before the call.
"""

import multiprocessing
import resource
import time

import torch

import turbomp_nn
from benchmarks.table import head, row
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import Scenario
from turbomp_nn.receivers import AdaptiveReceiver

_ALL = 1 - 1e-9
CASES = [
    *(Scenario(N=N) for N in (72, 720)),
    *(Scenario(K=12, T=2, N=N, activity_rate=_ALL, pilots="dmrs2") for N in (72, 720)),
    Scenario(K=12, T=2, N=3276, activity_rate=_ALL, pilots="dmrs2", subcarrier_spacing=30e3),
]


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(scenario: Scenario) -> tuple[float, float, float, float, float]:
    """CPU time in s, NMSE in dB, and the process's peak, its rise and the guard's estimate in bytes."""
    torch.set_num_threads(1)
    receiver = turbomp_nn.load("turbo_mp_adaptive")
    assert isinstance(receiver, AdaptiveReceiver)
    receiver.on_frames(turbomp_nn.simulate(Scenario(K=100, T=4, N=24), 1), diagnose=True)
    frames = turbomp_nn.simulate(scenario, 1)
    before, start = peak_bytes(), time.process_time()
    estimate = receiver.on_frames(frames, diagnose=True)
    seconds, peak = time.process_time() - start, peak_bytes()
    needed = receiver.footprint(frames.pilots, scenario.M)
    guard = 8 * (needed.workspace + needed.result + needed.shared)
    return seconds, nmse_db(estimate, frames), peak, peak - before, guard


def main() -> None:
    head("", "Pilots", "K", "N", "Time (s)", "NMSE (dB)", "Peak (MB)", "Rise in the call (MB)", "Guard (MB)")
    for scenario in CASES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, nmse, *sizes = pool.apply(measure, (scenario,))
        megabytes = (round(size / 1e6) for size in sizes)
        row(scenario.pilots, scenario.K, scenario.N, f"{seconds:.2f}", f"{nmse:.1f}", *megabytes)


if __name__ == "__main__":
    main()
