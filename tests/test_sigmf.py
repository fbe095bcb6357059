"""The readers of IQ samples: SigMF against its library and its specification, WAV, raw, text and arrays."""

import gzip
import json
import tarfile
import wave
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from turbomp_nn import TurboMPError
from turbomp_nn.radio.recordings.samples import open_samples

VALUES = np.random.default_rng(0).integers(-100, 100, (50, 3, 2))
SAMPLES = (VALUES[..., 0] + 1j * VALUES[..., 1]).T
pytestmark = pytest.mark.filterwarnings("error:::turbomp_nn")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def sigmf():
    return pytest.importorskip("sigmf")


def pair(name, data, datatype="cf32_le", captures=({},), annotations=(), **fields):
    Path(f"{name}.sigmf-data").write_bytes(data if isinstance(data, bytes) else data.tobytes())
    fields = {"datatype": datatype, "version": "1.2.0", "num_channels": 3, "sample_rate": 1e3} | fields

    def core(entry):
        return {f"core:{key}": value for key, value in entry.items() if value is not None}

    metadata = {"global": core(fields), "captures": [core({"sample_start": 0} | c) for c in captures]}
    Path(f"{name}.sigmf-meta").write_text(
        json.dumps(metadata | {"annotations": list(map(core, annotations))})
    )
    return f"{name}.sigmf-meta"


def whole(*arguments, **options):
    stream = open_samples(*arguments, **options)
    return stream.read(0, stream.length).numpy()


@pytest.mark.parametrize(
    "datatype",
    ["cf32_le", "cf32_be", "cf64_le", "cf64_be", "ci32_le", "ci16_le", "ci16_be", "cu16_le", "ci8", "cu8"],
)
def test_each_data_type_reads_as_in_the_library(sigmf, datatype):
    component = sigmf.sigmffile.dtype_info(datatype)["component_dtype"]
    path = pair("a", (VALUES + 100 * (component.kind == "u")).astype(component), datatype)
    np.testing.assert_array_equal(whole(path), sigmf.fromfile(path).read_samples().T)
    np.testing.assert_array_equal(whole("a"), whole("a.sigmf-data"))


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.zip"])
def test_archives(sigmf, suffix):
    sigmf.fromfile(pair("a", VALUES.astype("f4"))).tofile(f"b{suffix}")
    np.testing.assert_array_equal(whole(f"b{suffix}"), SAMPLES)
    np.testing.assert_array_equal(whole("b"), SAMPLES)
    Path(f"cut{suffix}").write_bytes(Path(f"b{suffix}").read_bytes()[:300])
    with pytest.raises(TurboMPError, match="truncated"):
        open_samples(f"cut{suffix}")


def test_one_file_per_antenna(sigmf):
    names = [pair(f"rx{n}", VALUES[:, m].astype("f4"), num_channels=1) for m, n in enumerate([1, 2, 10])]
    sigmf.SigMFCollection(names).tofile("all")
    with tarfile.open("packed.sigmf", "w") as archive:
        for path in sorted(Path().glob("rx*")):
            archive.add(path, f"folder/{path}")
    Path("zipped.sigmf").write_bytes(gzip.compress(Path("packed.sigmf").read_bytes()))
    for source in (names, "rx*", "all.sigmf-collection", "packed.sigmf", "zipped.sigmf"):
        np.testing.assert_array_equal(whole(source), SAMPLES)
    pair("rx2", VALUES[:40, 1].astype("f4"), num_channels=1)
    with pytest.warns(UserWarning, match=r"rx2\.sigmf-meta is shorter"):
        np.testing.assert_array_equal(whole(names), SAMPLES[:, :40])
    pair("rx2", VALUES[:, 1].astype("f4"), num_channels=1, sample_rate=2e3)
    with pytest.raises(TurboMPError, match="different sample rates"):
        open_samples(names)


