"""Signals as NR transmitters and cheap radios give them: the carrier's phase, PRACH, ambiguity and DC."""

import importlib
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import randn

from turbomp_nn import Ofdm, Scenario, as_pilots, load
from turbomp_nn.link.seeding import phasor
from turbomp_nn.radio.nr_pilots import dmrs_pilots, prach_pilots, srs_pilots
from turbomp_nn.radio.recordings.simulated import simulate_recording
from turbomp_nn.radio.synchronisation import ArrayStream, Grids, Synchroniser, Timing
from turbomp_nn.radio.synchronisation.stream import Segment

NR = Ofdm.nr(1.92e6, carrier_frequency=3.5e9, window_advance=4)


@pytest.fixture(autouse=True)
def without_compiling(monkeypatch):
    monkeypatch.setenv("TURBOMP_FUSED", "0")


def noise(*shape, seed=0):
    return randn(*shape, seed=seed, dtype=torch.complex64)


def received(ofdm, grids, gains, delays=(0, 0), offsets=(0, 0)):
    """Devices with `[M, D]` gains, delays in samples and offsets in Hz, at 20 dB from sample 500 on."""
    signals = [
        torch.nn.functional.pad(ofdm.modulate(grid), (500 + delay, 500 - delay))
        for grid, delay in zip(grids, delays, strict=False)
    ]
    times = torch.arange(len(signals[0])).double() / ofdm.sample_rate
    samples = gains.to(torch.complex64) @ torch.stack(
        [s * phasor(f * times) for s, f in zip(signals, offsets, strict=False)]
    )
    return samples + 0.1 * noise(*samples.shape, seed=5)


def estimate_of(ofdm, pilots, samples, timing):
    y = Grids(ArrayStream(samples), ofdm, timing, *pilots.shape[1:])[:]
    with torch.no_grad():
        return load("turbo_mp_adaptive")(y, pilots, **ofdm.grid_keywords(pilots.shape[1]), diagnose=False)


def devices(estimate):
    return estimate.active[0].nonzero()[:, 0].tolist()


@pytest.mark.parametrize("carrier", [3.5e9, 1.95e9, 703.015e6])
@pytest.mark.parametrize(("khz", "first_symbol"), [(15, 0), (15, 5), (30, 3)])
def test_the_nr_waveform_is_py3gpps(carrier, khz, first_symbol):
    py3gpp = pytest.importorskip("py3gpp")
    grid, config = randn(14 - first_symbol, 72), py3gpp.nrCarrierConfig(NSizeGrid=6, SubcarrierSpacing=khz)
    # Its argument initialNSlot counts symbols.
    theirs, _ = py3gpp.nrOFDMModulate(
        config, grid.T.numpy(), initialNSlot=first_symbol, SampleRate=3_840_000, CarrierFrequency=carrier
    )
    ofdm = Ofdm.nr(3.84e6, 1e3 * khz, first_symbol, carrier_frequency=carrier, window_advance=3)
    theirs = torch.from_numpy(theirs) * math.sqrt(ofdm.fft_size)
    torch.testing.assert_close(ofdm.modulate(grid), theirs, atol=1e-6, rtol=0)
    torch.testing.assert_close(ofdm.demodulate(theirs, 72), grid, atol=1e-6, rtol=0)


def test_the_carrier_comes_from_the_recording_or_a_key_and_is_asked_for_otherwise(command):
    pilots, scenario = dmrs_pilots(72, symbols=[0], double_symbol=True), Scenario(8, 2, 2, 72, 20, 0.25)
    truth = np.load(simulate_recording("c", NR, scenario, 2, pilots=pilots, gap=300))
    keys = "pilots_file=c.truth.npz output=out.npz progress=false receiver=turbo_mp_subspace ofdm.preset=nr"
    keys = [*keys.split(), "ofdm.start=300", "ofdm.period=575", "ofdm.carrier_offset=0"]

    def right_and_warned(*more):
        warned = "carrier frequency is not known" in command("detect", *keys, *more).err
        return np.array_equal(np.load("out.npz")["active"], truth["active"]), warned

    assert right_and_warned("input=c.sigmf-meta") == (True, False)
    assert right_and_warned("input=c.sigmf-meta", "ofdm.carrier_frequency=0") == (False, False)
    Path("c.sigmf-data").rename("c.cf32")
    raw = ["input=c.cf32", "channels=2", "ofdm.sample_rate=1.92e6"]
    assert right_and_warned(*raw, "ofdm.carrier_frequency=3.5e9") == (True, False)
    with pytest.warns(UserWarning, match="Give carrier_frequency"):
        assert Ofdm.nr(1.92e6) == Ofdm(128, [10, 9, 9, 9, 9, 9, 9], 1.92e6)


