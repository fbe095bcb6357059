"""The learned receivers on frames with random settings: `python -m benchmarks.stress [frames] [seed]`."""

import random
import sys
from collections import Counter

from tqdm import tqdm

from turbomp_nn import Scenario, load, simulate
from turbomp_nn.evaluation.metrics import channel_energy, decibels, squared_error
from turbomp_nn.link import ChannelModel, TdlChannel

BATCH = 4


def _setting(rng: random.Random) -> tuple[Scenario, ChannelModel]:
    scenario = Scenario(
        T=rng.randint(2, 12), snr_db=rng.uniform(-20, 30), activity_rate=rng.uniform(0.001, 0.15)
    )
    alike = TdlChannel(
        rng.choice("ABCDE"), 30 * (1000 / 30) ** rng.random(), rng.choice([0, rng.uniform(0, 2)])
    )
    return scenario, rng.choice([alike, alike, TdlChannel("C", [30, 1000], [0, 2], [-10, 10])])


def main(frames: int = 5000, seed: int = 0) -> None:
    """Every other batch is blind. NMSE is judged on frames with an active device at 0 dB SNR or more."""
    rng, receivers = (
        random.Random(seed),
        {name: load(name) for name in ("turbo_mp_subspace", "turbo_mp_mixture")},
    )
    counts: dict[str, Counter[str]] = {name: Counter() for name in receivers}
    worst = dict.fromkeys(receivers, (0.0, ""))
    for index in tqdm(range(frames // BATCH), disable=None):
        scenario, channel = _setting(rng)
        batch = simulate(scenario, BATCH, channel, seed=seed, batch=(index,))
        for name, receiver in receivers.items():
            estimate = receiver.on_frames(batch, blind=index % 2 == 1)
            assert estimate.converged is not None
            finite = estimate.coefficients.sum((1, 2, 3)).isfinite() & estimate.activity_prob.isfinite().all(
                1
            )
            nmse = (squared_error(estimate, batch) / channel_energy(batch))[
                batch.active.any(1) & (scenario.snr_db >= 0)
            ]
            masks = {"non-finite": ~finite, "not converged": ~estimate.converged, "above 0 dB": nmse > 1}
            counts[name].update(
                {key: int(mask.sum()) for key, mask in masks.items()}, frames=BATCH, judged=len(nmse)
            )
            worst[name] = max(
                [worst[name], *((value, f"batch {index}, {scenario}") for value in nmse.tolist())]
            )
    for name in receivers:
        print(
            f"{name}: {dict(counts[name])}\n  worst frame {decibels(worst[name][0]):.2f} dB in "
            f"{worst[name][1]}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
