"""`Ofdm`, the time-domain channel and the ADC, against their definitions, the grid simulator and Sionna."""

import math

import pytest
import torch
from conftest import randn
from hypothesis import given
from hypothesis import strategies as st

from turbomp_nn import Ofdm, Scenario, TurboMPError, load, simulate
from turbomp_nn.link import BlendedChannel, ChannelSource, ClusteredChannel, Links, SampleChannel, TdlChannel
from turbomp_nn.link.channel import tap_factor, weighted_delay
from turbomp_nn.link.motion import Taps
from turbomp_nn.link.seeding import complex_normal, make_generator, phasor
from turbomp_nn.radio.ofdm import make_ofdm
from turbomp_nn.radio.waveform import Adc, matching_scenario, pilot_centre, received_signal, through_waveform

OFDM = Ofdm(128, 9, 1.92e6)
SAMPLE_US = 1 / 1.92
CLEAN = matching_scenario(Scenario(K=60, M=2, T=4, snr_db=100, activity_rate=0.1, pilots="qpsk"), OFDM)


def error_db(value, reference):
    return 10 * math.log10((value - reference).abs().square().sum() / reference.abs().square().sum() + 1e-30)


@given(
    st.integers(8, 40),
    st.lists(st.integers(0, 50), min_size=1, max_size=3),
    st.integers(-8, 8),
    st.integers(1, 8),
)
def test_modulation_follows_its_definition_and_demodulation_undoes_it(size, prefixes, first, N):
    advance = min(prefixes)
    ofdm, grid = Ofdm(size, prefixes, 1e6, first, window_advance=advance), randn(2, 4, N)
    symbols = []
    for s in range(4):
        i = torch.arange(-prefixes[s % len(prefixes)], size, dtype=torch.float64)
        symbols.append(
            grid[:, s] @ torch.exp(2j * math.pi * (first + torch.arange(N).double())[:, None] * i / size)
        )
    samples = ofdm.modulate(grid)
    torch.testing.assert_close(samples, torch.cat(symbols, 1) / math.sqrt(size))
    torch.testing.assert_close(ofdm.demodulate(samples, N), grid)


def test_the_window_advance_protects_an_early_signal():
    grid = randn(3, 72)
    early = OFDM.modulate(grid).roll(-3)
    expected = grid * torch.exp(2j * math.pi * 3 * torch.arange(-36, 36.0).double() / 128)
    assert error_db(Ofdm(128, 9, 1.92e6, window_advance=3).demodulate(early, 72), expected) < -200
    assert error_db(OFDM.demodulate(early, 72), expected) > -20


def test_null_subcarriers_keep_their_columns_and_gradients_pass():
    wifi, grid = Ofdm.wifi(), randn(3, 53).requires_grad_()
    assert torch.fft.fft(wifi.modulate(grid)[32:96])[0].abs() < 1e-12
    again = wifi.demodulate(wifi.modulate(grid) + 5, 53)
    torch.testing.assert_close(again, grid * (torch.arange(53) != 26))
    again.abs().square().sum().backward()
    torch.testing.assert_close(grid.grad, 2 * again.detach())


def test_ofdm_stays_on_the_device_of_its_input():
    grid = torch.empty(2, 3, 53, dtype=torch.complex64, device="meta")
    assert Ofdm.wifi(window_advance=2).demodulate(Ofdm.wifi().modulate(grid), 53).is_meta


