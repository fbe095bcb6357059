"""Layers with parameters of their own."""

import pytest
import torch
from conftest import SMALL, TRAINABLE

import turbomp_nn
from turbomp_nn.evaluation.metrics import squared_error
from turbomp_nn.link import TdlChannel
from turbomp_nn.receivers.fitted import fit_mixture, fit_subspace


@pytest.mark.parametrize("name", TRAINABLE)
def test_untying_changes_no_answer_and_survives_a_checkpoint(name, small_frames, tmp_path):
    def channel(receiver):
        return receiver.on_frames(small_frames, layers=4).channel

    receiver = turbomp_nn.load(name)
    shared = channel(receiver)
    assert receiver.parameters_by_layer() == []
    torch.testing.assert_close(channel(receiver.untie(3)), shared)
    torch.testing.assert_close(channel(turbomp_nn.load(name, untied_layers=2)), shared)
    for parameter in receiver.parameters_by_layer()[1]:
        parameter += 0.5
    turbomp_nn.save(receiver, tmp_path / "untied.ckpt")
    again = turbomp_nn.load(tmp_path / "untied.ckpt")
    assert again.options["untied_layers"] == 3
    assert torch.equal(channel(again), channel(receiver)) and (channel(again) - shared).abs().max() > 1e-3


@pytest.mark.parametrize(("depth", "reached"), [(2, [True, True, False]), (5, [True, True, True])])
def test_each_layer_trains_its_own_parameters(depth, reached, small_frames):
    receiver = turbomp_nn.load("turbo_mp_nn").requires_grad_().untie(3)
    squared_error(receiver.on_frames(small_frames, layers=depth), small_frames).sum().backward()
    layers = receiver.parameters_by_layer()
    assert [all(p.grad is not None and p.grad.any() for p in own) for own in layers] == reached
    assert len({id(p) for own in layers for p in own}) == 3 * 4
    assert receiver.layer_at(7) is receiver.layer_at(2)
    with pytest.raises(turbomp_nn.TurboMPError, match="at least 3"):
        receiver.untie(2)


@pytest.mark.parametrize(
    ("fit", "options"), [(fit_subspace, {}), (fit_mixture, {"components": 3, "steps": 2})]
)
def test_a_fit_reaches_every_untied_layer(fit, options, small_frames):
    shared, untied = (
        fit(TdlChannel(), SMALL, draws=100, untied_layers=layers, **options) for layers in (0, 3)
    )
    assert untied.untied_layers == 3
    with torch.no_grad():
        torch.testing.assert_close(*(r.on_frames(small_frames, layers=4).channel for r in (shared, untied)))
