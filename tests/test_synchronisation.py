"""The frame search and the estimate of the carrier offset."""

import math

import pytest
import torch
from conftest import randn
from scipy import stats

from turbomp_nn import Ofdm, Scenario, TurboMPError, as_pilots, make_pilots, simulate
from turbomp_nn.link import TdlChannel
from turbomp_nn.link.seeding import phasor
from turbomp_nn.radio.nr_pilots import prach_pilots
from turbomp_nn.radio.synchronisation import ArrayStream, Grids, Synchroniser, correlation, search
from turbomp_nn.radio.synchronisation.pilot_test import PilotMatcher
from turbomp_nn.radio.waveform import matching_scenario, received_signal

OFDM = Ofdm(128, 9, 1.92e6)
STARTS = [0, 700, 1248, 4001]
pytestmark = pytest.mark.filterwarnings("error")


def noise(*shape, seed=0):
    return randn(*shape, seed=seed, dtype=torch.complex64)


def recording(pilots="dft", snr_db=0, offset=0.0, ofdm=OFDM, starts=STARTS, channel=None):
    """Frames at `starts`, with a common offset in subcarriers."""
    scenario = Scenario(K=100, M=4, T=4, snr_db=snr_db, activity_rate=0.08, pilots=pilots)
    frames = simulate(matching_scenario(scenario, ofdm), len(starts), channel, seed=2)
    samples = torch.zeros(4, starts[-1] + ofdm.length(4), dtype=torch.complex64)
    for start, signal in zip(starts, received_signal(frames, ofdm), strict=True):
        samples[:, start : start + signal.shape[1]] += signal
    samples *= phasor(offset / ofdm.fft_size * torch.arange(samples.shape[1]).double())
    return samples + math.sqrt(scenario.noise_var) * noise(*samples.shape), frames


@pytest.mark.parametrize(
    ("pilots", "offset", "scale"),
    [("dft", 0, 1), ("qpsk", -4.5, 1e-6), ("zadoff_chu", 0.3, 1e4), ("dft", 7.2, 1)],
)
def test_frames_and_their_offset_are_found(pilots, offset, scale):
    samples, frames = recording(pilots, offset=offset)
    timing = Synchroniser(OFDM, frames.pilots).search(scale * samples)
    assert timing.start.tolist() == pytest.approx(STARTS, abs=1)
    assert (timing.carrier_offset / 15e3).tolist() == pytest.approx([offset] * 4, abs=0.03 * bool(offset))


def test_the_result_does_not_depend_on_the_blocks_or_on_dc(monkeypatch):
    nr, starts = Ofdm.nr(1.92e6, carrier_frequency=3.5e9), list(range(40, 9000, 549))
    samples, frames = recording(ofdm=nr, starts=starts, snr_db=100)
    synchroniser = Synchroniser(nr, frames.pilots)
    whole, done = synchroniser.search(samples).start.tolist(), []
    monkeypatch.setattr(correlation, "_BLOCK_SAMPLES", 1)
    assert (
        synchroniser.search(samples + 3, done.append).start.tolist() == whole == pytest.approx(starts, abs=1)
    )
    assert sum(done) == samples.shape[1] and len(done) > 4


def test_noise_tones_impulses_and_silence_hold_no_frame():
    samples = randn(4, 1, dtype=torch.complex64) * noise(1, 40_000, seed=1) + 0.1 * noise(4, 40_000)
    samples[:, 10_000:13_000] += 20 * phasor(0.0123 * torch.arange(3000).double())
    samples[:, 20_000] += 1000
    samples[:, 30_000:] = 0
    synchroniser = Synchroniser(OFDM, make_pilots("dft", 100, 4, 72), max_offset=20e3)
    assert len(synchroniser.search(samples).start) == 0


def test_other_pilots_match_nothing_and_the_user_is_told(monkeypatch):
    monkeypatch.setattr(search, "_MANY_CANDIDATES", 10)
    synchroniser = Synchroniser(OFDM, make_pilots("qpsk", 100, 4, 72, seed=9), carrier_offset=0)
    with pytest.warns(UserWarning, match="none matches the pilots"):
        assert len(synchroniser.search(recording(snr_db=20)[0]).start) == 0


@pytest.mark.parametrize("family", ["dft", "gaussian"])
def test_the_pilot_statistic_is_the_glrt_and_follows_its_law_in_correlated_noise(family):
    pilots = make_pilots(family, 50, 2, 24)
    matcher = PilotMatcher(OFDM, pilots, 3)
    y = torch.einsum("ab,fbtn->fatn", noise(3, 3, seed=1), noise(40, 3, 2, 24))
    rho = matcher._rho(y)
    Y = y[0].flatten(1)
    p = (pilots.dense()[7] * phasor(-matcher.delays[1] * torch.arange(24) / 128)).flatten()
    expected = p @ Y.mH @ torch.linalg.solve(Y @ Y.mH, Y @ p.conj()) / p.norm().square()
    assert float(rho[0, 1, 7]) == pytest.approx(float(expected.real), rel=1e-2)
    assert stats.kstest(rho[:, 0].flatten(), stats.beta(3, 45).cdf).pvalue > 0.01


def test_placed_frames_give_the_grid_without_the_offset():
    starts = [100 + round(600.4 * i) for i in range(4)]
    samples, frames = recording(snr_db=40, offset=-2.4, starts=starts)
    ofdm = Ofdm(128, 9, 1.92e6, window_advance=2)
    for start, offset in ((100, None), (100, -36e3), (None, None)):
        timing = Synchroniser(ofdm, frames.pilots, carrier_offset=offset).place(samples, start, 600.4)
        assert timing.start.tolist() == starts
        middle = torch.tensor(starts) + 9 + 64 + 1.5 * 137
        expected = frames.y * phasor(-2.4 / 128 * middle)[:, None, None, None]
        y = Grids(ArrayStream(samples), ofdm, timing, 4, 72)[:]
        assert (y - expected).norm() < (0.01 if offset else 0.04) * expected.norm()


