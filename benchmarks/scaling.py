"""Time and peak memory at one size. `speed` runs this in a fresh process for each size."""

import json
import resource
import sys
from pathlib import Path

import turbomp_nn
from benchmarks.timing import median_seconds
from turbomp_nn.evaluation.metrics import nmse_db

ACTIVE = 50


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would include the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(name: str, K: int, M: int) -> dict[str, float]:
    """Seconds per frame, mean layers, NMSE in dB, and the process's peak memory in GB."""
    count = max(1, min(64, 2_000_000 // (K * M)))
    frames = turbomp_nn.simulate(turbomp_nn.Scenario(K=K, M=M, activity_rate=ACTIVE / K), count)
    receiver = turbomp_nn.load(name)
    seconds = median_seconds({0: lambda: receiver.on_frames(frames)}, 1 if K * M > 10**6 else 5)[0]
    estimate = receiver.on_frames(frames)
    assert estimate.layers is not None
    layers = estimate.layers.float().mean().item()
    return {
        "seconds": seconds / count,
        "layers": layers,
        "nmse_db": nmse_db(estimate, frames),
        "gb": _peak_bytes() / 1e9,
    }


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
