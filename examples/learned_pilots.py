"""Pilots learned with the receiver. Usage: python examples/learned_pilots.py [K=200 T=2 frames=400 …]"""

import sys

import numpy as np

from turbomp_nn import Scenario, load, make_pilots, save, simulate, train
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.receivers import TurboMPNN

if __name__ == "__main__":
    size = {key: int(value) for key, value in (word.split("=") for word in sys.argv[1:])}
    frames, layers = size.pop("frames", 64), size.pop("layers", 6)
    scenario = Scenario(pilots="gaussian", **size)  # the pilots to start from
    receiver = train(
        TurboMPNN(N=scenario.N),
        scenario,
        frames=frames,
        layers=layers,
        first_depth=layers,
        learn_pilots="power",  # every device keeps a mean power of 1
        learning_rate={"theta": 0.1, "pilots": 0.01},
        validation_frames=8,
    )
    save(receiver, "learned_pilots.ckpt")
    trained = load("learned_pilots.ckpt")
    np.save("pilots.npy", trained.own_pilots.dense().numpy())  # for turbomp-detect pilots_file=pilots.npy

    start, dft = (make_pilots(kind, scenario.K, scenario.T, scenario.N) for kind in ("gaussian", "dft"))
    for name, one, pilots in (
        ("untrained", TurboMPNN(N=scenario.N).requires_grad_(False), start),
        ("trained, on the first pilots", trained, start),
        ("trained", trained, trained.own_pilots),
        ("turbo_mp_nn", load("turbo_mp_nn"), dft),
    ):
        fresh = simulate(scenario, 32, pilots=pilots, seed=1)  # the same channels and noise for all pilots
        print(f"{name}: {nmse_db(one.on_frames(fresh, layers=layers), fresh):.2f} dB")
