"""Exported files against the receivers in PyTorch and against the truth."""

import json

import numpy as np
import pytest
import torch
from torch.export.passes import move_to_device_pass

import turbomp_nn
from benchmarks.channels import load_channel
from turbomp_nn import Estimate, Scenario, TurboMPError, load, make_pilots, simulate
from turbomp_nn.files.exporting import write

PILOTS = make_pilots("qpsk", 100, 4, 72)
FRAMES = simulate(Scenario(K=100, M=2, T=4), 5, load_channel("uplink"), PILOTS, seed=4)
Y = torch.view_as_real(FRAMES.y)


class Matched(torch.nn.Module):
    """A user's receiver that is a plain module."""

    def __init__(self, noise=0.0):
        super().__init__()
        self.noise = noise

    def forward(self, y, pilots):
        x = (y[:, None] * pilots[:, None].conj()).mean((3, 4))[..., None]
        x = x + self.noise * torch.rand(x.shape)
        return Estimate(x.abs().square().mean((2, 3)).tanh(), x, torch.ones(72, 1) + 0j)


def breaches_of_tensorrts_rules(graph):
    """From the table of operators of onnx-tensorrt. Nodes that only compute constants are listed too."""
    constants = {x.name for x in graph.initializer} | {
        x.output[0] for x in graph.node if x.op_type == "Constant"
    }
    fixed_input = {"Squeeze": 1, "Unsqueeze": 1, "TopK": 1, "Slice": 3}
    found = set()
    for node in graph.node:
        place = 1 if node.op_type.startswith("Reduce") else fixed_input.get(node.op_type, len(node.input))
        attributes = {attribute.name: attribute for attribute in node.attribute}
        breaches = {
            "computed axes": {*node.input[place : place + 1]} - constants - {""},
            "UINT8": "to" in attributes and attributes["to"].i == 2,
            "a sequence": "Sequence" in node.op_type,
            "a plugin": "reduction" in attributes and attributes["reduction"].s != b"none",
            "not folded": node.op_type in ("Exp", "Cos", "Sqrt") and node.input[0] in constants,
        }
        found |= {f"{node.op_type}: {breach}" for breach, shown in breaches.items() if shown}
    return found


@pytest.mark.slow
def test_the_onnx_file_keeps_the_contract(command):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    amplitude = torch.linspace(1, 2, 100)
    np.save("pilots.npy", PILOTS.dense() * amplitude[:, None, None])
    printed = command(
        "export", "pilots_file=pilots.npy", "M=2", "layers=3", "symbols=[0,5.5]", "output=rx.onnx"
    )
    assert "channel_at [frames, 80, 2, 2, 72, 2]" in printed.out

    model = onnx.load("rx.onnx")
    onnx.checker.check_model(model)
    assert {node.domain for node in model.graph.node} == {""} and not model.functions
    assert not breaches_of_tensorrts_rules(model.graph)
    assert b"site-packages" not in model.SerializeToString()
    metadata = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    sizes = {"K": 100, "M": 2, "T": 4, "N": 72, "D": 80, "subcarrier_spacing": 15e3}
    assert sizes.items() <= metadata.items()

    session = runtime.InferenceSession("rx.onnx")
    assert [(x.name, x.shape) for x in session.get_inputs()] == [("y", ["frames", 2, 4, 72, 2])]
    assert {x.name: x.shape for x in session.get_outputs()} == metadata["outputs"]
    expected = load("turbo_mp_lite")(FRAMES.y, np.load("pilots.npy"), layers=3, diagnose=False)
    for scale in (1e-25, 1e15):
        names = ["activity_prob", "devices", "channel_at"]
        prob, devices, channels = map(torch.from_numpy, session.run(names, {"y": (scale * Y).numpy()}))
        torch.testing.assert_close(prob, expected.activity_prob, rtol=0, atol=1e-2)
        wanted = expected.channels_of(torch.arange(5)[:, None], devices, [0, 5.5])
        torch.testing.assert_close(torch.view_as_complex(channels / scale), wanted, rtol=0, atol=1e-2)
    (llr,) = session.run(["activity_llr"], {"y": Y.numpy()})
    np.testing.assert_allclose(llr[FRAMES.active], expected.activity_llr[FRAMES.active], rtol=1e-2)
    assert all(np.isfinite(x).all() for x in session.run(None, {"y": 0 * Y[:1].numpy()}))
    assert session.run(["outside_training"], {"y": np.nan * Y[:1].numpy()})[0].all()


