"""The engine as a researcher meets it: hooks, options, refusals and log-odds."""

import copy

import numpy as np
import pytest
import torch
from conftest import SMALL, TRAINABLE
from test_own_priors import Released
from torch.utils._pytree import tree_leaves

import turbomp_nn
from turbomp_nn import Scenario, TurboMPError, load, simulate
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.evaluation.state_evolution import state_evolution
from turbomp_nn.link import TdlChannel
from turbomp_nn.operators import BlockLinearBasis, DelayBasis
from turbomp_nn.priors import BernoulliGaussian
from turbomp_nn.receivers import MixtureReceiver, SubspaceReceiver, TurboMPNN
from turbomp_nn.unfolding import Schedule, TurboMP

ON_THE_ENGINE = [*TRAINABLE, "turbo_mp_em", "td_gturbo_mmv"]
LEARNED = ["turbo_mp_subspace", "turbo_mp_mixture"]


def tensors(record):
    for leaf in tree_leaves(record):
        if isinstance(leaf, torch.Tensor):
            yield leaf
        elif hasattr(leaf, "__dataclass_fields__"):
            yield from tensors(vars(leaf))


@torch.no_grad()
@pytest.mark.parametrize("fused", ["0", "1"])
@pytest.mark.parametrize("name", [*ON_THE_ENGINE, "a prior that overwrites"])
def test_what_a_hook_sees_never_changes(name, fused, small_frames, monkeypatch):
    monkeypatch.setenv("TURBOMP_FUSED", fused)
    receiver = load(name) if name in ON_THE_ENGINE else TurboMP(load(LEARNED[0]).basis, [Released()])
    weights, seen, turns = copy.deepcopy(receiver.state_dict()), [], []
    for module in receiver.layer.modules():
        module.register_forward_hook(lambda _, *both: seen.extend((x, x.clone()) for x in tensors(both)))
    hook = receiver.layer.register_forward_hook(lambda _, *both: turns.append(both))
    receiver(small_frames.y, small_frames.pilots, layers=3, diagnose=False)
    hook.remove()
    assert len(turns) == 3 and all(torch.equal(x, then) for x, then in seen)
    torch.testing.assert_close(receiver.state_dict(), weights, rtol=0, atol=0)
    arguments, result = turns[1]
    torch.testing.assert_close(
        list(tensors(receiver.layer(*arguments))), list(tensors(result)), rtol=0, atol=0
    )


@pytest.mark.parametrize("name", LEARNED)
def test_a_changed_weight_takes_effect_and_a_changed_estimate_has_none(name, small_frames):
    receiver = load(name)

    def channel(receiver):
        return receiver.on_frames(small_frames, layers=1).channel

    with torch.inference_mode():
        receiver.on_frames(small_frames, layers=1).basis.zero_()
    before = channel(receiver)
    assert before.any()
    for parameter in (receiver.basis.matrix, *receiver.priors[0].parameters()):
        parameter.data[0] += 0.5
    fresh = load(name)
    fresh.load_state_dict(receiver.state_dict())
    assert torch.equal(channel(receiver), channel(fresh)) and not torch.equal(channel(receiver), before)
    for _ in range(2):
        receiver.requires_grad_().zero_grad()
        channel(receiver).abs().sum().backward()
        assert receiver.basis.matrix.grad.any()


@pytest.mark.parametrize("name", LEARNED)
def test_another_damping_replaces_the_trained_ones(name, tmp_path):
    def dampings(receiver):
        return [float(receiver.damping(depth)) for depth in range(1, 14)]

    assert dampings(load(name))[0] > 0.9
    slow = load(name, damping=0.2)
    assert dampings(slow) == pytest.approx([0.2] * 13)
    slow.damping_logit += 1  # as if trained further
    turbomp_nn.save(slow, tmp_path / "slow.ckpt")
    assert dampings(load(tmp_path / "slow.ckpt")) == dampings(slow)
    assert dampings(load(tmp_path / "slow.ckpt", damping=0.7)) == pytest.approx([0.7] * 13)