@pytest.mark.parametrize("mu", range(4))
def test_an_nr_subframe_lasts_a_millisecond(mu):
    nr = Ofdm.nr(30.72e6, 15e3 * 2**mu, carrier_frequency=0)
    assert nr.length(7 * 2**mu) == 15360 and nr.length(14 * 2**mu) == 30720
    assert nr.prefixes(2) == [144 // 2**mu + 16, 144 // 2**mu]
    assert (
        Ofdm.nr(30.72e6, 15e3 * 2**mu, first_symbol=2, carrier_frequency=0).prefixes(9) == nr.prefixes(11)[2:]
    )


def test_prach_and_wifi_presets():
    long = Ofdm.prach(0, 15.36e6, standard="lte")
    assert (long.subcarrier_spacing, long.length(1), int(long.bins(839)[0])) == (1250, 13872, -419)
    # A1, A2 and A3 last as long as 2, 4 and 6 ordinary symbols.
    for name, symbols in (("A1", 2), ("A2", 4), ("A3", 6)):
        assert Ofdm.prach(name, 30.72e6, 30e3, "nr", 2).length(symbols) == symbols * (1024 + 72)
    assert Ofdm.prach("b4", 30.72e6, standard="nr").symbol_duration(12) == pytest.approx(1 / 15e3)
    assert Ofdm.wifi(training_fields=2).prefixes(7) == [32, 0, 32, 0, 16, 16, 16]
    assert Ofdm.wifi().symbol_times(4).diff().tolist() == pytest.approx([3.2e-6, 4e-6, 4e-6])
    assert "symbol_times" in Ofdm.wifi().grid_keywords(4)
    assert "symbol_times" not in Ofdm.nr(1.92e6, carrier_frequency=0).grid_keywords(14)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Ofdm(128, 9, 1e6, window_advance=10), "longer than the cyclic prefix"),
        (lambda: Ofdm(128, [], 1e6), "cyclic_prefix"),
        (lambda: OFDM.modulate(randn(2, 129)), "do not fit"),
        (lambda: OFDM.demodulate(randn(200), 72, 2), "need 274 samples"),
        (lambda: Ofdm.nr(2e6), "not a whole number"),
        (lambda: Ofdm.prach(0, 30.72e6, 15e3), "1250 Hz"),
        (lambda: make_ofdm({"fft_size": 128, "cyclic_prefix": 9}, None), "sample rate is missing"),
        (lambda: make_ofdm({"fft_size": 128, "cyclic_prefix": 9}, 1.92e6, 30e3), "give 15000 Hz"),
        (lambda: make_ofdm({"preset": "nr", "cyclic_prefix": 9}, 1.92e6), "sets the prefixes"),
        (lambda: make_ofdm({"preset": "wifi", "fft_size": 128}, 20e6), "FFT of 64"),
        (lambda: make_ofdm({"preset": "nr", "training_fields": 2}, 1.92e6), "preset=wifi"),
        (lambda: make_ofdm({"preset": "prach_0", "carrier_frequency": 1e9}, 1.92e6), "preset=nr"),
        (lambda: make_ofdm({"preset": "nr", "standard": "lte"}, 1.92e6), "preset=prach"),
        (lambda: Ofdm.prach("A1", 3.84e6, standard="lte"), "Unknown PRACH format"),
        (lambda: Ofdm.prach(0, 3.84e6, standard="nr", first_symbol=2), "a format with a letter"),
    ],
)
def test_bad_layouts_are_refused(call, words):
    with pytest.raises(TurboMPError, match=words):
        call()


@pytest.mark.parametrize(
    "channel",
    [
        TdlChannel("D", 100, timing_offset_us=[0, 3], gain_db=[-5, 5], random_phases=True),
        BlendedChannel(
            [TdlChannel("A", 100), ClusteredChannel(50), SampleChannel(randn(20, 2, 1).repeat(1, 1, 72))]
        ),
    ],
)
def test_static_channels_within_the_prefix_give_the_grid(channel):
    frames = simulate(CLEAN, 3, channel)
    assert error_db(through_waveform(frames, OFDM).y, frames.y) < -85


def test_offsets_and_fading_give_the_grid_but_for_the_interference_of_fading():
    frames = simulate(CLEAN, 4, TdlChannel("C", 100, frequency_offset_hz=[-1500, 1500]))
    # The grid's leakage, of −20 dB here, is that of a continuous window and not of 128 samples.
    assert error_db(through_waveform(frames, OFDM).y, frames.y) < -35
    # The grid holds each symbol's channel fixed. Jakes fading leaks a share (π·f_D/Δf)²/6 of the power.
    frames = simulate(CLEAN, 8, TdlChannel("C", 100, doppler_hz=600))
    expected = 10 * math.log10((math.pi * 600 / 15e3) ** 2 / 6)
    assert error_db(through_waveform(frames, OFDM).y, frames.y) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("late", [9, 25, 80])
def test_timing_beyond_the_prefix_shrinks_the_useful_part(late):
    frames = simulate(CLEAN, 3, TdlChannel("A", 0, timing_offset_us=late * SAMPLE_US))
    y = through_waveform(frames, OFDM).y
    gain = (y * frames.y.conj()).sum() / frames.y.abs().square().sum()
    assert complex(gain) == pytest.approx(1 - (late - 9) / 128, abs=0.03)


