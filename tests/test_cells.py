"""Flat fading, path loss and the fixed count, against their definitions."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from turbomp_nn import Scenario, TurboMPError, simulate
from turbomp_nn.link import (
    BeamSparseChannel,
    BlendedChannel,
    CellChannel,
    CellFreeChannel,
    ClusteredChannel,
    RayleighChannel,
    TdlChannel,
)

FLAT = Scenario(400, 16, 6, 1, 3, 0.25, pilots="random_phase")
SPREAD = {"gain_db": [-10, 10]}


def snr_db(frames):
    return 10 * (frames.device_gains / frames.noise_var).log10()


@pytest.mark.parametrize(
    "channel",
    [
        RayleighChannel(**SPREAD),
        BeamSparseChannel(**SPREAD),
        TdlChannel(**SPREAD),
        BlendedChannel([TdlChannel(), ClusteredChannel(**SPREAD)]),
        CellChannel([300, 1000], shadowing_db=3, fading=TdlChannel(doppler_hz=500, **SPREAD)),
        CellFreeChannel(4, 800, power_control=True, fading=RayleighChannel(doppler_hz=500)),
    ],
)
def test_the_gains_are_the_channels_powers_and_do_not_show_who_is_active(channel):
    frames = simulate(replace(FLAT, N=4), 12, channel)
    gains, active = frames.device_gains, frames.active
    for symbol in (2.5, 20):
        power = frames.response_at([symbol]).abs().square().mean((2, 3))
        assert (power / gains[active]).mean().item() == pytest.approx(1, abs=0.08)
    assert gains.mean().item() == pytest.approx(1, abs=0.15)
    quartiles = [part.log().quantile(torch.tensor([0.25, 0.75])) for part in (gains[active], gains[~active])]
    torch.testing.assert_close(*quartiles, rtol=0, atol=0.25)
    noise = frames.y - torch.einsum("ktn,fkmtn->fmtn", frames.pilots.dense(), frames.channel_at(range(6)))
    assert noise.abs().square().mean().item() == pytest.approx(frames.noise_var, rel=0.06)


@pytest.mark.parametrize(("uniform_in", "median"), [("distance", 0.55), ("area", 0.505**0.5)])
def test_the_snr_is_that_at_the_cells_edge(uniform_in, median):
    snr = snr_db(simulate(FLAT, 20, CellChannel([100, 1000], uniform_in, path_loss_exponent=3)))
    expected = 3 - 30 * np.log10([1, median, 0.1])
    assert [snr.min(), snr.median(), snr.max()] == pytest.approx(expected, abs=0.3)


def test_shadowing_has_its_spread_and_power_control_silences_the_devices_that_it_cannot_serve():
    assert snr_db(simulate(FLAT, 10, CellChannel(500, shadowing_db=6))).std() == pytest.approx(6, rel=0.05)
    frames = simulate(FLAT, 10, CellChannel(500, shadowing_db=6, power_control=True))
    assert frames.active.float().mean().item() == pytest.approx(0.25 / 2, abs=0.02)
    frames = simulate(FLAT, 2, CellFreeChannel(8, 500, power_control=True))
    assert (snr_db(frames).amax(2) - 3).abs().max() < 1e-3
    assert torch.equal(frames.device_gains[..., ::2], frames.device_gains[..., 1::2])


def test_a_beam_sparse_device_has_adjacent_beams_and_a_gain_in_proportion():
    frames = simulate(FLAT, 1, BeamSparseChannel([2, 6]))
    used = torch.fft.ifft(frames.response[..., 0]).abs() > 1e-4
    assert ((used & ~used.roll(1, 1)).sum(1) == 1).all()
    torch.testing.assert_close(used.sum(1) / 4, frames.device_gains[frames.active][:, 0])


def test_a_fixed_count_and_a_total_snr():
    frames = simulate(replace(FLAT, fixed_count=True, total_snr=True), 40, TdlChannel())
    assert (frames.active.sum(1) == 100).all() and frames.active.any(0).all()
    assert frames.y.abs().square().mean().item() / frames.noise_var == pytest.approx(1 + 10**0.3, rel=0.05)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: simulate(FLAT, 1, CellFreeChannel(5)), "multiple"),
        (lambda: simulate(FLAT, 1, CellFreeChannel(4, fading=ClusteredChannel())), "one array"),
        (lambda: CellChannel(fading="tdl_c"), "channel.fading=tdl_c"),
        (lambda: BlendedChannel([CellChannel()]), "cell's fading"),
        (lambda: Scenario(fixed_count=50), "activity_rate"),
        (lambda: Scenario(pilots=np.ones((2, 2, 2))), "pilots_file"),
    ],
)
def test_impossible_settings_are_named(build, cause):
    with pytest.raises(TurboMPError, match=cause):
        build()
