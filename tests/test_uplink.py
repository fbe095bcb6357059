"""Offsets, motion, interference and directions, against waveforms and closed forms."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import code_blocks, randn, rows_of
from scipy import special

from turbomp_nn import Scenario, TurboMPError, make_pilots, simulate
from turbomp_nn.files.channels import read_channels
from turbomp_nn.link import (
    BlendedChannel,
    ClusteredChannel,
    Draw,
    SampleChannel,
    TdlChannel,
    make_generator,
)
from turbomp_nn.link.antennas import Panel
from turbomp_nn.link.tdl import profiles

TINY = Scenario(K=60, M=3, T=2, N=24, activity_rate=0.2)
CROWD = Scenario(K=400, M=2, T=4, N=24, activity_rate=0.5)
RECORDED = TdlChannel("A").draw(200, 4, 24, 15e3, make_generator(0)).response
SOURCES = {
    "tdl": TdlChannel,
    "line_of_sight": lambda **keys: TdlChannel("D", antenna_correlation=0.5, **keys),
    "samples": lambda **keys: SampleChannel(RECORDED, 0.5, **keys),
    "clustered": lambda **keys: ClusteredChannel(clusters=[1, 6], **keys),
    "blend": lambda **keys: BlendedChannel([TdlChannel(), ClusteredChannel(clusters=3)], **keys),
}
every_source = pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)


@pytest.mark.parametrize(
    ("channel", "split", "y", "response"),
    [
        (TdlChannel(), "test", 2.720827 - 0.641791j, -0.339463 + 0.408258j),
        (
            TdlChannel(list("ABCCDE"), [20, 1200], [0, 2.2], [-12, 12], 0.3),
            "test",
            -0.307026 - 1.957397j,
            -0.074448 + 0.215446j,
        ),
        (TdlChannel("D", antenna_correlation=0.5), "test", 1.237319 - 1.340789j, 0.777286 - 0.053463j),
        (
            SampleChannel(randn(40, 4, 24, dtype=torch.complex64)),
            "train",
            -5.436237 - 1.064349j,
            -0.225223 - 0.218408j,
        ),
    ],
)
def test_released_channels_draw_the_frames_of_release_0_1(channel, split, y, response):
    frames = simulate(TINY, 3, channel, seed=4, split=split)
    assert [frames.y[2, 1, 1, 7].item(), frames.response[-1, 2, 20].item()] == pytest.approx(
        [y, response], abs=5e-6
    )
    assert not frames.changes


@pytest.mark.parametrize(("prefix", "duration"), [(16, None), (56, 1.25 / 15e3)])
def test_frames_equal_an_ofdm_waveform_with_a_cyclic_prefix(prefix, duration):
    """Each path delays the sampled waveform, the offset turns it sample by sample, and an FFT receives it."""
    size, early, s = 224, 5, Scenario(K=6, M=1, T=4, N=24, activity_rate=0.7, snr_db=100, pilots="qpsk")
    rate, length = size * s.subcarrier_spacing, size + prefix
    delays = np.array([-4, 0, 3, 10])  # in samples; the FFT's window starts early, within the prefix
    gains = randn(4).numpy()
    response = gains @ np.exp(-2j * np.pi * np.outer(delays, np.arange(s.N)) / size)
    gains /= np.sqrt(np.mean(np.abs(response) ** 2))
    samples = torch.from_numpy(response).expand(3, 1, -1)
    channel = SampleChannel(samples, frequency_offset_hz=[-3000, 3000], timing_offset_us=1e6 / rate)
    frames = simulate(replace(s, symbol_duration=duration), 1, channel)

    clock = np.arange(s.T * length)
    windows = (prefix - early + length * np.arange(s.T))[:, None] + np.arange(size)
    heard = np.zeros(len(clock), complex)
    for pilot, offset in zip(frames.pilots.dense()[frames.active[0]], frames.frequency_offset, strict=True):
        body = np.roll(np.fft.ifft(pilot.numpy(), size), -early, 1)  # undoes the early window's phase ramp
        wave = np.concatenate([body[:, -prefix:], body], 1).ravel()
        arrived = sum(gain * np.roll(wave, delay + 1) for gain, delay in zip(gains, delays, strict=True))
        heard += arrived * np.exp(2j * np.pi * offset.item() * (clock - windows.mean()) / rate)
    expected = np.fft.fft(heard[windows])[:, : s.N]
    # The simulator is in continuous time, which a window of 224 samples misses by this much.
    assert np.linalg.norm(frames.y[0, 0].numpy() - expected) < 0.015 * np.linalg.norm(expected)
    without_leak = torch.einsum("ktn,ktn->tn", frames.pilots.dense(), frames.channel_at(range(4))[0, :, 0])
    assert np.linalg.norm(without_leak.numpy() - expected) > 0.1 * np.linalg.norm(expected)


@every_source
def test_time_correlation_is_the_bessel_function(source):
    frames = simulate(CROWD, 8, source(doppler_hz=500))
    symbols = np.array([-3, 1.5, 4, 9.5, 13, 20, 90])
    rows = frames.response_at(symbols).transpose(2, 3).flatten(0, 2).numpy()
    measured = rows.T @ rows.conj() / np.mean(np.abs(rows) ** 2) / len(rows)
    lag = np.subtract.outer(symbols, symbols) / 14e3
    np.testing.assert_allclose(measured, special.j0(2 * np.pi * 500 * lag), atol=0.06)
    torch.testing.assert_close(frames.response_at([1.5])[:, :, 0], frames.response)


def test_a_line_of_sight_ray_turns_without_fading():
    ray = ClusteredChannel(clusters=1, line_of_sight_share=1, doppler_hz=900)
    trajectory = simulate(TINY, 2, ray).response_at([0, 5, 11])
    torch.testing.assert_close(trajectory.abs(), torch.ones(trajectory.shape), atol=1e-4, rtol=0)
    assert (trajectory[:, :, 0] - trajectory[:, :, 2]).abs().mean() > 0.5


@every_source
def test_offset_timing_and_power_act_on_the_same_channels(source):
    plain = simulate(CROWD, 1, source())
    moved = simulate(CROWD, 1, source(frequency_offset_hz=[-350, 350], timing_offset_us=-1.5))
    time, frequency = (torch.tensor([0, 9.5]) - 1.5) / 14e3, 15e3 * torch.arange(24)
    turns = moved.frequency_offset[:, None, None, None] * time[:, None] + 1.5e-6 * frequency
    expected = plain.response[:, :, None] * torch.exp(2j * math.pi * turns)
    torch.testing.assert_close(moved.response_at([0, 9.5]), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(moved.mean_delay, plain.mean_delay - 1.5e-6, atol=1e-10, rtol=0)
    assert moved.changes and moved.frequency_offset.std().item() == pytest.approx(350 / 3**0.5, rel=0.1)
    level = simulate(CROWD, 4, source(gain_db=[-10, 10])).factor.abs().square().sum(2).mean(1)
    assert level.mean().item() == pytest.approx(1, abs=0.15)
    assert (level.max() / level.min()).item() == pytest.approx(100, rel=0.1)


def test_mean_delay_is_weighted_by_power():
    delay, power, _ = profiles()["C"]
    frames = simulate(replace(TINY, M=256), 4, TdlChannel("C", 300, 2))
    assert frames.mean_delay.mean().item() == pytest.approx(2e-6 + 300e-9 * float(delay @ power), rel=0.003)


@every_source
@pytest.mark.parametrize("jammed", [None, 2])
def test_an_interferer_has_its_power_its_subcarriers_and_one_direction(source, jammed):
    s = replace(TINY, T=40)
    quiet = simulate(s, 12, source())
    extra = simulate(s, 12, source(interference_db=23, jammed_subcarriers=jammed)).y - quiet.y
    power = extra.abs().square().mean((1, 2))
    assert ((power > 0).sum(1) == (jammed or 24)).all()
    assert power[power > 0].mean().item() == pytest.approx(0.1 * 10**2.3, rel=0.1)
    strengths = torch.linalg.svdvals(extra.flatten(2))
    assert (strengths[:, 1] < 1e-4 * strengths[:, 0]).all()


def test_interferers_are_counted_per_frame():
    s = replace(TINY, M=4)
    extra = simulate(s, 40, TdlChannel(interferers=[0, 2])).y - simulate(s, 40).y
    assert set((torch.linalg.svdvals(extra.flatten(2)) > 0.01).sum(1).tolist()) == {0, 1, 2}


@every_source
def test_antenna_phases_turn_all_signals_of_a_frame_alike(source):
    plain, turned = (simulate(TINY, 3, source(doppler_hz=200, random_phases=on)) for on in (False, True))
    phase = (turned.y / plain.y)[:, :, 0, 0]
    torch.testing.assert_close(turned.y, plain.y * phase[..., None, None])
    torch.testing.assert_close(turned.channel_at([7]), plain.channel_at([7]) * phase[:, None, :, None, None])
    assert len(phase.angle().round(decimals=3).unique()) == 9


@every_source
def test_sources_serve_empty_frames_double_precision_and_pickling(source):
    channel = source(frequency_offset_hz=100, doppler_hz=[0, 99], gain_db=[0, 3], interferers=1)
    assert simulate(replace(TINY, activity_rate=1e-9), 2, channel).response_at([0]).shape == (0, 3, 1, 24)
    expected = simulate(replace(TINY, pilots="qpsk"), 2, channel, seed=3, batch=(1,))
    torch.set_default_dtype(torch.float64)
    try:
        s = replace(TINY, pilots="qpsk", K=np.int32(60), snr_db=np.float32(10))
        frames = simulate(
            s, np.int64(2), pickle.loads(pickle.dumps(channel)), seed=np.int64(3), batch=(np.uint8(1),)
        )
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(frames.y, expected.y) and type(s.K) is int


def test_clustered_channels_have_the_spreads_that_were_asked_for():
    def links(**keys):
        return ClusteredChannel(400, clusters=20, line_of_sight_share=0, **keys).links(
            300, 32, 2, 2e4, make_generator(0)
        )

    narrow, wide = links(angular_spread_deg=1), links(angular_spread_deg=40)
    # |ρ(Δf)| = 1 − (2π Δf σ)²/2 for a small step.
    correlation = (wide.factor[:, 0] * wide.factor[:, 1].conj()).sum(1).abs()
    spread = (2 - 2 * correlation).sqrt().median() / (2 * math.pi * 2e4)
    assert spread.item() == pytest.approx(400e-9, rel=0.02)
    assert wide.response.abs().square().mean().item() == pytest.approx(1, abs=0.07)
    beams = [torch.fft.fft(x.response[..., 0], 128, norm="forward").abs().square() for x in (narrow, wide)]
    near, far = (float((beam.amax(1) / beam.sum(1)).median()) * 4 for beam in beams)
    assert near > 0.7 and far < 0.4
    counts = (ClusteredChannel().draw(2000, 1, 1, 15e3, make_generator(0)).factor[:, 0] != 0).sum(1)
    assert set(counts.tolist()) == set(range(1, 21))


def test_a_panel_numbers_rows_first_then_columns_then_polarisations():
    azimuth, elevation = torch.tensor(0.4), torch.tensor(-0.2)
    grid = Panel(3, 4, 2).steering(azimuth, elevation, torch.tensor(0.5 + 0j)).view(2, 4, 3)
    assert (grid[0, 1, 0] / grid[0, 0, 0]).angle().item() == pytest.approx(
        math.pi * math.sin(0.4) * math.cos(0.2)
    )
    assert (grid[0, 0, 1] / grid[0, 0, 0]).angle().item() == pytest.approx(math.pi * math.sin(0.2))
    torch.testing.assert_close(grid[1], 3 * grid[0])
    ray = ClusteredChannel(clusters=1, array=[3, 4, 2], line_of_sight_share=1)
    response = ray.draw(5, 24, 1, 15e3, make_generator(0)).response.view(5, 2, 4, 3)
    torch.testing.assert_close(response[:, 0], response[:, 1])


def test_a_blend_draws_each_device_from_one_source_with_that_sources_motion():
    sources = [TdlChannel(delay_spread_ns=0), TdlChannel(timing_offset_us=3, doppler_hz=900)]
    frames = simulate(CROWD, 4, BlendedChannel(sources, [3, 1]))
    late = frames.mean_delay > 1e-6
    assert late.float().mean().item() == pytest.approx(0.25, abs=0.05)
    assert torch.equal(late, (frames.response_at([9])[:, 0, 0, 0] != frames.response[:, 0, 0]))
    assert torch.equal(late, frames.doppler > 0) and 0 < late[:30].sum() < 30
    assert (simulate(TINY, 2, BlendedChannel(sources, doppler_hz=5)).doppler == 5).all()
    assert sources[1].doppler_hz == (900, 900)


def test_a_subclass_with_its_own_draw_is_simulated_and_moves():
    class Doubled(TdlChannel):
        def draw(self, *arguments):
            return Draw(*(2 * part for part in super().draw(*arguments)))

    frames = simulate(CROWD, 4, Doubled(doppler_hz=500))
    assert torch.equal(frames.response, 2 * simulate(CROWD, 4).response)
    later = frames.response_at([8.5])[:, :, 0]
    assert (later * frames.response.conj()).mean().real.item() == pytest.approx(
        4 * special.j0(math.pi / 2), abs=0.2
    )


def test_half_band_pilots_use_one_half_each_and_differ():
    pilots = make_pilots("half_band", 41, 4, 12).dense()
    assert torch.equal(pilots[:, 0] != 0, (torch.arange(12) >= 6) == (torch.arange(41)[:, None] % 2 == 1))
    overlap = (pilots.flatten(1) @ pilots.flatten(1).mH).abs() / 48
    torch.testing.assert_close(overlap.diagonal(), torch.ones(41))
    assert overlap.fill_diagonal_(0).max() < 0.2


def test_own_pilots_change_neither_channels_nor_noise_and_carry_a_gradient():
    channel, pilots = TdlChannel(frequency_offset_hz=[-900, 900]), randn(60, 2, 24, dtype=torch.complex64)
    step, probe = randn(60, 2, 24, seed=1).to(pilots), randn(2, 3, 2, 24, seed=2).to(pilots)

    def loss(values):
        return (simulate(TINY, 2, channel, values).y * probe).real.sum()

    assert torch.equal(
        simulate(TINY, 2, channel, pilots.numpy()).response, simulate(TINY, 2, channel).response
    )
    slope = (loss(pilots + step) - loss(pilots - step)) / 2  # y is linear in the pilots
    (gradient,) = torch.autograd.grad(loss(pilots.requires_grad_()), pilots)
    assert (gradient.conj() * step).real.sum().item() == pytest.approx(slope.item(), rel=1e-3)


@pytest.mark.parametrize(("name", "group"), [("link", None), ("site", "site"), ("link", False)])
def test_a_channel_file_splits_by_its_groups(name, group, tmp_path):
    label = np.arange(60) % 10  # each sample's first subcarrier tells its group
    samples = np.ones((60, 2, 4), complex) * np.exp(0.1j * label)[:, None, None]
    np.savez(tmp_path / "h.npz", H=samples, **{name: label})
    channel = read_channels(tmp_path / "h.npz", validation_share=0.4, group=group, doppler_hz=10)
    seen = [
        set(
            (10 * channel.draw(300, 2, 4, 15e3, make_generator(0), split).response[:, 0, 0].angle())
            .round()
            .tolist()
        )
        for split in ("train", "validation", "test")
    ]
    assert seen == ([set(range(10))] * 3 if group is False else [{0, 1, 2, 3, 4, 5}, {6, 7}, {8, 9}])
    assert channel.doppler_hz == (10, 10)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: TdlChannel(doppler_hz=-1), "doppler_hz"),
        (lambda: TdlChannel(frequency_offset_hz=[350, -350]), "range"),
        (lambda: TdlChannel(interferers=1.5), "interferers"),
        (lambda: TdlChannel(jammed_subcarriers=[3, 4]), "a count"),
        (lambda: simulate(TINY, 1, TdlChannel(jammed_subcarriers=25)), "more than N=24"),
        (lambda: simulate(TINY, 1, ClusteredChannel(array=[2, 2, 2])), "Set M=8"),
        (lambda: ClusteredChannel(array=[2, 2, 3]), "polarisations"),
        (lambda: BlendedChannel([TdlChannel(interferers=1)]), "on the blend"),
        (lambda: BlendedChannel([TdlChannel()], [1, 2]), "a weight for each"),
        (lambda: Scenario(symbol_duration=1e-6), "shorter than"),
        (lambda: Scenario(symbol_duration=71.4), "in seconds"),
        (lambda: SampleChannel(RECORDED, groups=np.arange(200) % 2), "only 2"),
        (lambda: SampleChannel(RECORDED, groups=[1, 2, 3]), "each of the 200"),
        (lambda: simulate(TINY, pilots=make_pilots("dft", 60, 3, 24)), "T=3"),
        (lambda: simulate(TINY, pilots=randn(59, 2, 24).numpy()), "K=59"),
    ],
)
def test_impossible_settings_are_named(build, cause):
    with pytest.raises(TurboMPError, match=cause):
        build()


def test_groups_that_cannot_be_read_are_not_passed_over_in_silence(tmp_path):
    np.savez(tmp_path / "h.npz", H=RECORDED.numpy(), link=["a", "b", "c", "d"] * 50)
    with pytest.warns(UserWarning, match="split by position"):
        read_channels(tmp_path / "h.npz")


def test_spare_axes_of_a_channel_file_are_dropped_only_where_that_is_clear(tmp_path):
    np.save(tmp_path / "clear.npy", RECORDED[:, None].numpy())
    assert read_channels(tmp_path / "clear.npy").training.shape == (180, 4, 24)
    np.save(tmp_path / "unclear.npy", RECORDED[None, :, :1].numpy())
    with pytest.raises(TurboMPError, match="which are spare"):
        read_channels(tmp_path / "unclear.npy")


def test_the_manuals_examples_run(command, tmp_path):
    names = {}
    exec("\n".join(code_blocks("docs/channels.md")), names)
    assert names["later"].shape == (names["frames"].active.sum(), 8, 2, 72)
    (line,) = (block for block in code_blocks("docs/channels.md", "sh") if "output_dir=uplink" in block)
    command("evaluate", *line.split()[1:])
    network, oracle = (float(row["nmse_db"]) for row in rows_of(tmp_path / "uplink/results.csv"))
    assert oracle < -12 < network < 0
