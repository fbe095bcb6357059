"""Users' files, written here as their own tools would write them."""

import io
import shutil
import subprocess
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from turbomp_nn import Scenario, TurboMPError, load, simulate
from turbomp_nn.cli.app import given_pilots
from turbomp_nn.files.channels import read_channels
from turbomp_nn.files.recording import read_recording

FORMATS = ["npz", "v5", "v7", "v73", "hdf5"]


def as_matlab(value):
    """At least two axes, no trailing ones of size one, and whole numbers as doubles."""
    array = np.asarray(value)
    array = array.astype(float) if array.dtype.kind in "ib" else array
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array.reshape(array.shape + (1,) * (2 - array.ndim))


def write(path, kind, **variables):
    if kind == "npz":
        with open(path, "wb") as stream:
            np.savez(stream, **variables)
    elif kind in ("v5", "v7"):
        scipy.io.savemat(
            path, {k: as_matlab(v) for k, v in variables.items()}, False, do_compression=kind == "v7"
        )
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            for name, value in variables.items():
                file[f"capture/{name}"] = value
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                array = as_matlab(value).T
                file[name] = (
                    np.rec.fromarrays([array.real, array.imag], names="real,imag")
                    if array.dtype.kind == "c"
                    else array
                )
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
        with open(path, "r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def stacked(array):
    """Row n·T + t, then the leading axes in reverse."""
    T, N = array.shape[-2:]
    return np.stack([array[..., t, n].T for n in range(N) for t in range(T)])


def random_arrays(frames, M, T, dtype=complex):
    rng = np.random.default_rng(0)
    return [
        (rng.normal(size=s) + 1j * rng.normal(size=s)).astype(dtype) for s in [(frames, M, T, 7), (11, T, 7)]
    ]


sizes = st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 3))


@settings(max_examples=60)
@given(
    sizes,
    st.sampled_from(FORMATS),
    st.sampled_from(["c8", "c16"]),
    st.sampled_from([str.lower, str.upper, str.title]),
    st.booleans(),
)
def test_both_layouts_in_any_format_case_and_precision(tmp_path_factory, size, kind, dtype, case, stack):
    y, pilots = random_arrays(*size, dtype)
    variables = (
        {"y": stacked(y), "pilots": stacked(pilots), "N": 7}
        if stack
        else {"y": y[0] if len(y) == 1 else y, "pilots": pilots}
    )
    path = tmp_path_factory.mktemp("Messung ü") / "données 1.dat"
    recording = read_recording(
        write(path, kind, **{case(k): v for k, v in (variables | {"noise_var": 0.25}).items()})
    )
    np.testing.assert_array_equal(recording.y, y, strict=True)
    np.testing.assert_array_equal(recording.pilots, pilots, strict=True)
    assert recording.given["noise_var"].tolist() == [0.25]


@given(sizes, st.sampled_from(FORMATS), st.permutations(range(4)), st.permutations(range(3)))
def test_any_axis_order_with_pilots_in_a_second_file(tmp_path_factory, size, kind, y_order, pilot_order):
    (y, pilots), folder = random_arrays(*size), tmp_path_factory.mktemp("axes")
    recording = read_recording(
        write(folder / "a", kind, rx=y.transpose(y_order), other=1.0),
        pilots_file=write(folder / "b", kind, anything=pilots.transpose(pilot_order)),
        names={"y": "RX"},
        y_axes=[["frames", "M", "T", "N"][axis] for axis in y_order],
        pilots_axes=",".join("ktn"[axis] for axis in pilot_order),
    )
    np.testing.assert_array_equal(recording.y, y)
    np.testing.assert_array_equal(recording.pilots, pilots)


def test_rows_stacked_symbol_by_symbol(tmp_path):
    y, pilots = random_arrays(2, 3, 2)
    path = write(tmp_path / "a", "v7", Y=y.reshape(2, 3, 14), pilots=pilots.reshape(11, 14))
    recording = read_recording(path, y_axes="frames,M,TN_by_symbol", pilots_axes="K,TN_by_symbol", T=2)
    np.testing.assert_array_equal(recording.y, y)
    np.testing.assert_array_equal(recording.pilots, pilots)


@given(sizes, st.sampled_from(FORMATS), st.sampled_from([{}, {"N": 1}, {"N": 11}]), st.booleans())
def test_one_carrier_needs_no_axis_of_length_one(tmp_path_factory, size, kind, variables, single):
    """In papers on flat fading, N is often the number of devices."""
    y, pilots = (
        array[..., :1] for array in random_arrays(1 if single else size[0], size[1] + 1, size[2] + 4)
    )
    flat = y[0, ..., 0] if single else y[..., 0]
    path = write(tmp_path_factory.mktemp("flat") / "a", kind, y=flat, pilots=pilots[..., 0], **variables)
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.y, y, strict=True)
    np.testing.assert_array_equal(recording.pilots, pilots, strict=True)