def test_training_reaches_all_dampings_but_that_of_the_last_layer(small_frames):
    receiver = load("turbo_mp_subspace").requires_grad_()
    receiver.on_frames(small_frames, layers=5).channel.abs().sum().backward()
    assert receiver.damping_logit.grad.nonzero()[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", ["td_gturbo_mmv", "td_vector_amp"])
def test_the_spacing_reaches_the_delay_profile(name, small_frames):
    def channel(receiver, spacing):
        return receiver(
            small_frames.y, small_frames.pilots, subcarrier_spacing=spacing, diagnose=False
        ).channel

    wide = channel(load(name), 120e3)
    assert torch.equal(
        wide, channel(load(name, statistics=ChannelStatistics(subcarrier_spacing=120e3)), None)
    )
    assert (wide - channel(load(name), None)).abs().max() > 0.01


@pytest.mark.parametrize(
    ("basis", "variances", "order", "words"),
    [
        (BlockLinearBasis(4), [1.0, 1.0], (0,), r"order=\(0, 1\)"),
        (BlockLinearBasis(4), [1.0], (0, 1), r"order=\(0,\)"),
        (BlockLinearBasis(4), [1.0], (0,), "basis has 2 group"),
        (DelayBasis(), [torch.ones(3)], (0,), "3 variances"),
    ],
)
def test_parts_that_do_not_match_are_named(basis, variances, order, words, small_frames):
    with pytest.raises(TurboMPError, match=words):
        TurboMP(basis, [BernoulliGaussian(v) for v in variances], Schedule(order)).on_frames(small_frames)


def test_numpy_scalars_become_plain_options():
    N, four = np.int64(24), np.int32(4)
    others = {"subcarrier_spacing": np.float32(3e4), "damping": np.float64(0.5), "untied_layers": four}
    others |= {"threshold": np.float32(0.5), "max_layers": four, "residual_rule": np.True_}
    for receiver in (
        TurboMPNN(four, N, h_updates=four, **others),
        SubspaceReceiver(N, four, damped_layers=four, **others),
        MixtureReceiver(N, four, four, np.True_, candidates=four, **others),
    ):
        assert {type(value) for value in receiver.options.values()} == {int, float, bool}


@pytest.mark.parametrize("name", [*ON_THE_ENGINE, "td_vector_amp", "fd_gmmv_amp"])
def test_a_float64_default_changes_no_result(name, small_frames):
    def results(receiver):
        predicted = state_evolution(receiver, SMALL, TdlChannel(), 1) if name == "td_gturbo_mmv" else []
        return [nmse_db(receiver.on_frames(small_frames, layers=4), small_frames), *predicted]

    single = load(name)
    expected = results(single)
    torch.set_default_dtype(torch.float64)
    try:
        for receiver in (single, load(name)):
            assert results(receiver) == pytest.approx(expected, abs=0.3)
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_bounded_list_of_candidates_costs_nothing_until_it_is_full():
    frames = simulate(Scenario(), 2, seed=4)
    everyone = nmse_db(load("turbo_mp_mixture", screen=False).on_frames(frames), frames)
    assert load("turbo_mp_mixture").to("meta").priors[0].limit(10**5) == 512
    bounded = load("turbo_mp_mixture", candidates=512)(frames.y, frames.pilots, 0.1, 1.0)
    assert nmse_db(bounded, frames) == pytest.approx(everyone, abs=0.02) and not bounded.doubtful.any()
    with pytest.warns(turbomp_nn.ModelFitWarning, match="candidates"):
        load("turbo_mp_mixture", candidates=20)(frames.y, frames.pilots, 0.1, 1.0)


CALLS = [("turbo_mp_nn", {}), *((name, {"shortlist": on}) for name in LEARNED for on in (False, True))]


@pytest.mark.parametrize(("name", "options"), CALLS)
def test_the_log_odds_give_the_probabilities_and_never_saturate(name, options, small_frames):
    estimate = load(name, **options).on_frames(small_frames)
    llr = estimate.activity_llr
    torch.testing.assert_close(llr.sigmoid(), estimate.activity_prob, rtol=0, atol=0.01)
    assert llr.isfinite().all() and llr.max() > 100 and len(llr.unique()) > 0.99 * llr.numel()


@pytest.mark.parametrize(("name", "options"), CALLS)
def test_the_log_odds_rank_devices_that_are_too_weak_to_be_detected(name, options):
    """A few devices are 26 dB below the others. Most get no probability, yet they must be ranked."""
    frames = simulate(Scenario(K=400, M=8, T=4, activity_rate=0.02, snr_db=3), 3, seed=5)
    weak = simulate(Scenario(K=400, M=8, T=4, activity_rate=0.1, snr_db=100), 3, pilots=frames.pilots, seed=6)
    estimate = load(name, **options)(frames.y + 10 ** (-26 / 20) * weak.y, frames.pilots, diagnose=False)
    # Of two devices in one frame, the weak one must mostly come before the silent one. A tie counts as wrong.
    pairs = (weak.active & ~frames.active)[:, :, None] & ~(weak.active | frames.active)[:, None]
    assert (estimate.activity_llr[:, :, None] > estimate.activity_llr[:, None])[pairs].float().mean() > 0.75


@pytest.mark.parametrize("name", ON_THE_ENGINE)
def test_one_carrier_is_refused_with_the_receiver_that_serves_it(name):
    frames = simulate(Scenario(K=20, M=2, T=8, N=1, pilots="gaussian"))
    with pytest.raises(TurboMPError, match="turbo_mp_flat") as refusal:
        load(name).on_frames(frames)
    assert "turbomp-train" not in str(refusal.value)


def test_the_advice_for_another_grid_starts_with_the_likeliest_cure():
    def advice(own_N, N):
        with pytest.raises(TurboMPError) as refusal:
            SubspaceReceiver(own_N, 3).check_grid(N)
        return str(refusal.value)

    forgotten, other_data = advice(48, 72), advice(72, 48)
    assert forgotten.index("set N=48.") < forgotten.index("turbomp-train")
    assert other_data.index("receiver=turbo_mp_subspace N=48") < other_data.index("set N=72.")
