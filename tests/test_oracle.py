"""The oracle against the conditional mean from one dense covariance over antennas, time and frequency."""

import numpy as np
import pytest
import torch
from scipy import special

from turbomp_nn import Scenario, load, simulate
from turbomp_nn.baselines import oracle
from turbomp_nn.evaluation.metrics import channel_energy, nmse_db, squared_error
from turbomp_nn.link import CellChannel, CellFreeChannel, ClusteredChannel, TdlChannel

TINY = Scenario(K=12, M=4, T=3, N=8, activity_rate=0.3, subcarrier_spacing=60e3, pilots="gaussian")
MOVING = {"frequency_offset_hz": [-3000, 3000], "doppler_hz": [0, 3000], "gain_db": [-5, 5]}
JAMMED = {"interferers": 2, "jammed_subcarriers": 3, "random_phases": True}
SYMBOLS = np.array([0, 1, 2, 4.5])


def conditional_mean(frames, frame):
    s, own = frames.scenario, (frames.active.nonzero()[:, 0] == frame).nonzero()[:, 0]
    time = (SYMBOLS - 1) * 15 / 14 / s.subcarrier_spacing
    lag = np.subtract.outer(time, time[:3])
    phase = np.ones(s.M) if frames.antenna_phase is None else frames.antenna_phase[frame].numpy()
    turn, size = np.outer(phase, phase.conj()), s.M * s.T * s.N
    total, crosses = s.noise_var * np.eye(size, dtype=complex), []
    for d, pilot in zip(own, frames.pilots.dense()[frames.active[frame]].numpy(), strict=True):
        factor = frames.factor[d % len(frames.factor)].numpy().astype(complex)
        if frames.links.directions is not None:
            across = (frames.links.directions[d] @ frames.links.directions[d].mH).numpy()
        else:
            shared = np.eye(s.M) if frames.antenna_covariance is None else frames.antenna_covariance
            across = np.broadcast_to(shared, (factor.shape[1], s.M, s.M))
        if frames.device_gains is not None:
            gains = frames.device_gains[frames.active][d].numpy()
            across = across * np.sqrt(np.outer(gains, gains)) / gains.mean()
        offset, doppler = frames.frequency_offset[d].item(), frames.doppler[d].item()
        over_time = special.j0(2 * np.pi * doppler * lag) * np.exp(2j * np.pi * offset * lag)
        joint = np.einsum(
            "lab,st,nl,kl->asnbtk", across * turn, over_time, factor, factor.conj(), optimize=True
        )
        kept = np.sinc(offset / s.subcarrier_spacing)
        crosses.append(joint * kept * pilot.conj())
        total += (crosses[-1][:, :3] * (kept * pilot)[:, :, None, None, None]).reshape(size, size)
        total += np.eye(size) * (1 - kept**2) * np.mean(np.abs(pilot) ** 2 * np.sum(np.abs(factor) ** 2, 1))
    if frames.interference is not None:
        signature, occupied = (part[frame].numpy() for part in frames.interference)
        for vector, used in zip(signature * phase, occupied, strict=True):
            total += np.kron(np.outer(vector, vector.conj()), np.diag(np.tile(used, s.T)))
    weights = np.linalg.solve(total, frames.y[frame].numpy().ravel())
    return np.stack([cross.reshape(s.M, 4, s.N, size) @ weights for cross in crosses])


@pytest.mark.parametrize("direct", [0, 640])
@pytest.mark.parametrize(
    "channel",
    [
        TdlChannel(),
        TdlChannel(doppler_hz=2000),
        TdlChannel(antenna_correlation=0.8, random_phases=True, **MOVING),
        TdlChannel(antenna_correlation=0.8, **MOVING, **JAMMED),
        ClusteredChannel(clusters=[1, 5]),
        CellChannel([400, 1000]),
        CellFreeChannel(2, 600, power_control=True, fading=TdlChannel(doppler_hz=2000, **JAMMED)),
        ClusteredChannel(clusters=[1, 5], array=[1, 2, 2], **MOVING, **JAMMED),
    ],
)
def test_the_oracle_is_the_dense_conditional_mean(channel, direct, monkeypatch):
    monkeypatch.setattr(oracle, "_DIRECT", direct)
    frames = simulate(TINY, 2, channel, seed=1)
    estimate = load("oracle").on_frames(frames)
    dense = estimate.channel_at(SYMBOLS)
    for frame, active in enumerate(frames.active):
        expected = conditional_mean(frames, frame)
        np.testing.assert_allclose(dense[frame, active], expected, atol=0.01)
        np.testing.assert_allclose(estimate.channel[frame, active], expected[:, :, 1], atol=0.01)
    assert not dense[~frames.active].any()
    torch.testing.assert_close(estimate.detected(SYMBOLS).channel, dense[frames.active])


def test_the_oracle_follows_what_a_static_receiver_cannot():
    channel = TdlChannel(frequency_offset_hz=[-350, 350], doppler_hz=100)
    frames = simulate(Scenario(K=200, M=2), 3, channel)
    estimate = load("oracle").on_frames(frames)
    assert nmse_db(estimate, frames) < -26 and nmse_db(load("turbo_mp_nn").on_frames(frames), frames) > -15
    assert squared_error(estimate, frames, [11]).sum() < 0.02 * channel_energy(frames, [11]).sum()


def test_errors_are_means_over_the_pilot_symbols_where_channels_change():
    frames = simulate(Scenario(K=100, M=2, T=3, snr_db=-12), 3, TdlChannel(doppler_hz=900))
    estimate, truth = load("turbo_mp_nn").on_frames(frames), frames.channel_at(range(3))
    assert (estimate.activity_prob[~frames.active] > 0.01).any()
    error = estimate.channel[:, :, :, None] - truth
    torch.testing.assert_close(squared_error(estimate, frames), error.abs().square().sum((1, 2, 3, 4)) / 3)
    torch.testing.assert_close(channel_energy(frames), truth.abs().square().sum((1, 2, 3, 4)) / 3)


@pytest.mark.parametrize("rate", [1e-9, 0.03])
def test_frames_without_devices_give_zeros(rate):
    frames = simulate(Scenario(K=12, M=2, T=2, N=8, activity_rate=rate), 8, TdlChannel(**MOVING))
    found = load("oracle").on_frames(frames).channel_at([0, 3]).abs().sum((2, 3, 4)) > 0
    assert torch.equal(found, frames.active) and not frames.active.any(1).all()
