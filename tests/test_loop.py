"""The one loop and its candidate sets, and a user's prior under AMP on the candidates."""

from typing import Any, NamedTuple

import pytest
import torch
from torch import nn

import turbomp_nn
from turbomp_nn import Estimate, Scenario, TurboMPError, load, save, simulate
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.interface import diagnosis
from turbomp_nn.unfolding import Schedule, TurboMP
from turbomp_nn.unfolding.candidates import CandidateIteration, FixedCandidates
from turbomp_nn.unfolding.loop import AdaptiveDamping, Iteration, damped, unfold

CELL = Scenario(K=300, M=2, T=4, activity_rate=0.03)


class State(NamedTuple):
    residual: torch.Tensor
    power: torch.Tensor
    slope: torch.Tensor


class Linear(Iteration):
    """x ← 1 + slope·(x − 1) from x = 0, so x = 1 − slopeˡ after l undamped layers."""

    linear_step, max_layers, tolerance = "linear", 40, 1e-6

    def __init__(self, *slopes):
        self.slopes = torch.tensor(slopes).double()[:, None]

    def start(self):
        return State(0j * self.slopes, torch.ones(len(self.slopes)).double(), self.slopes)

    def layer(self, state, depth, damping):
        return state._replace(
            residual=damped(state.residual, 1 + state.slope * (state.residual - 1), damping)
        )

    def estimate(self, state, depth):
        return Estimate(state.residual.real, state.residual[..., None, None], torch.ones(1, 1))


def test_each_frame_stops_when_its_own_change_is_small():
    iteration = Linear(0.5, 0.1, 0.99, 0.3)
    estimate = unfold(iteration)
    # Layer l changes x by slope^(l−1)·(1 − slope), which must fall to 10⁻³.
    assert estimate.layers.tolist() == [10, 4, 40, 7] and estimate.converged.tolist() == [1, 1, 0, 1]
    torch.testing.assert_close(estimate.activity_prob, 1 - iteration.slopes ** estimate.layers[:, None])
    assert estimate.linear_step == "linear"


def test_the_history_has_every_layer():
    history = unfold(Linear(0.5), 12, history=True).history
    assert [float(e.activity_prob) for e in history] == pytest.approx([1 - 0.5**n for n in range(1, 13)])
    assert [bool(e.converged) for e in history] == [False] * 9 + [True] * 3


def test_adaptive_damping_ends_an_oscillation_and_leaves_other_frames_alone():
    iteration = Linear(-1.2, 0.5)
    plain = unfold(iteration)
    iteration.adaptive_damping = AdaptiveDamping(threshold=0.95, shrink=0.8, least=0.4)
    adapted = unfold(iteration)
    assert plain.converged.tolist() == [False, True] and adapted.converged.all()
    assert adapted.activity_prob[0] == pytest.approx(1, abs=1e-3)
    assert adapted.activity_prob[1] == plain.activity_prob[1]


class Listing(NamedTuple):
    power: torch.Tensor
    devices: Any = None
    llr: Any = None
    per_device: Any = None


class ByNumber(CandidateIteration):
    """The first scan prefers high numbers, and the second those near 4. Only 6 and 7 are active."""

    linear_step, max_layers = "none", 2

    def __init__(self, K):
        self.K = K

    def start(self):
        return Listing(torch.ones(1))

    def scan(self, state, frames):
        number = torch.arange(self.K).float()[None]
        return number if state.llr is None else -(number - 4.4).abs(), [10 * number]

    def enter(self, state, devices, tenfold):
        return tenfold

    def layer(self, state, depth, damping):
        return state._replace(llr=1 - (state.devices - 6.5).abs())

    def change(self, old, new, damping):
        return new.power

    def estimate(self, state, depth):
        assert torch.equal(state.per_device, 10.0 * state.devices)
        return Estimate(state.devices, None, None)


@pytest.mark.parametrize(("K", "expected"), [(10, [4, 5, 6, 7]), (3, [0, 1, 2])])
def test_a_fixed_set_keeps_the_active_candidates_and_adds_the_best_scores(K, expected):
    iteration = ByNumber(K)
    devices = FixedCandidates(iteration, 4, [0, 1])
    assert sorted(unfold(iteration, 2, devices=devices).activity_prob[0].tolist()) == expected


class Wiener(nn.Module):
    def __init__(self, variances):
        super().__init__()
        self.log_variances = nn.Parameter(variances.log())

    def variances(self):
        return self.log_variances.exp()

    def forward(self, noisy, variance):
        shrink = self.variances() / (self.variances() + variance)
        llr = shrink * (noisy * noisy.conj()).real / variance + (1 - shrink).log()
        return shrink * noisy, llr.sum((2, 3)), shrink * variance


class Counting(Wiener):
    def initial_state(self, zeros):
        return zeros.real.new_zeros(zeros.shape[:2])

    def forward(self, noisy, variance, age):
        self.oldest = age.amax(1)
        return *super().forward(noisy, variance), age + 1


