"""A new unfolded receiver for the moving uplink. Usage: python examples/moving_uplink.py [K=200 frames=800 …]

The ONNX file at the end needs the extra `export`.
"""

import sys

import torch
from torch import nn
from torch.nn.functional import softplus

from turbomp_nn import Scenario, export, load, save, simulate, train
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import TdlChannel
from turbomp_nn.receivers import MovingReceiver


class RecurrentAmp(MovingReceiver):
    """AMP in which a recurrent cell follows each candidate through the layers, and sets its Wiener filter."""

    def __init__(self, N=72, subcarrier_spacing=15e3, layers=10, rank=12, width=32, **options):
        super().__init__(N, subcarrier_spacing, layers, rank, width, **options)
        self.cell, self.head = nn.GRUCell(2 * rank, width), nn.Linear(width, 2 * rank + 1)
        nn.init.zeros_(self.head.weight)
        self.head.bias.data = -torch.linspace(1, 9, 2 * rank + 1)  # the first columns are trusted most
        self.log_factors = nn.Parameter(torch.zeros(layers, 2))

    def layer(self, A, state, depth):
        old, frame, M = state.per_device, state.per_frame, state.y.shape[2]
        damping, onsager_factor = self.log_factors[depth].exp().unbind()
        pilots, previous = A.pilots_of(state.devices), old.mean.movedim(1, -1)

        # The pseudo-observation u = x̂ + Aᴴ·z, in noise of variance 1.
        deviation = frame.noise.sqrt().view(-1, 1, 1, 1)
        u = (A.adjoint(state.residual, A.rotated(pilots, old.shift)) + previous) / deviation
        energy = A.energy(u)  # [frames, D, 2·rank]

        # The cell gives each coefficient's ln SNR. The Wiener filter and the activity LLR follow from it.
        level = (energy + 0.5).log()
        hidden = self.cell(level.flatten(0, 1) / 4, old.hidden.flatten(0, 1)).view(old.hidden.shape)
        bias, correction = self.head(hidden).split([1, energy.shape[2]], 2)
        log_snr = 2 * level + correction
        wiener = log_snr.sigmoid()
        llr = (
            M * (torch.cat([bias, wiener * energy - softplus(log_snr)], 2)).sum(2)
            + frame.rate.logit()[:, None]
        )
        prob = llr.sigmoid()
        shrink = prob[..., None] * wiener

        # A Newton step on the offset and the delay, and the damped estimate.
        step, u = A.realign(u, wiener)
        shift = old.shift + step
        mean = damping * deviation * A.per_coefficient(shrink) * u + (1 - damping) * previous

        # The next residual, z = y − A·x̂ + J·z. The slope is the denoiser's derivative.
        slope = shrink * (1 + (wiener - shrink) * energy + 2 / M * (1 - wiener))
        onsager = onsager_factor * A.jacobian(slope) * state.residual
        unit = frame.noise[:, None] / (A.T * A.N)
        new = old._replace(mean=mean.movedim(-1, 1), shift=shift, prob=prob, hidden=hidden)
        new = new._replace(power=unit * (shrink.square() * energy).sum(2), error=unit * slope.sum(2))
        signal = A.forward(mean, A.rotated(pilots, shift))
        return state.updated(signal, onsager, damping, llr=llr, per_device=new)


if __name__ == "__main__":
    size = {key: int(value) for key, value in (word.split("=") for word in sys.argv[1:])}
    frames, layers = size.pop("frames", 200), size.pop("layers", 10)
    scenario = Scenario(**size)
    motion = {"frequency_offset_hz": [-350, 350], "doppler_hz": 100, "timing_offset_us": [-1, 4]}
    uplink = TdlChannel("C", [30, 1000], gain_db=[-10, 10], **motion)  # as channel=uplink

    # The training fits the basis first. It follows the inherited recipe, but for this one scenario.
    torch.manual_seed(0)
    untrained, receiver = (RecurrentAmp(scenario.N, layers=layers) for _ in range(2))
    fixed = {"T_range": None, "snr_db_range": None, "activity_rate_range": None}
    train(receiver, scenario, uplink, frames=frames, layers=layers, first_depth=layers, **fixed)
    untrained.initial_fit(uplink, scenario, draws=4000, steps=300, seed=0)  # it gets the basis alone
    save(receiver, "moving_uplink.ckpt")
    trained = load("moving_uplink.ckpt", factory=RecurrentAmp)

    fresh = simulate(scenario, 64, uplink, seed=1)
    for name, one in {"untrained": untrained, "trained": trained, "lite": load("turbo_mp_lite")}.items():
        with torch.no_grad():
            print(f"{name}: {nmse_db(one.on_frames(fresh, layers=layers), fresh):.2f} dB")

    metadata = export(trained, fresh.pilots, "moving_uplink.onnx", scenario.M)
    print(f"The ONNX file's channels differ from PyTorch's by {metadata['difference_db']:.0f} dB.")