def test_flat_matrices_with_the_symbols_first_are_never_guessed(tmp_path):
    y, pilots = (array[..., 0] for array in random_arrays(11, 2, 5))
    path = write(tmp_path / "a", "v7", y=y[0].T, pilots=pilots.T)
    with pytest.raises(TurboMPError, match="N=1 for one carrier"):
        read_recording(path)
    for keys in ({"N": 1}, {"y_axes": "L,M", "pilots_axes": "L,K"}):
        np.testing.assert_array_equal(read_recording(path, **keys).pilots[..., 0], pilots)
    with pytest.raises(TurboMPError, match=r"pilots_axes=\[K,L\]"):  # as many frames as devices
        read_recording(write(path, "v7", y=y, pilots=pilots), N=1)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_file_of_pilots_alone_must_have_the_sizes_that_are_set(tmp_path, kind):
    def read(array, **sizes):
        path = write(tmp_path / "a", kind, A=array, seed=1)
        return given_pilots({"pilots_file": path, **sizes}, sizes).dense()

    np.testing.assert_allclose(read(PILOTS, N=7), PILOTS, rtol=1e-6)
    np.testing.assert_allclose(read(PILOTS[..., 0]), PILOTS[..., :1], rtol=1e-6)
    with pytest.raises(TurboMPError, match="with N=7"):
        read(stacked(PILOTS), N=7)
    with pytest.raises(TurboMPError, match=r"may be \[L, K\]"):
        read(PILOTS[..., 0].T)


Y, PILOTS = random_arrays(2, 3, 2)


@pytest.mark.parametrize(
    ("variables", "option"),
    [
        ({"Y": stacked(Y), "pilots": stacked(PILOTS)}, "Set N="),
        ({"Y": stacked(Y), "pilots": stacked(PILOTS), "N": 7.5}, "whole number"),
        ({"Y": stacked(Y), "pilots": stacked(PILOTS), "N": 5}, "pilots_axes"),
        ({"y": Y, "Y": Y, "pilots": PILOTS}, "names.y="),
        ({"rx": Y, "pilots": PILOTS}, "names.y="),
        ({"y": Y}, "pilots_file="),
        ({"y": Y.T, "pilots": PILOTS}, "y_axes="),
        ({"y": np.ones((14, 2, 7)), "pilots": PILOTS}, "more than one way"),
    ],
)
def test_ambiguity_lists_the_variables_and_the_option(tmp_path, variables, option):
    with pytest.raises(TurboMPError, match=option) as refusal:
        read_recording(write(tmp_path / "a.npz", "npz", **variables))
    assert all(f"{name} {list(np.shape(value))}" in str(refusal.value) for name, value in variables.items())


@given(st.sampled_from(FORMATS), st.floats(0, 0.99))
def test_truncated_files_are_refused(tmp_path_factory, kind, share):
    path = write(tmp_path_factory.mktemp("cut") / "a", kind, y=Y, pilots=PILOTS, noise_var=1.0)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(TurboMPError, match=r"truncated|empty|cut short"):
        read_recording(path)