def test_the_side_lobes_of_a_small_book_on_a_wide_band_do_not_hide_the_offset():
    ofdm = Ofdm(1024, 72, 15.36e6)
    frames = simulate(Scenario(K=60, M=2, T=2, N=900, activity_rate=0.08), seed=1)
    samples = torch.nn.functional.pad(received_signal(frames, ofdm)[0], (700, 700))
    samples = samples * phasor(2.3 / 1024 * torch.arange(samples.shape[1]).double())
    timing = Synchroniser(ofdm, frames.pilots).search(samples + 0.1 * noise(*samples.shape))
    assert timing.start.tolist() == pytest.approx([700], abs=10)
    assert float(timing.carrier_offset) == pytest.approx(2.3 * 15e3, abs=150)


def test_a_drifting_offset_is_followed_across_half_a_subcarrier():
    samples, frames = recording(snr_db=10, starts=list(range(0, 600 * 30, 600)))
    offset = torch.linspace(1.4, 1.6, samples.shape[1], dtype=torch.float64)
    timing = Synchroniser(OFDM, frames.pilots).search(samples * phasor(offset.cumsum(0) / 128))
    assert len(timing.start) == 30 and timing.carrier_offset[-1] / 15e3 == pytest.approx(1.57, abs=0.02)


def test_frames_with_offsets_of_their_own_keep_them():
    samples, frames = recording(snr_db=10, starts=[0, 600, 1200, 1800])
    offsets = torch.tensor([0.3, 0.3, 0.1, 0.3], dtype=torch.float64)
    turns = offsets.repeat_interleave(600)[: samples.shape[1]].cumsum(0) / 128
    timing = Synchroniser(OFDM, frames.pilots).search(samples * phasor(turns))
    assert (timing.carrier_offset / 15e3).tolist() == pytest.approx(offsets.tolist(), abs=0.01)


def test_users_that_send_the_same_training_field_in_turn():
    wifi, field = Ofdm.wifi(training_fields=2), noise(53).sgn() * (torch.arange(53) != 26)
    pilots = torch.eye(2).repeat_interleave(2, 1)[..., None] * field
    sent = torch.cat([pilots, noise(2, 10, 53, seed=3)], 1)
    signal = (noise(4, 2, seed=4) * torch.tensor([0.3, 1])) @ wifi.modulate(sent)
    samples = torch.nn.functional.pad(signal, (333, 200))
    assert Synchroniser(wifi, pilots).search(samples + 0.02 * noise(*samples.shape)).start.tolist() == [333]
    with pytest.raises(TurboMPError, match=r"numpy\.insert\(pilots, 26"):
        Synchroniser(wifi, noise(2, 4, 52))


def test_preambles_that_cannot_show_the_offset_take_the_smallest_and_say_so():
    ofdm, pilots = (
        Ofdm.prach("A1", 3.84e6, standard="nr"),
        as_pilots(prach_pilots(139, 23, K=12, repetitions=2)),
    )
    samples = torch.nn.functional.pad(ofdm.modulate(pilots.dense()[4]), (500, 500))
    samples = samples + 0.05 * noise(2, len(samples))
    with pytest.warns(UserWarning, match="equally well"):
        assert Synchroniser(ofdm, pilots).place(samples, 500).carrier_offset.abs() < 100


def test_another_cyclic_shift_does_not_pull_the_start():
    ofdm, pilots = Ofdm.prach(0, 1.92e6, standard="lte"), as_pilots(prach_pilots(839, 119, K=7))
    # The signal starts 40 samples after its prefix seems to, so the next shift is within a prefix.
    late = pilots.dense()[3] * phasor(-40 / 1536 * torch.arange(839))
    samples = torch.nn.functional.pad(ofdm.modulate(late), (500, 500))[None]
    with pytest.warns(UserWarning, match=r"113 µs turns one device into another.*ofdm\.start"):
        timing = Synchroniser(ofdm, pilots, carrier_offset=0).search(samples + 0.01 * noise(*samples.shape))
    assert timing.start.tolist() == pytest.approx([540], abs=2)


def test_cut_frames_and_bad_input_are_named():
    samples, frames = recording(channel=TdlChannel("A", 10))
    synchroniser = Synchroniser(OFDM, frames.pilots)
    with pytest.warns(UserWarning, match="cut off by 3 samples.*window_advance"):
        assert len(synchroniser.search(samples[:, :-3]).start) == 4
    with pytest.warns(UserWarning, match="cut off by 100 samples.*left out"):
        assert synchroniser.place(samples[:, :-100], 0, 4001).start.tolist() == [0]
    with pytest.warns(UserWarning, match="could not be estimated"):
        synchroniser.place(noise(4, 548), 0)
    with pytest.raises(TurboMPError, match="at least 548"):
        synchroniser.place(samples, 0, 500)
    with pytest.raises(TurboMPError, match="needs a cyclic prefix"):
        Synchroniser(Ofdm(128, 0, 1e6), frames.pilots).search(samples)
    samples[2, 777] = math.nan
    with pytest.raises(TurboMPError, match="Sample 777 of antenna 2"):
        synchroniser.search(samples)
    with pytest.raises(TurboMPError, match="Sample 777 of antenna 2"):
        Grids(ArrayStream(samples), OFDM, Synchroniser(OFDM, frames.pilots, 0, 0).place(samples, 700), 4, 72)[
            :
        ]