def test_raw_text_and_array_files():
    VALUES.astype("<f4").tofile("a.cf32")
    VALUES.astype("<i2").tofile("a.dat")
    np.savetxt("a.csv", VALUES.reshape(50, 6), delimiter=";", header="I;Q", encoding="utf-16")
    Path("a.infile").write_text("".join(f"{value}," for value in VALUES.ravel()))
    np.save("a.npy", SAMPLES)
    np.save("columns.npy", SAMPLES.T.astype(">c8"))
    np.save("parts.npy", VALUES)
    scipy.io.savemat("a.mat", {"rx": SAMPLES, "sample_rate": 5e6})
    for path in ("a.cf32", "a.csv"):
        np.testing.assert_array_equal(whole(path, channels=3), SAMPLES)
    np.testing.assert_array_equal(whole("a.dat", "sc16", 3), SAMPLES / 2**15)
    np.testing.assert_array_equal(whole("a.infile", "text", 3), SAMPLES)
    for path in ("a.npy", "columns.npy", "parts.npy", "a.mat"):
        np.testing.assert_array_equal(whole(path), SAMPLES)
    assert open_samples("a.mat").sample_rate == 5e6
    np.testing.assert_array_equal(open_samples("a.npy").read(-2, 55), np.pad(SAMPLES, [(0, 0), (2, 3)]))
    Path("comma.csv").write_text("1,5;2,5\n")
    Path("timed.csv").write_text("0,1,2\n1,3,4\n")
    for path, words in (("a.dat", "sample_format=ci16"), ("comma.csv", "Line 1"), ("timed.csv", "a column")):
        with pytest.raises(TurboMPError, match=words):
            open_samples(path)


def test_captures_with_headers_and_gaps():
    data = VALUES.astype("f4")
    captures = [
        {"header_bytes": 3, "global_index": 0},
        {"sample_start": 10, "header_bytes": 5, "global_index": 10},
        {"sample_start": 20, "global_index": 27, "datetime": "2026-01-01T00:00:00.020Z"},
        {"sample_start": 30, "global_index": 37, "datetime": "2026-01-01T00:00:00.030Z"},
        {"sample_start": 40, "global_index": 47, "frequency": 1e9},
        {"sample_start": 45, "global_index": 52, "frequency": 2e9},
    ]
    content = b"abc" + data[:10].tobytes() + b"hello" + data[10:].tobytes() + b"end"
    with pytest.warns(
        UserWarning, match="gap.*sample 20 7 samples are missing.*sample 45 the centre frequency changes"
    ):
        stream = open_samples(pair("a", content, captures=captures, trailing_bytes=3))
    np.testing.assert_array_equal(stream.read(0, 50), SAMPLES)
    assert stream.segments == [(0, 20, 0), (20, 45, -7), (45, 50, -7)]


def stamps(*times):
    return [
        {"sample_start": 20 * i, "datetime": time and f"2016-12-31T{time}"} for i, time in enumerate(times)
    ]


@pytest.mark.parametrize(
    ("captures", "segments", "words"),
    [
        ([{}, {"sample_start": 20.0, "global_index": 30.0}], [(0, 20, 0), (20, 50, -10)], "10 samples"),
        ([{"global_index": 9}, {"sample_start": 20}], [(0, 20, 0), (20, 50, 20)], "falls back by 9"),
        (stamps("10:00:00Z", None, "10:00:00.540000001Z"), [(0, 40, 0), (40, 50, 40)], "jumps by 0.5 s"),
        (stamps("10:00:00Z", "noon"), [(0, 50, 0)], "not an ISO 8601 time"),
        (
            [{"frequency": 1e9}, {"sample_start": 20}, {"sample_start": 40, "frequency": 2e9}],
            [(0, 40, 0), (40, 50, 40)],
            "frequency changes",
        ),
    ],
)
def test_gaps_are_found_although_fields_are_omitted(captures, segments, words):
    with pytest.warns(UserWarning, match=words):
        assert open_samples(pair("a", VALUES.astype("f4"), captures=captures)).segments == segments


@pytest.mark.parametrize(
    "form",
    [
        {"captures": []},
        {"captures": [{"sample_start": None, "length": 50, "datetime": ""}], "version": "0.0.2"},
        {"captures": [{"header_bytes": 0.0}], "num_channels": 3.0, "trailing_bytes": 0.0, "offset": 0.0},
        {"captures": stamps("23:59:59.990Z", "23:59:60.01z", "23:59:60.030000000")},
        {"captures": [{}, {"sample_start": 20, "global_index": 20}]},
        {"annotations": [{"sample_count": 50.0}], "dataset": "a.sigmf-data", "metadata_only": True},
        {"offset": 1000, "annotations": [{"sample_start": 1040, "sample_count": 10}]},
    ],
)
def test_the_allowed_forms_read_alike_and_without_a_warning(form):
    stream = open_samples(pair("a", VALUES.astype("f4"), **form))
    assert stream.segments == [(0, 50, 0)]
    np.testing.assert_array_equal(stream.read(0, 50), SAMPLES)


def test_lists_may_be_missing_or_hold_one_object_as_matlab_writes_it():
    path = Path(pair("a", VALUES.astype("f4")))
    fields = json.loads(path.read_text())["global"] | {"core:offset": None}
    for rest in ({}, {"captures": {"core:sample_start": 0}, "annotations": None}):
        path.write_text(json.dumps({"global": fields} | rest))
        np.testing.assert_array_equal(whole(path), SAMPLES)