def own(denoiser=Wiener, **options):
    shipped = load("turbo_mp_subspace")
    return TurboMP(shipped.basis, [denoiser(shipped.priors[0].variances())], **{"shortlist": True} | options)


def test_a_users_module_on_the_candidates_equals_our_own_prior():
    frames, receiver = simulate(CELL, 2, seed=2), own()
    reference = TurboMP(receiver.basis, load("turbo_mp_subspace").priors, shortlist=True)
    ours, theirs = (r.on_frames(frames, layers=6, history=True) for r in (reference, receiver))
    torch.testing.assert_close(theirs.channel, ours.channel, rtol=0, atol=1e-3)
    torch.testing.assert_close(theirs.history[2].channel, receiver.on_frames(frames, layers=3).channel)
    assert nmse_db(theirs, frames) < -20 and theirs.linear_step == "amp"
    assert (theirs.activity_prob == 0).float().mean() > 0.8


def test_hooks_see_every_layer_on_the_candidates():
    receiver, seen = load("turbo_mp_mixture", shortlist=True), []
    for part in (receiver.layer, receiver.layer.linear, receiver.priors[0], receiver.layer.activity):
        part.register_forward_hook(lambda module, inputs, output: seen.append(output))
    estimate = receiver.on_frames(simulate(CELL, seed=2))
    assert len(seen) == 4 * int(estimate.layers) and estimate.linear_step == "amp"
    assert seen[0].mean.shape[3] < CELL.K / 3


def test_gradients_on_the_candidates_match_finite_differences():
    frames, receiver = simulate(CELL, seed=2), own(damped_layers=2, untied_layers=2).double()
    names, values = zip(*((n, p) for n, p in receiver.named_parameters() if p.requires_grad), strict=True)

    def error(*parameters):
        given, options = dict(zip(names, parameters, strict=True)), {"layers": 4, "diagnose": False}
        estimate = torch.func.functional_call(receiver, given, (frames.y.cdouble(), frames.pilots), options)
        return (estimate.channel - frames.channel).abs().square().sum()

    assert torch.autograd.gradcheck(error, values, fast_mode=True, rtol=1e-3)
    assert torch.autograd.grad(error(*values), receiver.damping_amp_logit)[0].all()


def test_a_denoiser_keeps_its_state_across_scans():
    frames, receiver = simulate(CELL, 3, seed=2), own(Counting)
    with torch.no_grad():
        receiver.on_frames(frames, layers=7)
        assert set(receiver.priors[0].denoiser.oldest.tolist()) == {6}
        with pytest.raises(TurboMPError, match="shortlist=True"):
            own(Counting, shortlist=False).on_frames(frames)


def test_what_amp_cannot_do_is_refused():
    with pytest.raises(TurboMPError, match="cannot be combined with noise_update"):
        own(schedule=Schedule(noise_update="residual"))
    frames, receiver = simulate(CELL, 2), own()
    with pytest.raises(TurboMPError, match="shortlist=False"):
        torch.vmap(lambda y: receiver(y, frames.pilots, layers=2).channel)(frames.y[:, None])


def test_training_on_the_candidates_trains_the_dampings_that_run(tmp_path):
    receiver, frames = load("turbo_mp_subspace", shortlist=True), simulate(CELL, 2, seed=2)
    others = [name for name, _ in receiver.named_parameters() if "damping" not in name]
    keys = {"frames": 16, "layers": 4, "first_depth": 4, "validation_frames": 2, "progress": False}
    before = receiver.on_frames(frames)
    turbomp_nn.train(receiver, CELL, freeze=others, **keys)
    save(receiver, tmp_path / "trained.ckpt")
    after = load(tmp_path / "trained.ckpt").on_frames(frames)
    assert abs(receiver.theta()["damping_02"] - 0.9) > 0.005 and after.linear_step == "amp"
    assert not torch.equal(after.channel, before.channel)
    with torch.no_grad():  # the plain call, which may be compiled, runs the layers that were trained
        by_layers = receiver.on_frames(frames, layers=int(after.layers[0]))
    torch.testing.assert_close(after.channel[0], by_layers.channel[0], rtol=0, atol=1e-4)
    turbo, shipped = (load(s, shortlist=False) for s in (tmp_path / "trained.ckpt", "turbo_mp_subspace"))
    assert turbo.theta() == shipped.theta()


def test_doubts_have_short_keys_and_the_released_sentences_find_them():
    frames = simulate(CELL, seed=2)
    with pytest.warns(turbomp_nn.ModelFitWarning, match="real"):
        doubts = load("turbo_mp_subspace")(frames.y.real, frames.pilots).doubts
    sentence = "y is real-valued under complex pilots (a part was lost on the way; pass y as I + jQ)"
    assert all(key.isidentifier() for key in doubts) and diagnosis.REAL_Y == "real_y"
    assert sentence in doubts and doubts[sentence] is doubts.get(sentence) is doubts["real_y"]
    assert doubts["real_y"].all() and "no such doubt" not in doubts