@pytest.mark.slow
def test_a_pt2_file_of_the_papers_network_takes_any_number_of_frames(tmp_path):
    receiver = load("turbo_mp_nn")
    turbomp_nn.export(receiver, PILOTS, tmp_path / "rx.pt2", M=2, layers=1)
    files = {"turbomp_nn.json": ""}
    got = torch.export.load(tmp_path / "rx.pt2", extra_files=files).module()(Y)
    assert json.loads(files["turbomp_nn.json"])["receiver"] == "turbo_mp_nn"
    # This call also shows that the trace has left nothing in the pilots' cache.
    expected = receiver(FRAMES.y, PILOTS, layers=1, diagnose=False).channel_at(range(4))
    assert torch.equal(got["devices"], torch.arange(100).expand(5, -1))
    torch.testing.assert_close(torch.view_as_complex(got["channel_at"]), expected, rtol=0, atol=1e-3)


def test_a_receiver_names_its_own_graph_and_the_file_says_how_to_move_it(tmp_path):
    class RealMatched(Matched):
        def export_graph(self, pilots, symbols):
            s = torch.view_as_real(pilots.dense())
            both = torch.stack([s, torch.stack([-s[..., 1], s[..., 0]], -1)], -1) / (4 * 72)

            def graph(y):
                x = torch.einsum("fmtnc,ktncp->fkmp", y, both)
                doubts = {"too_strong": x.square().sum((1, 2, 3)) > 1e6}
                estimate = Estimate(x.square().sum(3).mean(2).tanh(), None, None, doubts=doubts)
                devices = torch.arange(100).expand(y.shape[0], -1)
                return estimate, devices, x[:, :, :, None, None].expand(-1, -1, -1, len(symbols), 72, -1)

            return graph

    metadata = turbomp_nn.export(RealMatched(), PILOTS, tmp_path / "rx.pt2", M=2)
    assert "too_strong" in metadata["outputs"] and "move_to_device_pass" in metadata["on_gpu"]
    moved = move_to_device_pass(torch.export.load(tmp_path / "rx.pt2"), "meta")
    assert all(x.is_meta and len(x) == 5 for x in moved.module()(Y.to("meta")).values())


def test_a_file_that_fails_its_check_is_not_kept(tmp_path):
    path, receiver = tmp_path / "rx.pt2", Matched().train()
    assert turbomp_nn.export(receiver, PILOTS, path, M=2, frames=5)["difference_db"] < -100
    assert receiver.training
    kept = path.read_bytes()
    with pytest.raises(TurboMPError, match="differs from the receiver in channel_at"):
        turbomp_nn.export(Matched(noise=0.1), PILOTS, path, M=2, frames=5)
    assert path.read_bytes() == kept and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "file", "options", "cause"),
    [
        ("turbo_mp_nn", "rx.onnx", {"layers": 2}, "complex tensors"),
        ("turbo_mp_adaptive", "rx.pt2", {}, "depend on the values of the data"),
        ("turbo_mp_lite", "rx.txt", {}, r"\.onnx or \.pt2"),
        ("turbo_mp_lite", "rx.pt2", {"subcarrier_spacing": 30e3}, "trained for N=72"),
        ("turbo_mp_lite", "rx.pt2", {"layers": 11}, "has 10 layers"),
        ("turbo_mp_lite", "rx.pt2", {"frames": 0}, "frames must be"),
    ],
)
def test_what_cannot_be_exported_is_refused_with_the_reason(name, file, options, cause, tmp_path):
    with pytest.raises(TurboMPError, match=cause):
        turbomp_nn.export(load(name), PILOTS, tmp_path / file, M=2, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_names_what_is_missing(command, monkeypatch):
    np.save("pilots.npy", PILOTS.dense())
    assert "M=8" in command.refusal("export", "pilots_file=pilots.npy", "output=rx.onnx")
    assert "pilots_file=" in command.refusal("export", "M=2", "output=rx.onnx")
    monkeypatch.setattr(write, "find_spec", lambda name: None)
    assert "[export]" in command.refusal("export", "pilots_file=pilots.npy", "M=2", "output=rx.onnx")