def test_noise_and_interferers_have_their_power():
    scenario = Scenario(K=10, M=2, T=4, snr_db=3, activity_rate=1e-9)
    for channel, factor in ((TdlChannel(), 1), (TdlChannel(interference_db=10), 11)):
        y = through_waveform(simulate(scenario, 8, channel), OFDM).y
        assert y.abs().square().mean() == pytest.approx(factor * scenario.noise_var, rel=0.07)


def test_the_receivers_nmse_is_that_of_the_grid(monkeypatch):
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    frames = simulate(Scenario(K=200, M=4, T=4), 8, TdlChannel("C", 100, timing_offset_us=[0, 0.5]))
    receiver = load("turbo_mp_em")
    with torch.no_grad():
        grid, waveform = (
            error_db(receiver.on_frames(own).channel, frames.channel)
            for own in (frames, through_waveform(frames, OFDM))
        )
    assert grid < -10 and waveform == pytest.approx(grid, abs=0.3)


@pytest.mark.parametrize(("bits", "distortion"), [(1, 1 - 2 / math.pi), (2, 0.1188), (4, 0.01154)])
def test_the_adc_has_the_least_distortion_of_a_uniform_quantiser(bits, distortion):
    x = 3 * complex_normal(make_generator(0), 100_000)
    out = Adc(bits)(x, 9.0)
    assert len(out.real.unique()) == 2**bits
    assert complex((out * x.conj()).mean()) == pytest.approx(9, rel=0.01)
    assert error_db(out, x) == pytest.approx(10 * math.log10(distortion / (1 - distortion)), abs=0.1)


class Paths(ChannelSource):
    """Rayleigh paths at the given delays in samples."""

    def __init__(self, delays, **impairments):
        super().__init__(**impairments)
        self.delays = torch.tensor([delays]) / OFDM.sample_rate

    def propagate(self, devices, M, N, spacing, generator, split):
        power = torch.ones_like(self.delays)
        shape = tap_factor(self.delays, power, N, spacing)
        gain = complex_normal(generator, devices, self.delays.shape[1], M)
        mean = weighted_delay(self.delays, power).expand(devices)
        return Links((shape @ gain).mT, shape, Taps(shape, gain), mean_delay=mean)


@pytest.fixture
def phy():
    return pytest.importorskip("sionna.phy")


def test_ofdm_agrees_with_sionna(phy):
    prefixes, grid = [10, 9, 9], randn(2, 3, 128, dtype=torch.complex64)
    ofdm = Ofdm(128, prefixes, 1.92e6, window_advance=4)
    samples = phy.ofdm.OFDMModulator(torch.tensor(prefixes))(grid)
    assert error_db(ofdm.modulate(grid), samples) < -100
    # Sionna's stream starts l_min samples early, which is a window advance.
    noise = randn(2, 4 + samples.shape[1], seed=1, dtype=torch.complex64)
    theirs = phy.ofdm.OFDMDemodulator(128, -4, torch.tensor(prefixes))(noise)
    assert error_db(ofdm.demodulate(noise[:, 4:]), theirs) < -90


@pytest.mark.parametrize(("delays", "limit_db"), [([-2.0, 3.0, 17.0], -70), ([0.4, 3.3, 14.7], -18)])
def test_the_time_domain_channel_agrees_with_sionna(phy, delays, limit_db):
    """Sionna's pulse is a sinc, so at fractional delays the two differ at each symbol's edge."""
    frames = simulate(CLEAN, 1, Paths(delays, frequency_offset_hz=[-900, 900], doppler_hz=500))
    margin, length, links = 40, OFDM.length(CLEAN.T), frames.links
    times = torch.arange(-margin, length + margin).double() / OFDM.sample_rate - pilot_centre(OFDM, CLEAN.T)
    gain = links.taps.gain[..., None] + links.fading[0].gain_change(times)
    gain = gain * phasor(frames.frequency_offset[:, None, None, None] * times)
    gain = gain * phasor(-36 * torch.tensor(delays) / 128)[:, None, None]  # our phases refer to bin −36
    a = gain.permute(2, 0, 1, 3)[None, None, :, :, None]
    tau = (torch.tensor(delays) / OFDM.sample_rate).expand(1, 1, len(gain), -1)
    taps = phy.channel.cir_to_time_channel(OFDM.sample_rate, a, tau, -margin, margin)
    sent = OFDM.modulate(frames.pilots.select(frames.active.nonzero()[:, 1]))
    theirs = phy.channel.ApplyTimeChannel(length, 2 * margin + 1)(sent[None, :, None], taps)
    assert error_db(received_signal(frames, OFDM, margin), theirs[0]) < limit_db
