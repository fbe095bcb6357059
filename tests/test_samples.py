"""Recordings of IQ samples: the simulated recording, and `turbomp-detect` on them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from conftest import rows_of
from test_sigmf import pair

from turbomp_nn import Ofdm, Scenario, TurboMPError, simulate
from turbomp_nn.files import results
from turbomp_nn.link import TdlChannel
from turbomp_nn.radio.recordings.simulated import simulate_recording

OFDM = Ofdm(128, 9, 1.92e6)
SCENARIO = Scenario(K=80, M=4, T=2, activity_rate=0.06, snr_db=15)
LAYOUT = ["ofdm.fft_size=128", "ofdm.cyclic_prefix=9"]
COMMON = ["pilots_file=c.truth.npz", "output=out.npz", "progress=false", "receiver=turbo_mp_em"]
KEYS = ["input=c.sigmf-meta", *COMMON, *LAYOUT]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TURBOMP_FUSED", "0")


@pytest.fixture
def sigmf():
    return pytest.importorskip("sigmf")


@pytest.fixture
def truth():
    return np.load(
        simulate_recording("c", OFDM, SCENARIO, 3, TdlChannel("A", 30), gap=300, carrier_offset=20e3)
    )


def test_a_simulated_recording_holds_its_truth(sigmf):
    """Back-to-back frames over two batches, read by the library and demodulated by hand."""
    scenario, channel = Scenario(K=20, M=2, T=2, snr_db=60, activity_rate=0.2), TdlChannel("A", 100, [0, 2])
    truth = np.load(simulate_recording("c.sigmf-meta", OFDM, scenario, 10, channel, gap=0, adc_bits=12))
    handle = sigmf.fromfile("c.sigmf-meta")
    handle.validate()
    assert truth["frame_start"].tolist() == list(range(0, 2740, 274))
    symbols = handle.read_samples().T.reshape(2, 10, 2, 137)[..., 9:]
    y = np.fft.fftshift(np.fft.fft(symbols, norm="ortho"), -1)[..., 28:100]
    channels = np.zeros((10, 20, 2, 72), complex)
    channels[truth["active"]] = truth["scale"] * truth["active_channel"]
    expected = np.einsum("fkmn,ktn->mftn", channels, truth["pilots"])
    assert np.linalg.norm(y - expected) < 0.05 * np.linalg.norm(expected)


def test_detect_finds_the_frames_and_annotates_them(command, truth, sigmf):
    before = Path("c.sigmf-meta").read_bytes()
    printed = command("detect", *KEYS, "truth_file=c.truth.npz", "annotations=out.sigmf-meta", "figure=a.svg")
    found = np.load("out.npz")
    np.testing.assert_array_equal(found["frame_start"], truth["frame_start"])
    np.testing.assert_array_equal(found["active"], truth["active"])
    np.testing.assert_allclose(found["carrier_offset"], 20e3, atol=100)
    error = found["channel"][truth["active"]] - truth["active_channel"]
    nmse_db = 20 * np.log10(np.linalg.norm(error) / np.linalg.norm(truth["active_channel"]))
    assert nmse_db < -20 and float(printed.out.split("NMSE ")[1].split()[0]) == pytest.approx(
        nmse_db, abs=0.05
    )
    assert "3 of 3 frames with devices found, 0 false frames, 0 misses" in printed.out and not printed.err
    assert "Frames (shaded): 3" in Path("a.svg").read_text()
    with warnings.catch_warnings(action="ignore"):
        annotated = sigmf.fromfile("out.sigmf-meta")
    annotated.validate()
    assert annotated.sample_count == 4 * 300 + 3 * 274
    for annotation, start, active in zip(
        annotated.get_annotations(), truth["frame_start"], truth["active"], strict=True
    ):
        assert annotation["core:sample_start"] == start
        assert annotation["turbomp:devices"] == np.flatnonzero(active).tolist()
    Path("other.sigmf-data").touch()
    for key in (
        "annotations=c.sigmf-meta",
        "output=c.sigmf-meta",
        "output=c.truth.npz",
        "annotations=other.sigmf-meta",
    ):
        assert "never overwritten" in command.refusal("detect", *KEYS, key)
    assert Path("c.sigmf-meta").read_bytes() == before


def test_a_schedule_survives_lost_samples_and_results_on_disk_are_the_same(command, truth, monkeypatch):
    placed = ["ofdm.start=300", "ofdm.period=574", "ofdm.data_symbols=0", "max_dense_mb=0", "chunk_frames=1"]
    command("detect", *KEYS, *placed)
    first = dict(np.load("out.npz"))
    samples = np.fromfile("c.sigmf-data", "c8").reshape(-1, 4)
    captures = [{"global_index": 0}, {"sample_start": 600, "global_index": 700}]
    pair("c", np.delete(samples, slice(600, 700), 0), captures=captures, num_channels=4, sample_rate=1.92e6)
    monkeypatch.setattr(results, "_MEMORY_LIMIT", 0)
    assert "100 samples are missing" in command("detect", *KEYS, *placed).err
    second = np.load("out.npz")
    assert second["frame_start"].tolist() == [300, 774, 1348] and second.keys() == first.keys()
    np.testing.assert_array_equal(second["detected_device"], first["detected_device"])
    for name in ("y", "detected_channel"):
        np.testing.assert_allclose(second[name], first[name], atol=0.1)
    assert not list(Path().glob(".*"))


def test_raw_files_per_antenna_clipping_and_noise(command, truth):
    samples = np.fromfile("c.sigmf-data", "f4").reshape(-1, 4, 2)
    for m in range(4):
        (900 * samples[:, m]).clip(-2048, 2047).astype("<i2").tofile(f"rx{m}.dat")
    keys = [
        *COMMON,
        *LAYOUT,
        "input=[rx0.dat,rx1.dat,rx2.dat,rx3.dat]",
        "sample_format=ci16",
        "output=out.mat",
    ]
    assert "sample rate is missing" in command.refusal("detect", *keys)
    assert command("detect", *keys, "ofdm.sample_rate=1.92e6").err.count("clipped") == 1
    found = scipy.io.loadmat("out.mat")
    np.testing.assert_array_equal(found["frame_start"][:, 0], truth["frame_start"] + 1)
    np.testing.assert_array_equal(found["active"], truth["active"])
    np.save("noise.npy", samples[:290].copy().view("c8")[..., 0].T)
    printed = command("detect", *KEYS, "input=noise.npy", "subcarrier_spacing=15000", "figure=a.png").out
    assert "No frame was found" in printed and np.load("out.npz")["active"].shape == (0, 80)


def test_the_figure_shows_the_mean_power_of_each_interval(command, monkeypatch):
    simulate_recording("c", OFDM, SCENARIO, 2)
    figures = []
    monkeypatch.setattr("turbomp_nn.cli.detect.save_figure", lambda figure, _: figures.append(figure))
    command("detect", *KEYS, "figure=a.png")
    level, ms, _ = figures[0].axes[0].patches[0].get_data()
    samples = np.fromfile("c.sigmf-data", np.complex64).reshape(-1, SCENARIO.M)
    pieces = np.split(samples, np.rint(ms[1:-1] * 1.92e3).astype(int))
    assert len(pieces[-1]) < len(pieces[0])
    np.testing.assert_allclose(level, [10 * np.log10(np.mean(abs(x) ** 2)) for x in pieces], atol=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["ofdm.sample_rate=2e6"], "says 1.92e+06 Hz"),
        (["symbol_duration=1e-3"], "follows from the prefix"),
        (["subcarrier_order=fft"], "rising order"),
        (["y_axes=[M,N]"], "applies to a demodulated grid"),
        (["sample_format=cf32"], "describes its own samples"),
        (["pilots_file=null"], "pilots_file=PATH"),
        (["ofdm.fft_size=null", "ofdm.cyclic_prefix=null"], "ofdm.fft_size=128 ofdm.cyclic_prefix=9"),
        (["packets=true"], "group of keys"),
        (["ofdm.start=5000"], "No frame of 274 samples fits"),
    ],
)
def test_keys_that_cannot_take_effect_are_refused(command, truth, keys, words):
    assert words in command.refusal("detect", *KEYS, *keys)


def test_annotations_replace_only_our_own_unedited_file(command, truth):
    Path("c.sigmf-data").rename("rx.cf32")
    keys = [*KEYS, "input=rx.cf32", "channels=4", "ofdm.sample_rate=1.92e6", "annotations=rx.sigmf-meta"]
    command("detect", *keys)
    ours = json.loads(Path("rx.sigmf-meta").read_text())
    command("detect", *keys)
    edited = ours | {"annotations": [*ours["annotations"], {"core:sample_start": 9, "core:label": "mine"}]}
    foreign = {"global": {"core:datatype": "cf32_le", "core:dataset": "rx.cf32"}}
    for text in (json.dumps(edited), json.dumps(foreign), "notes", "[]"):
        Path("rx.sigmf-meta").write_text(text)
        assert "never overwritten" in command.refusal("detect", *keys)
        assert Path("rx.sigmf-meta").read_text() == text
    del ours["global"]["turbomp:digest"]  # as release 0.3 wrote it
    Path("rx.sigmf-meta").write_text(json.dumps(ours))
    command("detect", *keys)


def test_a_simulation_replaces_only_a_simulation(truth):
    simulate_recording("c", OFDM, SCENARIO)
    pair("radio", b"12345678")
    Path("bare.sigmf-data").write_bytes(b"12345678")
    for name in ("radio", "bare"):
        with pytest.raises(TurboMPError, match="never overwritten"):
            simulate_recording(name, OFDM, SCENARIO)
        assert Path(f"{name}.sigmf-data").read_bytes() == b"12345678"


@pytest.mark.parametrize("name", ["rx.wav", "rx.sigmf-meta"])
def test_files_of_sdr_programs_with_a_dc_offset_are_detected_and_annotated(command, truth, sigmf, name):
    """A WAV file, and SigMF 0.0.2 without core:sample_start, as SDRangel wrote it."""
    values = (np.fromfile("c.sigmf-data", "f4").reshape(-1, 8) * 1000 + 3000).astype("<i2")
    scipy.io.wavfile.write("rx.wav", 1_920_000, values)
    old = {"version": "0.0.2", "extensions": {"sdrangel": "optional"}, "num_channels": 4.0}
    pair("rx", values, "ci16_le", [{"sample_start": None, "frequency": 868e6}], sample_rate=1.92e6, **old)
    assert not command("detect", *KEYS, f"input={name}", "annotations=found.sigmf-meta").err
    for key in ("frame_start", "active"):
        np.testing.assert_array_equal(np.load("out.npz")[key], truth[key])
    with warnings.catch_warnings(action="ignore"):
        annotated = sigmf.fromfile("found.sigmf-meta")
        annotated.validate()
    np.testing.assert_array_equal(annotated.read_samples(), (values / 2**15).view(complex))


def test_evaluation_runs_through_the_waveform(command):
    keys = ["K=80", "M=2", "T=2", "frames=8", "receiver=oracle", "progress=false", "output_dir=o", *LAYOUT]
    command("evaluate", *keys, "+sweep.ofdm.adc_bits=[null,1]")
    ideal, coarse = (float(row["nmse_db"]) for row in rows_of("o/results.csv"))
    assert coarse > ideal + 3 and ideal < -15


def test_payloads_from_samples_and_from_a_grid(command):
    pytest.importorskip("sionna")
    from turbomp_nn import Packets

    packets, keys = Packets(10, 3), ["packets.payload_bytes=10", "packets.symbols=3"]
    truth = np.load(simulate_recording("c", OFDM, SCENARIO, 2, packets=packets, gap=0, carrier_offset=-31e3))
    printed = command(
        "detect", *KEYS, *keys, "chunk_frames=1", "truth_file=c.truth.npz", "annotations=a.sigmf-meta"
    )
    found, count = np.load("out.npz"), len(truth["payload"])
    for name in ("payload", "payload_frame", "payload_device"):
        np.testing.assert_array_equal(found[name], truth[name])
    assert f"{count} of {count} payloads right and 0 wrong" in printed.out
    last = json.loads(Path("a.sigmf-meta").read_text())["annotations"][-1]["turbomp:payloads"]
    assert bytes.fromhex(last[str(truth["payload_device"][-1])]) == truth["payload"][-1].tobytes()

    frames = simulate(SCENARIO, 2, packets=packets)
    np.savez("grid.npz", y=frames.slot, pilots=frames.pilots.dense())
    grid = ["input=grid.npz", "output=out.mat", "progress=false", "receiver=turbo_mp_em"]
    command("detect", *grid, *keys)
    found = scipy.io.loadmat("out.mat")
    np.testing.assert_array_equal(found["payload"], frames.data.payload)
    np.testing.assert_array_equal(found["payload_device"][:, 0], torch.nonzero(frames.active)[:, 1] + 1)
    assert "packets.symbols" in command.refusal("detect", *grid)
