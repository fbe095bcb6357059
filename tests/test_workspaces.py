"""Files with more in them than we need, or with our arrays in the shapes and types of other tools."""

import struct
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from test_files import FORMATS, PILOTS, Y, random_arrays, stacked, write

from turbomp_nn import TurboMPError
from turbomp_nn.files.arrays import ArrayFile
from turbomp_nn.files.channels import read_channels
from turbomp_nn.files.recording import read_recording

ROLES = ["Y", "n", "T", "t", "channel", "active", "noise_var", "channel_gain", "symbol_duration"]


def assert_read(path, y=Y, pilots=PILOTS, **options):
    recording = read_recording(path, **options)
    np.testing.assert_array_equal(recording.y, y)
    np.testing.assert_array_equal(recording.pilots, pilots)
    return recording


def matlab_object(name, compressed):
    """As MATLAB stores a string or a datetime: flags, three names, and a reference into a nameless array."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    nameless = element(5, struct.pack("<ii", 2, 1)), element(1, b"")
    names = (element(1, text) for text in (name.encode(), b"MCOS", b"string"))
    whole = array(17, *names, array(13, *nameless, element(6, bytes(8))))
    if compressed:
        packed = zlib.compress(whole)
        whole = struct.pack("<II", 15, len(packed)) + packed
    return whole + array(9, *nameless, element(2, b"ab"))


@pytest.mark.parametrize("kind", ["v5", "v7"])
def test_matlab_objects_of_any_name_are_passed_over(tmp_path, kind):
    path = write(tmp_path / "a", kind, y=stacked(Y), pilots=stacked(PILOTS), N=7)
    data = path.read_bytes()
    path.write_bytes(data[:128] + b"".join(matlab_object(name, kind == "v7") for name in ROLES) + data[128:])
    assert not assert_read(path).given
    assert "channel (object)" in ArrayFile(path).contents()


def test_objects_and_structs_in_v73_are_not_taken_for_numbers(tmp_path):
    path = write(tmp_path / "a", "v73", y=stacked(Y), pilots=stacked(PILOTS), N=7)
    with h5py.File(path, "r+") as file:
        file["noise_var"] = np.ones((1, 1), "u4")
        file["noise_var"].attrs.update(MATLAB_class=np.bytes_("duration"), MATLAB_object_decode=3)
        file["cfg/N"], file["cfg/y"], file["lost"] = [[3.0]], [[1.0]], h5py.SoftLink("/nowhere")
        file["channel"] = "TDL-C"
        time = h5py.h5t.UNIX_D32LE
        h5py.h5d.create(file.id, b"stamp", time, h5py.h5s.create_simple((1,)))
    assert not assert_read(path).given


@pytest.mark.filterwarnings("ignore:The .* is not used")
@pytest.mark.parametrize(
    "value",
    ["text", {"a": 1}, np.array([1, "a"], object), np.zeros((0, 0)), np.ones((4, 5)), np.arange(11), 1j],
    ids=["char", "struct", "cell", "empty", "matrix", "per device", "complex"],
)
def test_no_side_variable_stops_the_reading(tmp_path, value):
    ours = {"y": stacked(Y), "pilots": stacked(PILOTS), "N": 7}
    scipy.io.savemat(tmp_path / "a.mat", ours | dict.fromkeys(ROLES, value))
    recording = assert_read(tmp_path / "a.mat")
    assert not recording.given and recording.channel is None


def test_counters_and_durations_are_not_sizes(tmp_path):
    assert_read(write(tmp_path / "a", "v7", Y=stacked(Y), pilots=stacked(PILOTS), N=7, n=3, t=5, T=1e-3, y=2))


def test_a_numeric_variable_that_is_passed_over_is_named(tmp_path):
    path = write(tmp_path / "a", "npz", y=Y, pilots=PILOTS, channel_gain=np.ones(11), noise_var=0.5)
    with pytest.warns(UserWarning, match=r"channel_gain \[11\] is not used"):
        assert list(read_recording(path).given) == ["noise_var"]
    with warnings.catch_warnings(action="error"):
        assert not read_recording(path, names={"channel_gain": False, "noise_var": False}).given


@pytest.mark.parametrize("kind", FORMATS)
def test_only_what_is_read_counts_towards_the_limit(tmp_path, kind):
    path = write(tmp_path / "a", kind, y=Y, pilots=PILOTS, raw=np.zeros(9999), channel=np.zeros(9999))
    with pytest.warns(UserWarning, match="channel is not used.*max_input_gb"):
        assert_read(path, max_input_gb=1e-5)
    with pytest.raises(TurboMPError, match="max_input_gb"):
        read_recording(path, max_input_gb=(PILOTS.nbytes + Y.nbytes - 1) / 1e9)


def test_sparse_arrays(tmp_path):
    pilots = PILOTS * (PILOTS.real > 0)
    matrix = scipy.sparse.csc_matrix(stacked(pilots))
    active = np.eye(2, 11, dtype=bool)
    scipy.io.savemat(
        tmp_path / "a.mat", {"y": Y, "pilots": matrix, "active": scipy.sparse.csc_matrix(active)}
    )
    np.testing.assert_array_equal(assert_read(tmp_path / "a.mat", pilots=pilots).active, active)
    scipy.sparse.save_npz(tmp_path / "b.npz", matrix)
    path = write(tmp_path / "c", "v73", y=Y)
    assert_read(path, pilots=pilots, pilots_file=tmp_path / "b.npz")
    with h5py.File(path, "r+") as file:
        file["pilots/data"] = np.rec.fromarrays([matrix.data.real, matrix.data.imag], names="real,imag")
        file["pilots/ir"], file["pilots/jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
        file["pilots"].attrs["MATLAB_sparse"] = np.uint64(14)
    assert_read(path, pilots=pilots)


@given(st.sampled_from(FORMATS), st.lists(st.integers(0, 3), max_size=3), st.booleans())
def test_spare_axes_and_a_last_axis_of_two(tmp_path_factory, kind, places, paired):
    def spread(array):
        for place in places:
            array = np.expand_dims(array, place)
        return np.stack([array.real, array.imag], -1) if paired else array

    folder = tmp_path_factory.mktemp("spare")
    assert_read(write(folder / "a", kind, y=spread(Y), pilots=spread(PILOTS)))
    plain, spare = (
        read_channels(write(folder / "b", kind, H=array), axes="samples,M,N")
        for array in (PILOTS, spread(PILOTS))
    )
    torch.testing.assert_close(spare.training, plain.training)


def test_axes_that_can_mean_two_things_are_settled_by_name(tmp_path):
    y, pilots = random_arrays(3, 1, 2)
    path = write(tmp_path / "a", "npz", y=y[None], pilots=pilots)
    with pytest.raises(TurboMPError, match=r"more than one way.*Write 1 for a spare axis"):
        read_recording(path)
    assert_read(path, y, pilots, y_axes=[1, "frames", "M", "T", "N"])
    path = write(tmp_path / "b", "npz", y=np.stack([y.real, y.imag], 1), pilots=pilots)
    assert_read(path, y, pilots, y_axes="frames,IQ,M,T,N")


@pytest.mark.parametrize("kind", ["npz", "hdf5"])
@pytest.mark.parametrize("fields", ["r,i", "real,imag", "I,Q", "im,re"])
def test_records_of_two_integers(tmp_path, kind, fields):
    y = np.round(1000 * Y)
    parts = [y.real.astype("i2"), y.imag.astype("i2")][:: -1 if fields == "im,re" else 1]
    path = write(tmp_path / "a", kind, y=np.rec.fromarrays(parts, names=fields), pilots=PILOTS)
    assert assert_read(path, y).y.dtype == np.complex64


WRITER = """
import sys, h5py, numpy
files = [h5py.File(path, "r+", libver="latest") for path in sys.argv[1:3]]
files[1].swmr_mode = True
files.append(h5py.File(sys.argv[3], "w"))
files[2]["y"] = numpy.ones(9999)
print(flush=True)
sys.stdin.read()
"""


def test_files_that_another_program_has_open(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    paths = [tmp_path / name for name in ("flushed", "swmr", "unflushed")]
    for path, version in zip(paths, ("earliest", "latest"), strict=False):
        with h5py.File(path, "w", libver=version) as file:
            file["y"], file["pilots"] = Y, PILOTS
    program = [sys.executable, "-c", WRITER, *paths]
    with subprocess.Popen(program, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert_read(paths[0]), assert_read(paths[1])
        with pytest.raises(TurboMPError, match="not finished writing"):
            read_recording(paths[2])


def test_sound_files_that_cannot_be_read_are_not_called_damaged(tmp_path, monkeypatch):
    torch.save({"y": torch.ones(2)}, tmp_path / "a.pt")
    with pytest.raises(TurboMPError, match="PyTorch file"):
        read_recording(tmp_path / "a.pt")
    with h5py.File(tmp_path / "b.h5", "w", userblock_size=2048) as file:
        file.create_dataset("y", Y.shape, Y.dtype, compression=32001, allow_unknown_filter=True)
        file["pilots"] = PILOTS
    with pytest.raises(TurboMPError, match="filter 32001"):
        read_recording(tmp_path / "b.h5")
    for error, cause in ((MemoryError(), "not enough memory"), (OSError(5, "any"), "Cannot read")):

        def fail(*arguments, error=error):
            raise error

        with monkeypatch.context() as patch, pytest.raises(TurboMPError, match=cause):
            patch.setattr(Path, "open", fail)
            read_recording(tmp_path / "b.h5")
