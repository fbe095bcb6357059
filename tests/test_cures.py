"""Each doubt names a cure. Here the doubt is raised, its cure is followed, and the answer must improve."""

import warnings
from dataclasses import replace
from functools import cache

import pytest
import torch
from conftest import randn

from turbomp_nn import Scenario, load, make_pilots, simulate
from turbomp_nn.interface import diagnosis
from turbomp_nn.link import TdlChannel

ADAPTIVE, MIXTURE, SUBSPACE = "turbo_mp_adaptive", "turbo_mp_mixture", "turbo_mp_subspace"
CELL = Scenario(K=300, M=4, T=4, snr_db=20, activity_rate=0.03)
shipped = cache(load)


def draw(scenario=CELL, **channel):
    return simulate(scenario, 2, TdlChannel(**channel), seed=21)


def receive(receiver, frames, y=None, pilots=None, truth=lambda channel: channel, **keywords):
    """The estimate, its NMSE in dB, and the warning. `truth` arranges the true channels like y."""
    receiver = shipped(receiver) if isinstance(receiver, str) else receiver
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = receiver(
            frames.y if y is None else y, frames.pilots if pilots is None else pilots, **keywords
        )
    channel = truth(frames.channel)
    nmse = 20 * ((estimate.channel - channel).norm() / channel.norm()).log10().item()
    return estimate, nmse, " ".join(str(warning.message) for warning in caught)


def assert_cured(doubt, words, before, after, gain_db=3):
    assert before[0].doubts[doubt].any() and words in before[2]
    assert not after[0].doubts.get(doubt, torch.tensor(False)).any()
    assert after[1] < before[1] - gain_db


@pytest.mark.parametrize(
    ("doubt", "channel"),
    [
        (diagnosis.TIME_VARYING, {"frequency_offset_hz": [-350, 350]}),
        (diagnosis.OUTSIDE_BASIS, {"timing_offset_us": [-0.6, 0]}),
        (diagnosis.NEGATIVE_DELAY, {"timing_offset_us": -0.6}),
        (diagnosis.INTERFERENCE, {"interference_db": 30}),
        (diagnosis.INTERFERENCE, {"interference_db": 40, "jammed_subcarriers": 2}),
    ],
)
def test_the_adaptive_receiver_helps_where_it_is_advised(doubt, channel):
    frames = draw(**channel)
    before, after = receive(SUBSPACE, frames), receive(ADAPTIVE, frames)
    assert_cured(doubt, "use turbo_mp_adaptive", before, after)
    assert not after[2]


@pytest.mark.parametrize("name", [SUBSPACE, ADAPTIVE])
def test_the_right_data_help(name):
    frames = draw()
    right = receive(name, frames)
    other_pilots = make_pilots("qpsk", CELL.K, CELL.T, CELL.N)
    assert_cured(diagnosis.UNEXPLAINED, "wrong pilots", receive(name, frames, pilots=other_pilots), right)
    assert_cured(diagnosis.REAL_Y, "I + jQ", receive(name, frames, frames.y.real), right)


@pytest.mark.parametrize(
    ("name", "doubt"), [(MIXTURE, "negative_delay"), (ADAPTIVE, "reversed_delay_profile")]
)
def test_undoing_a_conjugation_helps(name, doubt):
    frames = draw(replace(CELL, activity_rate=0.06), delay_spread_ns=600)
    before = receive(name, frames, frames.y.conj(), frames.pilots.dense().conj())
    assert_cured(doubt, "conjugated", before, receive(name, frames))


@pytest.mark.parametrize("name", [SUBSPACE, ADAPTIVE])
def test_stating_the_order_helps(name):
    frames = draw()

    def dc_first(x):
        return torch.fft.ifftshift(x, -1)

    data = frames, dc_first(frames.y), dc_first(frames.pilots.dense()), dc_first
    before = receive(name, *data)
    assert_cured(
        diagnosis.FFT_ORDER, "subcarrier_order=fft", before, receive(name, *data, subcarrier_order="fft")
    )
    assert not before[0].doubts[diagnosis.MISSING_SUBCARRIER].any()


def test_putting_the_dc_subcarrier_back_helps_and_another_order_is_not_advised():
    used = torch.arange(73) != 36
    pilots = make_pilots("qpsk", 100, 2, 73).dense() * used
    scenario = Scenario(K=100, M=4, T=2, N=73, snr_db=25)
    frames = simulate(scenario, 3, TdlChannel(timing_offset_us=3.5), pilots, seed=22)
    before = receive(ADAPTIVE, frames, frames.y[..., used], pilots[..., used], lambda g: g[..., used])
    assert_cured(
        diagnosis.MISSING_SUBCARRIER, "put it back", before, receive(ADAPTIVE, frames, frames.y * used)
    )
    assert "subcarrier_order" not in before[2]


@pytest.mark.parametrize("name", ["turbo_mp_nn", SUBSPACE, ADAPTIVE])
def test_more_layers_help_an_unconverged_frame(name):
    frames = draw(replace(CELL, activity_rate=0.07))
    after = receive(name, frames)
    assert_cured(diagnosis.NOT_CONVERGED, "raise it", receive(name, frames, layers=1), after)
    # A frame that fits well is not doubtful, even if it has not quite converged.
    nearly = receive(name, frames, layers=int(after[0].layers.min()) - 2)
    assert not nearly[0].converged.all() and not nearly[2]


def test_more_antennas_and_symbols_help_undecided_devices():
    weak = Scenario(K=600, M=1, T=2, snr_db=-12)
    before, after = (
        receive(SUBSPACE, draw(s), noise_var=s.noise_var, channel_gain=1.0)
        for s in (weak, replace(weak, M=8, T=8))
    )
    assert_cured(diagnosis.UNDECIDED, "more antennas or pilot symbols", before, after)


def test_more_candidates_help():
    frames = draw()
    before, after = (receive(load(MIXTURE, candidates=n, shortlist=False), frames) for n in (4, 64))
    assert_cured(diagnosis.CANDIDATES_FULL, "`candidates`", before, after)


@pytest.mark.parametrize(
    ("doubt", "channel", "option"),
    [
        ("out_of_range", {"frequency_offset_hz": 2800}, {"max_offset_hz": 3200}),
        ("out_of_range", {"timing_offset_us": 12}, {"delay_range_us": [-5, 15]}),
        ("fast_variation", {"doppler_hz": 1500}, {"max_doppler_hz": 1600}),
    ],
)
def test_wider_ranges_help_the_adaptive_receiver(doubt, channel, option):
    frames = draw(replace(CELL, K=600, T=8, activity_rate=0.01), **channel)
    before, after = receive(ADAPTIVE, frames), receive(load(ADAPTIVE, **option), frames)
    assert_cured(doubt, next(iter(option)), before, after)


def test_the_true_noise_variance_helps_a_frame_of_noise():
    y, pilots = randn(4, 4, 4, 72, dtype=torch.complex64), draw().pilots
    with pytest.warns(Warning, match="noise_var is not too low"):
        assert shipped(SUBSPACE)(y, pilots, 0.3, 1.0).doubts[diagnosis.UNEXPLAINED].all()
    assert not shipped(SUBSPACE)(y, pilots, 1.0, 1.0).doubtful.any()
