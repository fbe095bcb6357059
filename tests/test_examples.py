"""Each example trains, saves, reloads and evaluates a receiver, and beats its own untrained start."""

import ast
import re
import runpy
import sys

import pytest
from conftest import ROOT

from turbomp_nn.training.module import UnfoldedTraining

# The least gain in dB.
GAINS = {"neural_denoiser": 6, "untied_layers": 0.1, "learned_pilots": 0.2, "lamp": 2}


@pytest.mark.parametrize("name", GAINS)
def test_example(name, tmp_path, monkeypatch, capsys):
    path = ROOT / "examples" / f"{name}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "K=100", "M=2", "T=1", "layers=4", "frames=160"])
    monkeypatch.setattr(UnfoldedTraining, "draw", lambda *_: None)  # pictures would take most of the time
    runpy.run_path(str(path), run_name="__main__")
    level = {who: float(db) for who, db in re.findall(r"(.*): (\S+) dB", capsys.readouterr().out)}
    assert level["trained"] < min(level["untrained"] - GAINS[name], -8)
    assert level["trained"] < level.get("trained, on the first pilots", 0) - 0.1
    assert level.get("trained, K=100000", -9) < -8
    assert (tmp_path / f"{name}.ckpt").is_file()


@pytest.mark.slow
def test_the_receiver_for_the_moving_uplink_learns_and_exports(tmp_path, monkeypatch, capsys):
    pytest.importorskip("onnxscript")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example", "K=100", "M=2", "T=4", "layers=2", "frames=40"])
    runpy.run_path(str(ROOT / "examples" / "moving_uplink.py"), run_name="__main__")
    level = {who: float(db) for who, db in re.findall(r"(.*): (\S+) dB", capsys.readouterr().out)}
    assert level["trained"] < min(level["untrained"] - 3, -8)
    assert (tmp_path / "moving_uplink.onnx").is_file()


@pytest.mark.parametrize("name", [*GAINS, "moving_uplink"])
def test_an_example_is_short_and_uses_nothing_private(name):
    source = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8")
    assert len(source.splitlines()) <= (100 if name == "moving_uplink" else 59)
    for node in ast.walk(ast.parse(source)):
        word = getattr(node, "attr", "") or getattr(node, "name", None) or ""
        assert word == "_replace" or not re.match(r"_[a-z]", word)  # that one is public in a named tuple
        assert "._" not in (getattr(node, "module", None) or "")