@pytest.mark.parametrize(
    ("name", "spacing", "standard", "first_symbol", "first_bin", "prefix", "symbols"),
    [
        (0, None, "nr", None, 12 * -36 + 7, 3168, 1),
        (3, None, "nr", None, 3 * -144 + 12, 3168, 4),
        (0, None, "lte", None, 12 * -35.5 + 7, 3168, 1),
        (2, None, "lte", None, 12 * -35.5 + 7, 6240, 2),
        ("A1", 15e3, "nr", None, -70, 288 + 16, 2),
        ("A1", 15e3, "nr", 2, -70, 288, 2),
        ("A1", 15e3, "nr", 6, -70, 288 + 16, 2),
        ("B4", 15e3, "nr", 0, -70, 936 + 32, 12),
        ("A1", 30e3, "nr", 12, -70, 144, 2),
        ("A1", 30e3, "nr", 14, -70, 144 + 16, 2),
    ],
)
def test_prach_layouts_are_the_standards(name, spacing, standard, first_symbol, first_bin, prefix, symbols):
    ofdm = Ofdm.prach(name, 30.72e6, spacing, standard, first_symbol)
    assert ofdm.bins(139 if spacing else 839)[0] == first_bin
    assert ofdm.prefixes(symbols + 1) == [prefix] + [0] * (symbols - 1) + [prefix]


def test_nr_occasions_fill_their_symbols_and_no_standard_gives_the_released_layout():
    slot = Ofdm.nr(30.72e6, carrier_frequency=0)
    for first in range(9):
        occasion = Ofdm.prach("A3", 30.72e6, standard="nr", first_symbol=first)
        assert occasion.length(6) == slot.length(first + 6) - slot.length(first)
    with pytest.warns(UserWarning, match="first_subcarrier=-70.*standard=nr"):
        assert Ofdm.prach("A1", 30.72e6) == Ofdm(2048, [288, 0], 30.72e6)
    with pytest.warns(UserWarning, match="first_subcarrier=-425"):
        assert Ofdm.prach(0, 30.72e6) == Ofdm.prach(0, 30.72e6, standard="lte")


@pytest.mark.parametrize("sent", [0, 6, 10])
def test_a_prefix_of_many_shifts_keeps_the_preamble_and_the_start_is_asked_for(sent):
    ofdm, pilots = Ofdm.prach("C0", 3.84e6, standard="nr"), prach_pilots(139, 19, K=14)
    samples = received(ofdm, pilots[[sent]], torch.ones(1, 1))
    with pytest.warns(UserWarning, match=r"9\.11 µs turns one device into another.*ofdm\.start"):
        timing = Synchroniser(ofdm, pilots, carrier_offset=0).search(samples)
    assert timing.start.tolist() == [500] and devices(estimate_of(ofdm, pilots, samples, timing)) == [sent]


def test_under_cyclic_shifts_a_frame_starts_with_its_earliest_device():
    ofdm, pilots = Ofdm.nr(3.84e6, carrier_frequency=0), srs_pilots(144, T=2)
    samples = received(ofdm, pilots[[4, 9]], noise(4, 2) * torch.tensor([0.5, 1]), delays=(0, 6))
    with pytest.warns(UserWarning, match="cyclic shifts"):
        timing = Synchroniser(ofdm, pilots, carrier_offset=0).search(samples)
    assert timing.start.tolist() == [500] and devices(estimate_of(ofdm, pilots, samples, timing)) == [4, 9]