def test_a_huge_declared_size_is_refused_before_loading(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", (10**6, 10**6), complex, chunks=True)
    for path, limit in (
        (tmp_path / "a.npz", 4),
        (tmp_path / "a.h5", 4),
        (write(tmp_path / "b", "v7", y=Y), 1e-6),
    ):
        with pytest.raises(TurboMPError, match="max_input_gb"):
            read_recording(path, max_input_gb=limit)


@pytest.mark.parametrize("kind", FORMATS)
def test_channel_files_use_the_same_reader(tmp_path, kind):
    samples = Y[0].transpose(0, 1, 2) / np.sqrt(np.mean(abs(Y[0]) ** 2))
    channel = read_channels(write(tmp_path / "a", kind, H=samples.T, fs=1.0), axes=["N", "M", "samples"])
    parts = [channel.training, channel.validation, channel.test]
    np.testing.assert_allclose(np.concatenate(parts), samples, atol=1e-6)
    with pytest.raises(TurboMPError, match=r"channel\.variable"):
        read_channels(write(tmp_path / "b", kind, G=samples, H=samples))


@pytest.mark.parametrize("order", ["N,M,samples", "samples,N,M", "M,N,samples"])
def test_a_transposed_channel_file_gets_its_axis_order_as_advice(command, order):
    sizes = {"samples": 40, "M": 2, "N": 24}
    np.save("h.npy", np.random.default_rng(0).normal(size=[sizes[axis] for axis in order.split(",")]) + 0j)
    keys = ["K=30", "M=2", "T=2", "N=24", "frames=1", "receiver=oracle", "channel=file", "channel.path=h.npy"]
    assert f"Set channel.axes=[{order}]" in command.refusal("evaluate", *keys)
    assert "Unknown receiver" in command.refusal(
        "evaluate", *keys, f"channel.axes=[{order}]", "baseline=next"
    )


@pytest.fixture(scope="module")
def capture():
    frames = simulate(Scenario(K=150, M=4, T=2), 5, seed=8)
    return {"y": frames.y.numpy(), "pilots": frames.pilots.dense().numpy(), "channel": frames.channel.numpy()}


def test_detect_reports_scores_and_writes_what_python_gives(command, tmp_path, capture):
    write(
        tmp_path / "Mes données, (1).mat",
        "v73",
        Y=stacked(capture["y"]),
        Pilots=stacked(capture["pilots"]),
        N=72,
        channel=capture["channel"],
    )
    expected = load("turbo_mp_adaptive")(capture["y"], capture["pilots"])
    printed = command(
        "detect", "input=Mes données, (1).mat", "output=été/out.npz", "chunk_frames=2", "figure=a.png"
    ).out
    assert "K=150, M=4, T=2, N=72. Pilots: DFT rows." in printed and "0 misses, 0 false alarms" in printed
    assert float(printed.split("SNR: ")[1].split()[0]) == pytest.approx(10, abs=1.5)
    first = np.flatnonzero(capture["channel"][0].any((1, 2)))
    assert f"Counted from 0:\n  frame 0: {first[0]} " in printed and (tmp_path / "a.png").exists()
    result = np.load(tmp_path / "été/out.npz")
    np.testing.assert_array_equal(result["active"], expected.active)
    np.testing.assert_allclose(result["channel"], expected.channel, atol=1e-3)

    printed = command(
        "detect", "input=Mes données, (1).mat", "output=out.mat", "max_dense_mb=0.1", "chunk_frames=2"
    ).out
    assert f"Counted from 1:\n  frame 1: {first[0] + 1} " in printed
    sparse = scipy.io.loadmat(tmp_path / "out.mat")
    frame, device = (sparse[name].ravel().astype(int) - 1 for name in ("detected_frame", "detected_device"))
    assert "channel" not in sparse and len(frame) == result["active"].sum()
    np.testing.assert_array_equal(sparse["detected_channel"], result["channel"][frame, device])


def test_detect_warns_once_about_conjugated_data(command, tmp_path, capture):
    np.savez(tmp_path / "a.npz", y=capture["y"].conj(), pilots=capture["pilots"])
    printed = command("detect", "input=a.npz", "output=b.npz", "chunk_frames=2").err
    assert (
        printed.count("warning: The answer is doubtful") == 1
        and "conjugated" in printed
        and "of 5 frames" in printed
    )


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path, y, pilots: path.write_bytes(b""), "is empty"),
        (lambda path, y, pilots: path.write_text("# Created by Octave"), "-v7"),
        (lambda path, y, pilots: write(path, "npz", y=np.array([{}, 1]), pilots=pilots), "numeric"),
        (lambda path, y, pilots: write(path, "v7", y="text", pilots=pilots), "numeric"),
        (lambda path, y, pilots: write(path, "npz", y=y[:0], pilots=pilots), "with data in it"),
        (lambda path, y, pilots: write(path, "npz", y=y[..., :70], pilots=pilots), "does not fit"),
        (lambda path, y, pilots: write(path, "npz", y=y * np.nan, pilots=pilots), "NaN"),
        (lambda path, y, pilots: write(path, "npz", y=y, pilots=pilots, noise_var=[1, 2]), "noise_var"),
        (
            lambda path, y, pilots: write(path, "npz", y=y, pilots=pilots, subcarrier_spacing=3e4),
            "turbomp-train",
        ),
    ],
)
def test_bad_files_leave_an_existing_output_alone(command, tmp_path, capture, spoil, cause):
    spoil(tmp_path / "in.npz", capture["y"], capture["pilots"])
    (tmp_path / "out.npz").write_text("earlier")
    assert cause in command.refusal("detect", "input=in.npz", "output=out.npz", "receiver=turbo_mp_mixture")
    assert (tmp_path / "out.npz").read_text() == "earlier"


def test_output_is_never_the_input(command, tmp_path, capture):
    before = write(tmp_path / "in.npz", "npz", **capture).read_bytes()
    (tmp_path / "link.npz").symlink_to("in.npz")
    assert "never overwritten" in command.refusal("detect", "input=in.npz", "output=link.npz")
    assert ".npz or .mat" in command.refusal("detect", "input=in.npz", "output=out.csv")
    assert (tmp_path / "in.npz").read_bytes() == before


@pytest.mark.skipif(shutil.which("octave-cli") is None, reason="needs Octave")
@pytest.mark.parametrize("flag", ["-v6", "-v7", "-hdf5"])
def test_round_trip_through_octave(command, tmp_path, capture, flag):
    def octave(code):
        return subprocess.run(
            ["octave-cli", "--eval", code], cwd=tmp_path, capture_output=True, text=True
        ).stdout

    # Octave cannot save single-precision complex arrays as HDF5.
    write(tmp_path / "ours.mat", "v5", **{name: value.astype(complex) for name, value in capture.items()})
    octave(
        f"load ours.mat; Y = reshape(permute(y, [3 4 2 1]), 144, 4, 5); N = 72; save {flag} in.mat Y pilots N"
    )
    command("detect", "input=in.mat", "output=out.mat")
    shapes = octave(
        "load out.mat; disp([size(channel) size(active) size(activity_prob) islogical(active) nnz(active)])"
    )
    assert shapes.split() == f"5 150 4 72 5 150 5 150 1 {capture['channel'].any((2, 3)).sum()}".split()
