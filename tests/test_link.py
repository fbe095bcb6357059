import math

import numpy as np
import pytest
import torch
from conftest import SMALL, randn
from hypothesis import given
from hypothesis import strategies as st

from turbomp_nn import DftPilots, Scenario, TurboMPError, as_pilots, make_pilots, simulate
from turbomp_nn.link import DensePilots, SampleChannel, TdlChannel, make_generator
from turbomp_nn.link import pilots as pilots_module
from turbomp_nn.link.pilot_families import FAMILIES
from turbomp_nn.link.tdl import profiles

SPACING = 15e3


def draw(channel, devices=4000, M=4, N=24, split="test"):
    return channel.draw(devices, M, N, SPACING, make_generator(3), split)


def sample_covariance(response):
    rows = response.flatten(0, -2).numpy()
    return rows.T @ rows.conj() / len(rows)


@pytest.mark.parametrize("name", "ABCDE")
def test_frequency_covariance_follows_the_tap_table(name):
    delay, power, _ = profiles()[name]
    lag = np.subtract.outer(np.arange(24), np.arange(24))[..., None]
    theory = (power.numpy() * np.exp(-2j * np.pi * SPACING * 1e-6 * delay.numpy() * lag)).sum(-1)
    response, factor = draw(TdlChannel(name, 1000))
    np.testing.assert_allclose(sample_covariance(response), theory, atol=0.03)
    np.testing.assert_allclose(factor[0] @ factor[0].mH, theory, atol=1e-5)


@pytest.mark.parametrize("name", "ABCDE")
def test_tables_have_unit_rms_delay_spread(name):
    delay, power, _ = profiles()[name]
    assert math.sqrt(power @ delay**2 - (power @ delay) ** 2) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("name", "specular"), [("C", 0), ("D", 0.888), ("E", 0.894)])
def test_fading_is_rayleigh_or_rician(name, specular):
    power = draw(TdlChannel(name), 20000).response.abs() ** 2
    assert (power**2).mean().item() == pytest.approx(2 - specular**2, rel=0.03)


def test_mixed_population_has_unit_power_and_its_own_covariances():
    response, factor = draw(TdlChannel(["A", "D"], [30, 1000], [0, 2], [-10, 10]), 8000)
    gain = factor.abs().square().sum(2).mean(1)
    assert response.abs().square().mean().item() == pytest.approx(1, abs=0.06)
    assert (gain.max() / gain.min()).item() == pytest.approx(100, rel=0.05)
    np.testing.assert_allclose(sample_covariance(response), (factor @ factor.mH).mean(0), atol=0.04)


def test_timing_offset_is_a_phase_ramp():
    late, punctual = (draw(TdlChannel(timing_offset_us=offset), 3).response for offset in (1.5, 0))
    ramp = torch.exp(-2j * math.pi * SPACING * 1.5e-6 * torch.arange(24))
    torch.testing.assert_close(late, punctual * ramp, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", "CD")
def test_antenna_correlation_is_exponential(name):
    response = draw(TdlChannel(name, antenna_correlation=0.7), 10000).response
    theory = 0.7 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    np.testing.assert_allclose(sample_covariance(response.mT), theory, atol=0.04)


def test_recorded_channels_keep_the_three_splits_apart():
    channel = SampleChannel(1e-7 * randn(50, 4, 24), validation_share=0.2)
    seen = {
        split: set(draw(channel, split=split).response[:, 0, 0].tolist())
        for split in ("train", "validation", "test")
    }
    assert [len(part) for part in seen.values()] == [40, 5, 5]
    assert len(set.union(*seen.values())) == 50
    assert draw(channel, split="train").response.abs().square().mean().item() == pytest.approx(1, abs=0.05)
    with pytest.raises(TurboMPError, match="M=4 and N=24"):
        draw(channel, N=72)


@pytest.mark.parametrize("family", FAMILIES)
def test_frames_follow_the_system_equation(family):
    frames = simulate(Scenario(K=90, M=3, T=4, N=36, activity_rate=0.2, snr_db=7, pilots=family), 40)
    pilots = frames.pilots.dense()
    noise = frames.y - torch.einsum("ktn,fkmn->fmtn", pilots, frames.channel)
    assert noise.abs().square().mean().item() == pytest.approx(10**-0.7, rel=0.03)
    assert pilots.abs().square().mean().item() == pytest.approx(1, rel=0.03)
    assert frames.active.float().mean().item() == pytest.approx(0.2, abs=0.02)
    assert torch.equal(frames.channel.abs().sum((2, 3)) > 0, frames.active)


def test_frames_depend_on_every_part_of_the_seed_and_on_nothing_else():
    torch.manual_seed(1)
    first = simulate(SMALL, seed=5).y
    torch.manual_seed(2)
    assert torch.equal(first, simulate(SMALL, seed=5).y)
    for other in ({"seed": 5 + 2**32}, {"seed": 5, "split": "train"}, {"seed": 5, "batch": (0,)}):
        assert not torch.equal(first, simulate(SMALL, **other).y)


@given(
    K=st.integers(2, 50),
    sign=st.sampled_from([1, -1]),
    first=st.sampled_from([0, 1]),
    level=st.integers(-8, 8),
)
def test_dft_rows_are_recognised_in_any_convention(K, sign, first, level):
    rows = np.random.default_rng(K).integers(K, size=(3, 5))
    dense = 10.0**level * np.exp(sign * 2j * np.pi * (np.arange(K) + first)[:, None, None] * rows / K)
    dense[:, 1, 2] = 0
    pilots = as_pilots(dense)
    assert isinstance(pilots, DftPilots)
    np.testing.assert_allclose(pilots.dense(), dense, atol=1e-5 * 10.0**level)


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - {"dft"}))
def test_other_pilots_are_not_taken_for_dft(family):
    assert isinstance(as_pilots(make_pilots(family, 64, 2, 12).dense()), DensePilots)


def test_an_array_is_analysed_once_until_it_changes(monkeypatch):
    calls, recognise = [], pilots_module._recognise
    monkeypatch.setattr(pilots_module, "_recognise", lambda values: calls.append(1) or recognise(values))
    dense = make_pilots("dft", 37, 2, 6).dense().numpy()
    assert as_pilots(dense) is as_pilots(dense.copy())
    dense[3] *= -1
    assert isinstance(as_pilots(dense), DensePilots)
    assert len(calls) == 2


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Scenario(M=0), "M must be"),
        (lambda: Scenario(T=2.5), "T must be"),
        (lambda: Scenario(activity_rate=1), "activity_rate"),
        (lambda: Scenario(snr_db=math.nan), "snr_db"),
        (lambda: Scenario(pilots="qspk"), "Did you mean 'qpsk'"),
        (lambda: TdlChannel("F"), "TDL profile"),
        (lambda: TdlChannel(delay_spread_ns=[300, 30]), "range"),
        (lambda: as_pilots(np.ones((3, 4))), r"\[K, T, N\]"),
        (lambda: as_pilots(randn(4, 2, 3) * torch.arange(4)[:, None, None]), "device 0"),
        (lambda: simulate(Scenario(K=10**9), 1000), "GB of memory"),
    ],
)
def test_impossible_settings_are_named(build, cause):
    with pytest.raises(TurboMPError, match=cause):
        build()