def test_unrelated_recordings_are_not_antennas():
    def two(**capture):
        first = {"frequency": 2.4e9, "datetime": "2026-01-05T12:00:00.000Z"}
        return [
            pair(name, VALUES.astype("f4"), captures=[first | own])
            for name, own in (("a", {}), ("b", capture))
        ]

    assert open_samples(two(frequency=2.4e9 + 3, datetime="2026-01-05T13:00:00+01:00")).M == 6
    with pytest.warns(UserWarning, match="differ by 0.25 s"):
        open_samples(two(datetime="2026-01-05T12:00:00.250Z"))
    with pytest.raises(TurboMPError, match="different centre frequencies"):
        open_samples(two(frequency=3.5e9))
    with pytest.raises(TurboMPError, match="different start times"):
        open_samples(two(datetime="2026-01-06T12:00:00Z"))


def test_damaged_recordings_are_named_and_no_whole_file_is_called_truncated():
    data = VALUES.astype("f4")
    with pytest.warns(UserWarning, match="ends 19 bytes into a sample"):
        assert open_samples(pair("a", data.tobytes()[:-5])).length == 49
    with pytest.warns(UserWarning, match="holds 50 samples, but its metadata describe 80"):
        open_samples(pair("a", data, annotations=[{"sample_start": 60, "sample_count": 20}]))
    for form, words in (
        ({"datatype": "rf32_le"}, "complex samples are needed"),
        ({"datatype": None}, "'core:datatype' is missing"),
        ({"num_channels": 2.5}, "whole number"),
        ({"captures": [{}, {"sample_start": None}]}, "lacks core:sample_start"),
        ({"dataset": "gone.bin"}, r"no file gone\.bin"),
    ):
        with pytest.raises(TurboMPError, match=words) as refusal:
            open_samples(pair("a", data, **form))
        assert "truncated" not in str(refusal.value)
    with pytest.raises(TurboMPError, match="holds no samples"):
        open_samples(pair("a", b""))
    Path("a.sigmf-data").unlink()
    with pytest.raises(TurboMPError, match=r"no file a\.sigmf-data"):
        open_samples("a.sigmf-meta")
    Path("a.sigmf-meta").write_text('{"global": ')
    with pytest.raises(TurboMPError, match="not valid SigMF"):
        open_samples("a.sigmf-meta")


@pytest.mark.parametrize(
    ("names", "component", "zero", "scale"),
    [
        ("cs16 CS16 sc16 ci16_le cs16le int16", "<i2", 0, 2**15),
        ("cs8 sc8 int8", "i1", 0, 2**7),
        ("cu8 uint8", "u1", 128, 2**7),
        ("fc32 CF32 complex64", "<f4", 0, 1),
    ],
)
def test_the_usual_names_of_a_type(names, component, zero, scale):
    for name in names.split():
        (VALUES + zero).astype(component).tofile(f"a.{name}")
        np.testing.assert_array_equal(whole(f"a.{name}", channels=3), SAMPLES / scale)
        np.testing.assert_array_equal(whole(f"a.{name}", name, 3), SAMPLES / scale)


def write_wav(name, width, channels=6):
    with wave.open(name, "wb") as file:
        file.setparams((channels, width, 48_000, 0, "NONE", ""))
        file.writeframes(
            (VALUES + 128 * (width == 1)).astype("<i4")[..., None].view("u1")[..., :width].tobytes()
        )
    return Path(name)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_files_give_their_samples_and_their_rate(width):
    path = write_wav("a.wav", width)
    np.testing.assert_array_equal(whole(path), SAMPLES / 2 ** (8 * width - 1))
    assert open_samples(path).sample_rate == 48_000


def test_wav_files_with_further_chunks_other_names_or_faults():
    content, chunk = write_wav("a.wav", 2).read_bytes(), b"auxi\4\0\0\0time"
    body = content[8:36] + chunk + content[36:] + chunk
    Path("a.dat").write_bytes(b"RIFF" + len(body).to_bytes(4, "little") + body)
    for stated in (None, "cs16"):
        np.testing.assert_array_equal(whole("a.dat", stated), SAMPLES / 2**15)
    Path("cut.wav").write_bytes(content[:-120])
    with pytest.warns(UserWarning, match="EOF"):
        np.testing.assert_array_equal(whole("cut.wav"), SAMPLES[:, :40] / 2**15)
    Path("text.wav").write_text("no header")
    for arguments in (["a.wav", "cf32"], ["a.wav", None, 1], [write_wav("mono.wav", 2, 1)], ["text.wav"]):
        with pytest.raises(TurboMPError, match="WAV file"):
            open_samples(*arguments)
