import errno
import os
import pickle

import numpy as np
import pytest
import torch
from conftest import RELEASED, ROOT, TRAINABLE, python

from turbomp_nn import TurboMPError, load, save
from turbomp_nn.catalog import loading as catalog
from turbomp_nn.receivers import TurboMPNN


@pytest.mark.parametrize("name", TRAINABLE)
def test_round_trip(name, tmp_path, small_frames):
    receiver = load(name, max_layers=5, threshold=0.3)
    save(receiver, tmp_path / "Übung 1" / "a.ckpt")
    again = load(str(tmp_path / "Übung 1" / "a.ckpt"))
    assert again.threshold == 0.3
    assert torch.equal(again.on_frames(small_frames).channel, receiver.on_frames(small_frames).channel)


@pytest.mark.parametrize("path", sorted((ROOT / "checkpoints").glob("*.ckpt")), ids=lambda path: path.name)
def test_shipped_checkpoints_are_small_and_describe_themselves(path):
    entry = torch.load(path, weights_only=True)["turbomp_nn"]
    assert path.stem.startswith(entry["kind"]) and entry["training"]["frames"] > 0
    assert (entry["training"]["N"], entry["training"]["subcarrier_spacing"]) == (72, 15000)
    load(path).check_grid(1 if entry["kind"] == "turbo_mp_flat" else 72, 15000)
    assert path.stat().st_size < 2e6


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def edited(**changes):
    def write(path):
        torch.save({"turbomp_nn": catalog.describe(load("turbo_mp_nn")) | changes}, path)

    return write


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "no checkpoint file"),
        (lambda path: path.mkdir(), "best.ckpt"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (
            lambda path: path.write_bytes((ROOT / "checkpoints/turbo_mp_nn.ckpt").read_bytes()[:999]),
            "truncated",
        ),
        (lambda path: path.write_bytes(pickle.dumps(Trap(path.with_name("ran")))), "not a turbomp_nn"),
        (lambda path: torch.save({"state_dict": {}}, path), "PyTorch file but not"),
        (edited(format_version=99), "Upgrade"),
        (edited(kind="other"), "damaged"),
        (edited(weights={}), "do not fit"),
    ],
)
def test_bad_checkpoints_are_named(write, cause, tmp_path):
    write(tmp_path / "x.ckpt")
    with pytest.raises(TurboMPError, match=cause):
        load(tmp_path / "x.ckpt")
    assert not (tmp_path / "ran").exists()


def test_full_disk_leaves_the_previous_checkpoint(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    save(load("turbo_mp_nn"), tmp_path / "last.ckpt")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(TurboMPError, match="No space left"):
        save(load("turbo_mp_mixture"), tmp_path / "last.ckpt")
    assert load(tmp_path / "last.ckpt").kind == "turbo_mp_nn"
    assert os.listdir(tmp_path) == ["last.ckpt"]


def test_a_write_that_the_system_cuts_short_leaves_the_previous_checkpoint(tmp_path):
    save(load("turbo_mp_nn"), tmp_path / "last.ckpt")
    code = "import resource, turbomp_nn as t; resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999));"
    result = python("-c", code + "t.save(t.load('turbo_mp_mixture'), 'last.ckpt')", cwd=tmp_path)
    assert "Cannot write last.ckpt" in result.stderr
    assert load(tmp_path / "last.ckpt").kind == "turbo_mp_nn"


def test_numpy_scalars_and_a_home_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    receiver = TurboMPNN(np.int64(2), np.int32(48), np.float32(30e3), damping=np.float64(0.5))
    save(receiver, "~/x.ckpt", training={"snr_db": np.arange(2), "from": tmp_path})
    assert (tmp_path / "x.ckpt").is_file()
    assert load("~/x.ckpt").options.items() >= {"Q": 2, "subcarrier_spacing": 30e3, "damping": 0.5}.items()


@pytest.mark.parametrize("name", TRAINABLE)
def test_version_1_is_claimed_only_for_what_release_0_1_wrote(name):
    path = RELEASED / name / "checkpoints/best.ckpt"
    released, now = torch.load(path, weights_only=True)["turbomp_nn"], catalog.describe(load(path))
    assert now["format_version"] == (1 if now["options"] == released["options"] else 2)
    assert now["format_version"] == 1 or name != "turbo_mp_nn"
    torch.testing.assert_close(now["weights"], released["weights"])
    assert catalog.describe(load(path).untie(2))["format_version"] == 2


def test_names_in_any_letter_case():
    assert type(load("Turbo_MP_NN")) is type(load("turbo_mp_nn"))
    assert type(load("ORACLE")) is type(load("oracle"))


def test_a_parameter_that_the_constructor_fixes_stays_fixed_after_loading(tmp_path):
    from turbomp_nn.training.freezing import freeze

    def make():
        layer = torch.nn.Linear(1, 1)
        layer.bias.requires_grad_(False)
        return layer

    catalog.save(make(), tmp_path / "x.ckpt")
    freeze(loaded := load(tmp_path / "x.ckpt", factory=make), None)
    assert loaded.weight.requires_grad and not loaded.bias.requires_grad