def run_detect(command, pilots, samples, *keys):
    """The devices of the first frame, and the warnings."""
    np.savez("rx.npz", samples=samples, pilots=pilots, sample_rate=NR.sample_rate)
    layout = "ofdm.preset=nr", "ofdm.carrier_frequency=3.5e9"
    said = command("detect", "input=rx.npz", "output=out.npz", "progress=false", *layout, *keys).err
    return np.flatnonzero(np.load("out.npz")["active"][0]).tolist(), said


@pytest.mark.parametrize("early", [0, 4])
def test_an_early_device_that_the_search_overlooks_is_named(command, early):
    pilots = dmrs_pilots(72, 2, symbols=(0, 1))
    samples = received(NR, pilots[[0, 4]], torch.tensor([[1, 0.2]]), delays=(0, -early))
    found, said = run_detect(command, pilots, samples, "ofdm.carrier_offset=0")
    assert (5 in found) == ("may be another that is early" in said) == bool(early)


def test_a_dc_offset_that_no_pause_shows_draws_advice_for_samples(command):
    pilots = noise(40, 4, 72).sgn()
    samples = received(NR, pilots[[3, 9]], noise(4, 2), offsets=(6e3, 6e3))
    samples[:, 500:-500] += 0.15
    said = run_detect(command, pilots, samples, "ofdm.start=500", "ofdm.carrier_offset=6e3")[1]
    assert "DC offset" in said and "subcarrier_order" not in said


def test_own_offsets_under_far_apart_dmrs_do_not_move_the_common_one_by_a_subcarrier():
    pilots = dmrs_pilots(72, symbols=(2, 11), whole_slot=True)
    sent = torch.where(pilots.any(2, keepdim=True), pilots, noise(4, 14, 72).sgn())
    samples = received(NR, sent[:2], noise(4, 2, seed=1).sgn(), offsets=(550, -550))
    with pytest.warns(UserWarning, match="whole subcarriers.*carrier_offset"):
        timing = Synchroniser(NR, pilots).place(samples, 500)
    assert timing.carrier_offset.abs() < 300 and devices(estimate_of(NR, pilots, samples, timing)) == [0, 1]
    with warnings.catch_warnings(action="error"):
        assert Synchroniser(NR, pilots, max_offset=7500).search(samples).start.tolist() == [500]


def test_a_dc_offset_is_removed_in_each_segment_and_hides_no_frame():
    pilots = noise(20, 2, 72).sgn()
    clean = received(NR, pilots[[3]], torch.ones(2, 1), offsets=[6e3])
    length = clean.shape[1]
    stream = ArrayStream(torch.cat([clean + 10 * noise(2, 1, seed=seed) for seed in (1, 2)], 1))
    stream.segments = [Segment(0, length), Segment(length, 2 * length)]
    timing = Synchroniser(NR, pilots).search(stream)
    assert timing.start.tolist() == [500, 500 + length]
    expected = Grids(ArrayStream(clean.repeat(1, 2)), NR, timing, 2, 72)[:]
    assert (Grids(stream, NR, timing, 2, 72)[:] - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("pause", [0, 2000])
def test_a_signal_on_the_dc_subcarrier_is_kept(pause):
    ofdm = Ofdm.prach("B4", 3.84e6, standard="nr")
    grid = as_pilots(prach_pilots(139, repetitions=12)).dense()[5]
    samples = torch.nn.functional.pad(ofdm.modulate(grid), (0, pause))
    stream = ArrayStream(samples + 0.01 * noise(len(samples)))
    timing = Timing(torch.tensor([0]), torch.zeros(1, dtype=torch.float64))
    torch.testing.assert_close(Grids(stream, ofdm, timing, 12, 139)[:][0, 0], grid, atol=0.05, rtol=0)


@pytest.mark.slow
def test_no_searched_frame_has_a_wrong_device_without_a_warning(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    nr_search = importlib.import_module("benchmarks.nr_search")
    receiver, right = load("turbo_mp_adaptive"), 0
    for number, (ofdm, pilots) in enumerate(nr_search.families().values()):
        synchroniser = Synchroniser(ofdm, pilots, max_offset=7500)
        for frame in range(14):
            samples, sent = nr_search.record(ofdm, pilots, 0.3, 1, number, True, frame)
            found, said = nr_search.detect(receiver, synchroniser, samples)
            assert found == sent or said
            right += found == sent
    assert right >= 56
