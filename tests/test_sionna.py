import pickle

import numpy as np
import pytest
import torch
from scipy import special

import turbomp_nn
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import TdlChannel, make_generator
from turbomp_nn.link.antennas import Panel
from turbomp_nn.link.sionna import CdlChannel, RmaChannel, UmaChannel, UmiChannel, own_state

phy = pytest.importorskip("sionna.phy")
TINY = turbomp_nn.Scenario(K=60, M=3, T=2, N=24, activity_rate=0.2)


@pytest.mark.parametrize("name", "ABCDE")
def test_our_tdl_matches_sionnas(name):
    phy.config.seed = 1
    gain, delay = phy.channel.tr38901.TDL(name, 600e-9, 3.5e9, device="cpu")(10000, 1, 1.0)
    frequencies = phy.channel.subcarrier_frequencies(72, 15e3)
    theirs = phy.channel.cir_to_ofdm_channel(frequencies.cpu(), gain, delay).reshape(-1, 72)
    ours = TdlChannel(name, 600).draw(10000, 1, 72, 15e3, make_generator(1)).response[:, 0]
    np.testing.assert_allclose(ours.T @ ours.conj() / 1e4, theirs.T @ theirs.conj() / 1e4, atol=0.05)
    assert (ours.abs() ** 4).mean().item() == pytest.approx((theirs.abs() ** 4).mean().item(), rel=0.07)


@pytest.mark.parametrize("model", [CdlChannel, UmaChannel, UmiChannel, RmaChannel])
def test_sources_are_reproducible_with_unit_power(model):
    channel, state = model(), torch.get_rng_state()
    first, again, other = (channel.draw(5, 4, 72, 15e3, make_generator(seed)).response for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(first.abs().square().mean((1, 2)), torch.ones(5))
    assert channel.draw(0, 4, 72, 15e3, make_generator(1)).response.shape == (0, 4, 72)


@pytest.mark.parametrize(("model", "limit"), [(CdlChannel, -24), (UmaChannel, -25.5)])
def test_mixture_generalises(model, limit):
    frames = turbomp_nn.simulate(frames=24, channel=model(), seed=11)
    mixture, em = (
        nmse_db(turbomp_nn.load(n).on_frames(frames), frames) for n in ("turbo_mp_mixture", "turbo_mp_em")
    )
    assert mixture < min(limit, em - 10)


@pytest.mark.parametrize(
    ("model", "frames", "y", "response"),
    [
        (CdlChannel, 3, -0.747618 + 3.80897j, 0.840158 + 0.419248j),
        (UmaChannel, 25, 1.316478 + 1.247905j, -0.905917 - 0.628369j),
    ],
)
def test_frames_are_those_of_release_0_1_whatever_the_callers_settings(
    model, frames, y, response, monkeypatch
):
    channel = pickle.loads(pickle.dumps(model()))
    monkeypatch.setattr(phy.config, "precision", "double")
    phy.config.seed = 7
    expected = [phy.utils.complex_normal([2]) for _ in range(2)]
    phy.config.seed = 7
    first = phy.utils.complex_normal([2])
    torch.set_default_dtype(torch.float64)
    try:
        drawn = turbomp_nn.simulate(TINY, frames, channel, seed=4)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert [drawn.y[2, 1, 1, 7].item(), drawn.response[-1, 2, 20].item()] == pytest.approx(
        [y, response], abs=2e-5
    )
    assert (phy.config.seed, phy.config.precision) == (7, "double")
    assert all(map(torch.equal, [first, phy.utils.complex_normal([2])], expected))


def test_a_moving_channel_is_sionnas_own_between_its_samples():
    channel, shift = UmaChannel(speed_kmh=120), 120 / 3.6 * 3.5e9 / 299792458
    links = channel.links(6, 2, 12, 15e3, make_generator(1))
    # From the same seed, Sionna itself samples five times as densely.
    with own_state(int(torch.randint(2**31, (), generator=make_generator(1)))):
        gain, _ = channel._model(6, channel._link(Panel(1, 2)), 81, 20 * shift)
    (fading,) = links.fading
    theirs = torch.einsum("dmlt,dnl->dmtn", gain.reshape(6, 2, -1, 81)[..., 11:70], fading.taps.shape)
    ours = links.response[:, :, None] + fading.change(torch.arange(-29, 30).double() / (20 * shift))
    torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=0)
    assert (theirs[:, :, 0] - links.response).abs().mean() > 0.5
    with pytest.raises(turbomp_nn.TurboMPError, match="earlier symbols"):
        fading.change(torch.tensor([2 / shift]))
    with pytest.raises(turbomp_nn.TurboMPError, match="Set one of them to 0"):
        UmaChannel(speed_kmh=3, doppler_hz=10)


def test_the_shared_impairments_act_on_sionnas_channels():
    plain = turbomp_nn.simulate(TINY, 40, CdlChannel(pool=8))
    late = turbomp_nn.simulate(TINY, 40, CdlChannel(pool=8, timing_offset_us=1))
    moved = turbomp_nn.simulate(TINY, 40, CdlChannel(pool=8, doppler_hz=500))
    ramp = torch.exp(-2j * torch.pi * 0.015 * torch.arange(24))
    torch.testing.assert_close(late.response, plain.response * ramp, atol=1e-4, rtol=0)
    correlation = (moved.response_at([7.5])[:, :, 0] * moved.response.conj()).mean()
    correlation /= moved.response.abs().square().mean()
    assert correlation.item() == pytest.approx(special.j0(np.pi / 2), abs=0.06)


@pytest.mark.parametrize("model", [RmaChannel, CdlChannel])
@pytest.mark.parametrize("motion", [{"speed_kmh": 120}, {"doppler_hz": 390}], ids=str)
def test_a_moving_channel_keeps_its_mean_power(model, motion):
    # With one antenna and a narrow band, the power at one instant varies most.
    scenario = turbomp_nn.Scenario(K=1200, M=1, T=8, N=12, activity_rate=0.25)
    frames = turbomp_nn.simulate(scenario, 1, model(**motion), seed=5)
    power = frames.response_at([0, 3.5, 13, 20]).abs().square().mean((0, 1, 3))
    torch.testing.assert_close(power, torch.ones(4), atol=0.2, rtol=0)


def test_a_pool_is_drawn_once_for_each_split():
    channel = CdlChannel(pool=5)
    train, again, test = (
        set(channel.draw(99, 2, 4, 15e3, make_generator(seed), split).response[:, 0, 0].tolist())
        for seed, split in enumerate(("train", "train", "test"))
    )
    assert len(train) == 5 and train == again and not train & test


def test_panels_are_numbered_as_sionnas():
    channel, azimuth, elevation = UmaChannel(array=[3, 4, 2]), torch.tensor(0.4), torch.tensor(-0.2)
    with own_state(0):
        array = channel._link(channel.array)["bs_array"]
    towards = torch.stack([azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()])
    theirs = torch.exp(2j * torch.pi * (array.ant_pos @ towards) * 3.5e9 / 299792458)
    torch.testing.assert_close(channel.array.steering(azimuth, elevation), theirs / theirs[0])
    assert array.ant_ind_pol1.tolist() == list(range(12)) and array.ant_pol1.slant_angle == pytest.approx(
        -np.pi / 4
    )
    assert channel.draw(2, 24, 4, 15e3, make_generator(0)).response.shape == (2, 24, 4)
