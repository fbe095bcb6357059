"""What each heuristic of the adaptive receiver gains: `python -m benchmarks.ablation [setting ...]`.

Each row switches one heuristic off. A cell gives the change in NMSE in dB, then the expected number of wrong
decisions, which is Σ|activity_prob − truth|. That sum varies less than a count.
"""

import sys
from typing import Any

from benchmarks.accuracy import row
from benchmarks.channels import load_channel
from turbomp_nn import Scenario, load, simulate
from turbomp_nn.evaluation.metrics import nmse_db

# Settings are chosen on these frames, so no published result uses this seed.
SEED = 77
# The channel, its changed keys, the scenario and the number of frames.
CASES: dict[str, tuple[str, dict[str, Any], dict[str, Any], int]] = {
    "uplink": ("uplink", {}, {}, 8),
    "overload": ("uplink", {}, {"K": 500, "T": 2, "M": 4, "activity_rate": 0.1, "snr_db": 20}, 8),
    "M=1, T=2": ("uplink", {}, {"K": 200, "T": 2, "M": 1}, 32),
    "−10 dB": ("tdl_c", {}, {"snr_db": -10}, 16),
    "−15 dB, M=4": ("tdl_c", {}, {"snr_db": -15, "M": 4}, 32),
    "Doppler 390 Hz": ("tdl_c", {"doppler_hz": 390}, {}, 4),
    "jammer": ("tdl_c", {"interference_db": 40, "jammed_subcarriers": 2}, {}, 2),
    "line of sight": (
        "clustered",
        {"line_of_sight_share": 1},
        {"K": 200, "M": 16, "T": 4, "activity_rate": 0.015, "snr_db": 30},
        16,
    ),
}
OFF: dict[str, Any] = {
    "scan_pseudo_count": 1e6,
    "extra_candidates": 0,
    "early_stall_share": 0.85,
    "damping_shrink": 1.0,
    "jammer_threshold": 1e6,
    "level_eigenvalues": False,
    "least_mean_llr": 0.0,
    "hysteresis": 1.0,
    "noisy_axes_weight": 0.0,
    "unwhitened_power": False,
    "variance_inflation": 0.0,
    "mode_step": 0.0,
    "most_newton_gain": 0.0,
    "doppler_blur": 0.0,
    "pooled_offset_variance": 1.0,
}


def main() -> None:
    cases = [
        simulate(Scenario(**scenario), count, load_channel(channel, **keys), seed=SEED)
        for channel, keys, scenario, count in CASES.values()
    ]
    row("Off", *CASES, "Mean layers", "Not converged")
    usual: list[float] = []
    for name in ["nothing", *(sys.argv[1:] or OFF)]:
        receiver = load("turbo_mp_adaptive", settings={name: OFF[name]} if usual else {})
        results = [(receiver.on_frames(frames), frames) for frames in cases]
        levels = [float(nmse_db(*result)) for result in results]
        wrong = [
            float((estimate.activity_prob - frames.active.float()).abs().sum())
            for estimate, frames in results
        ]
        layers = sum(float(e.layers.float().mean()) for e, _ in results if e.layers is not None) / len(cases)
        unconverged = sum(int((~e.converged).sum()) for e, _ in results if e.converged is not None)
        changes = [level - base for level, base in zip(levels, usual, strict=False)] or levels
        cells = (
            f"{change:+.2f}, {count:.1f}".replace("-", "−")
            for change, count in zip(changes, wrong, strict=True)
        )
        row(f"`{name}`" if usual else name, *cells, f"{layers:.1f}", unconverged)
        usual = usual or levels


if __name__ == "__main__":
    main()
