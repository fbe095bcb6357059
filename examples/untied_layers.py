"""The paper's network with a θ per layer. Usage: python examples/untied_layers.py [K=200 T=2 frames=400 …]"""

import sys

from turbomp_nn import Scenario, load, save, simulate, train
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.receivers import TurboMPNN

if __name__ == "__main__":
    size = {key: int(value) for key, value in (word.split("=") for word in sys.argv[1:])}
    frames, layers = size.pop("frames", 1200), size.pop("layers", 10)
    scenario = Scenario(**size)
    # Each new layer learns alone while the network grows. Then all learn together.
    receiver = TurboMPNN(N=scenario.N)
    train(
        receiver,
        scenario,
        frames=frames,
        layers=layers,
        untied=True,
        learning_rate=0.05,
        validation_frames=16,
    )
    save(receiver, "untied_layers.ckpt")
    trained = load("untied_layers.ckpt")  # a built-in receiver needs no factory
    for depth in range(layers):
        mean, slope = (prior.variances().item() for prior in trained.layer_at(depth).priors)
        print(f"layer {depth + 1}: theta_h {mean:.2f}, theta_c {slope:.1e}")

    fresh, untrained = simulate(scenario, 32, seed=1), TurboMPNN(N=scenario.N).requires_grad_(False)
    for name, one in {"untrained": untrained, "trained": trained, "turbo_mp_nn": load("turbo_mp_nn")}.items():
        print(f"{name}: {nmse_db(one.on_frames(fresh, layers=layers), fresh):.2f} dB")
