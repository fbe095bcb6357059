"""The shipped adaptive and spatial receivers against the oracle, on few frames."""

import warnings

import numpy as np
import pytest
import torch
from conftest import channel_keys, randn, rows_of
from torch import nn
from torch.func import functional_call

from turbomp_nn import ModelFitWarning, Scenario, TurboMPError, load, save, simulate
from turbomp_nn.evaluation.metrics import channel_energy, decibels, nmse_db, squared_error
from turbomp_nn.link import ClusteredChannel, SampleChannel, TdlChannel
from turbomp_nn.radio.nr_pilots import prach_pilots
from turbomp_nn.receivers import AdaptiveReceiver, SpatialReceiver
from turbomp_nn.receivers.fitted import fit_spatial

UPLINK = channel_keys("uplink")
BOTH = ["turbo_mp_adaptive", "turbo_mp_spatial"]


def frames_of(channel=(), count=2, model=TdlChannel, **setting):
    return simulate(Scenario(**setting), count, model(**dict(channel)), seed=31)


def level(name, frames, **options):
    return nmse_db(load(name, **options).on_frames(frames), frames)


@pytest.mark.parametrize(
    ("channel", "setting", "gap"),
    [
        ({}, {}, 0.8),
        ({}, {"snr_db": 30}, 1.5),
        ({"frequency_offset_hz": [-1000, 1000]}, {}, 1.2),
        ({"doppler_hz": 390}, {}, 1.2),
        ({"timing_offset_us": [-4.7, 4.7]}, {}, 1.2),
        ({"interference_db": 20}, {}, 1.2),
        ({"interference_db": 40, "jammed_subcarriers": 2}, {}, 1.5),
        ({"gain_db": [-30, 30]}, {"snr_db": 30}, 1.5),
        (UPLINK, {}, 1.2),
        (UPLINK, {"T": 4}, 2.5),
        (UPLINK, {"N": 48, "subcarrier_spacing": 3e4}, 2.5),
        (UPLINK, {"pilots": "qpsk"}, 1.2),
        (UPLINK, {"pilots": "half_band"}, 2.5),
        (UPLINK, {"symbol_duration": 2e-4}, 2.0),
    ],
    ids=lambda value: " ".join(value)[:40] if isinstance(value, dict) else None,
)
def test_it_stays_near_the_oracle_and_knows_its_error(channel, setting, gap):
    frames = frames_of(channel, **setting)
    with warnings.catch_warnings(action="error"):
        estimate = load("turbo_mp_adaptive").on_frames(frames, diagnose=True)
    oracle, s = level("oracle", frames), frames.scenario
    assert oracle - 0.2 < nmse_db(estimate, frames) < oracle + gap and estimate.converged.all()
    assert (estimate.active != frames.active).sum() <= (2 if "gain_db" in channel and s.snr_db == 30 else 0)
    assert abs(decibels(s.M * s.N * estimate.error_var.sum() / squared_error(estimate, frames).sum())) < 1.5


def test_offsets_and_delays_come_in_hertz_and_seconds():
    frames = frames_of({"frequency_offset_hz": [-350, 350], "timing_offset_us": [-2, 3]})
    estimate = load("turbo_mp_adaptive")(frames.y, frames.pilots)
    assert (estimate.frequency_offset[frames.active] - frames.frequency_offset).square().mean().sqrt() < 8
    assert (estimate.mean_delay[frames.active] - frames.mean_delay).square().mean().sqrt() < 8e-8
    assert estimate.noise_var.tolist() == pytest.approx([0.14, 0.14], rel=0.35)
    assert estimate.channel_gain.tolist() == pytest.approx([1, 1], rel=0.15)


def test_it_predicts_the_symbols_after_the_pilots():
    frames, symbols = frames_of(UPLINK), [0, 3.5, 11]
    estimate = load("turbo_mp_adaptive").on_frames(frames)
    dense, truth = estimate.channel_at(symbols), frames.channel_at(symbols)
    error = (dense - truth).abs().square().sum((0, 1, 2, 4)) / channel_energy(frames).sum()
    assert dense.shape == (2, 1000, 8, 3, 72) and error[1] < error[0] < error[2] < 0.03
    torch.testing.assert_close(estimate.channel, dense[:, :, :, 1])
    torch.testing.assert_close(estimate.coefficients @ estimate.basis.T, estimate.channel)
    torch.testing.assert_close(estimate.detected(symbols).channel, dense[estimate.active])


def test_pilots_on_a_comb_of_two_distant_symbols():
    frames = frames_of({"frequency_offset_hz": [-200, 200]}, K=300, T=6, activity_rate=0.02, snr_db=20)
    used = (torch.arange(6) % 5 == 0)[:, None] & (torch.arange(72) % 2 == 0)
    estimate = load("turbo_mp_adaptive")(frames.y * used, frames.pilots.dense() * used, diagnose=False)
    assert torch.equal(estimate.active, frames.active) and nmse_db(estimate, frames) < -20


@pytest.mark.slow
def test_no_floor_of_false_alarms():
    frames = frames_of(count=48, snr_db=-10)

    def expected_false_alarms(**settings):
        estimate = load("turbo_mp_adaptive", settings=settings).on_frames(frames)
        assert not (frames.active & ~estimate.active).any()
        return estimate.activity_prob[~frames.active].sum()

    without = min(expected_false_alarms(variance_inflation=0), expected_false_alarms(least_mean_llr=0))
    assert expected_false_alarms() < 4 < without


@pytest.mark.slow
def test_it_detects_at_a_very_low_snr():
    frames = frames_of(count=48, snr_db=-15, M=4)
    assert (load("turbo_mp_adaptive").on_frames(frames).active != frames.active).sum() <= 72


@pytest.mark.parametrize(
    ("channel", "change", "cure"),
    [
        ({"frequency_offset_hz": [-2500, 2500]}, None, "max_offset_hz"),
        ({"timing_offset_us": 25, "synchronised_share": 0.9}, None, "delay_range_us"),
        ({"doppler_hz": 1400}, None, "max_doppler_hz"),
        ({}, torch.conj, "conjugated"),
        ({}, torch.real, "real-valued"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_data_beyond_its_ranges_are_flagged(channel, change, cure):
    frames = frames_of(channel)
    with pytest.warns(ModelFitWarning, match=cure):
        assert load("turbo_mp_adaptive")(
            change(frames.y) if change else frames.y, frames.pilots
        ).doubtful.all()


def test_a_noise_far_above_the_given_one_is_a_doubt_but_the_offsets_own_interference_is_not():
    frames = frames_of({"frequency_offset_hz": [-600, 600]}, 1, K=200, M=4, T=4, snr_db=30)
    receiver, noise = load("turbo_mp_adaptive"), frames.scenario.noise_var
    estimate = receiver(frames.y, frames.pilots, noise_var=noise)
    assert estimate.noise_var > 5 * noise and not estimate.doubtful
    with pytest.warns(ModelFitWarning, match="far above noise_var"):
        receiver(frames.y + 0.4 * randn(*frames.y.shape).to(frames.y), frames.pilots, noise_var=noise)


def test_flat_fading_with_path_loss_does_not_fail_silently():
    K, L, M, receiver = 400, 40, 8, load("turbo_mp_adaptive")
    pilots, amplitude = randn(K, L), 10 ** torch.linspace(2, 0, 36).double()

    def frame(count):
        return ((amplitude[:count] * randn(M, count, seed=1)) @ pilots[:count] + randn(M, L, seed=2))[None]

    for given in ({"noise_var": 1.0}, {}):
        with pytest.warns(ModelFitWarning, match="gains spread widely.*turbo_mp_flat") as caught:
            assert not receiver(frame(36), pilots, **given).active[0, :36].all()
        assert "max_offset_hz" not in str(caught[0].message)
    light = receiver(frame(3), pilots, noise_var=1.0)
    assert light.active.nonzero()[:, 1].tolist() == [0, 1, 2] and not light.doubtful


@pytest.mark.parametrize(
    ("name", "pilots", "K"), [(BOTH[0], "dft", 400), (BOTH[1], "dft", 400), (BOTH[0], "zc", 200)]
)
def test_the_llr_ranks_the_devices_that_the_probabilities_leave_at_zero(name, pilots, K):
    book = prach_pilots(139, 13, K=K) if pilots == "zc" else None
    T, N, snr_db = (1, 139, -17) if pilots == "zc" else (4, 24, -13)
    frames = simulate(Scenario(K, 4, T, N, snr_db=snr_db, activity_rate=0.03), 6, pilots=book, seed=1)
    estimate = load(name).on_frames(frames)
    llr, prob = estimate.activity_llr, estimate.activity_prob
    assert estimate.linear_step == ("exact" if pilots == "zc" else "amp")
    assert llr.isfinite().all() and llr.unique().numel() > 0.99 * llr.numel()
    torch.testing.assert_close(llr.sigmoid()[prob > 0], prob[prob > 0])
    missed, silent = llr[(prob == 0) & frames.active], llr[(prob == 0) & ~frames.active]
    assert len(missed) > 10 and missed.max() < 0 and (missed[:, None] > silent).float().mean() > 0.7


def test_the_llr_does_not_saturate():
    frames = frames_of({"gain_db": [-10, 10]}, 1, K=200, M=4, T=4)
    estimate = load("turbo_mp_adaptive").on_frames(frames)
    llr, power = estimate.activity_llr[frames.active], frames.response.abs().square().sum((1, 2))
    assert llr.min() > 50 and np.corrcoef(llr, power)[0, 1] > 0.9


def test_wider_ranges_are_the_cure():
    frames = frames_of({"timing_offset_us": [0, 25]})
    assert (
        level("turbo_mp_adaptive", frames, delay_range_us=[-1, 27])
        < -26
        < -10
        < level("turbo_mp_adaptive", frames)
    )


@pytest.mark.parametrize("name", BOTH)
def test_gradients_match_finite_differences(name):
    frames = frames_of(UPLINK, 1, ClusteredChannel, K=16, M=4, T=3, N=12, activity_rate=0.2, pilots="qpsk")
    receiver, generator = load(name).double(), torch.Generator().manual_seed(0)
    names, values = zip(*receiver.named_parameters(), strict=True)

    def loss(y, pilots, *parameters):
        options = {"layers": 3, "diagnose": False}
        estimate = functional_call(receiver, dict(zip(names, parameters, strict=True)), (y, pilots), options)
        return squared_error(estimate, frames).sum()

    inputs = [
        x.clone().requires_grad_() for x in (frames.y.cdouble(), frames.pilots.dense().cdouble(), *values)
    ]
    gradients = torch.autograd.grad(loss(*inputs), inputs)
    for chosen in ([0], [1], range(2, len(inputs))):
        steps = [
            (i in chosen) * 1e-6 * torch.randn(x.shape, dtype=x.dtype, generator=generator)
            for i, x in enumerate(inputs)
        ]
        ahead, behind = (
            loss(*(x + sign * step for x, step in zip(inputs, steps, strict=True))) for sign in (1, -1)
        )
        slope = sum((g.conj() * step).real.sum() for g, step in zip(gradients, steps, strict=True))
        assert slope != 0 and float(slope) == pytest.approx((ahead - behind).item() / 2, rel=2e-3)


@pytest.mark.parametrize("name", BOTH)
def test_every_tensor_is_made_on_the_datas_device(name):
    # A shortlist reads values, so meta tensors cannot run it. But a stray new tensor would be one.
    frames, receiver = frames_of(UPLINK, K=100, M=4, T=3, N=36, pilots="half_band"), load(name)
    expected = receiver(frames.y, frames.pilots, diagnose=False).channel
    with torch.device("meta"):
        estimate = receiver(frames.y, frames.pilots, diagnose=False)
    torch.testing.assert_close(estimate.channel, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", BOTH)
def test_history_and_chunks_give_the_same_estimates(name, monkeypatch):
    frames, receiver = frames_of(UPLINK, 3, K=200, M=4, T=4), load(name)
    whole = receiver.on_frames(frames, layers=5, history=True)
    monkeypatch.setattr(receiver, "chunk_size", lambda *_: 2)
    torch.testing.assert_close(
        whole.history[2].channel, receiver.on_frames(frames, layers=3).channel, rtol=0, atol=5e-3
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay_range_us": [3, 1]}, "earliest, latest"),
        ({"max_offset_hz": -1}, "max_offset_hz"),
        ({"array": [3, 3]}, "M=9"),
    ],
)
def test_bad_options_name_their_cause(options, cause, small_frames):
    with pytest.raises(TurboMPError, match=cause):
        load("turbo_mp_spatial", **options).on_frames(small_frames)


@pytest.mark.parametrize(
    ("channel", "M", "least"),
    [
        ({}, 32, 2.5),
        ({}, 8, 1.4),
        ({"frequency_offset_hz": [-350, 350]}, 32, 3.0),
        ({"array": [4, 4, 2]}, 32, 1.5),
    ],
    ids=str,
)
def test_the_array_pays_on_channels_with_directions(channel, M, least):
    frames = frames_of(channel, model=ClusteredChannel, M=M, T=4, snr_db=0)
    spatial = level("turbo_mp_spatial", frames, array=channel.get("array"))
    assert level("oracle", frames) < spatial < level("turbo_mp_adaptive", frames) - least


@pytest.mark.parametrize(
    ("model", "channel"), [(TdlChannel, {}), (ClusteredChannel, {"random_phases": True})]
)
def test_it_does_no_harm_without_directions(model, channel):
    frames = frames_of(channel, model=model, M=16, T=4, snr_db=0)
    assert level("turbo_mp_spatial", frames) < level("turbo_mp_adaptive", frames) + 0.2


def test_the_network_adds_to_the_mixture():
    frames, receiver = frames_of(model=ClusteredChannel, M=32, T=4, snr_db=0), load("turbo_mp_spatial")
    with_it = nmse_db(receiver.on_frames(frames), frames)
    receiver.layer.array.prior.network = None
    assert with_it < nmse_db(receiver.on_frames(frames), frames) - 0.3


def test_the_fit_improves_the_prior():
    frames = frames_of(model=ClusteredChannel, K=400, M=8, T=2, snr_db=0)
    before, after = (fit_spatial(ClusteredChannel(), draws=400, steps=steps, width=8) for steps in (0, 120))
    with torch.no_grad():
        assert nmse_db(after.on_frames(frames), frames) < nmse_db(before.on_frames(frames), frames) - 0.05


def test_any_module_can_take_the_beam_priors_place():
    class NoVariance(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = load("turbo_mp_spatial").layer.array.prior

        def forward(self, noisy, variance):
            return self.inner(noisy, variance)[:2]

    frames = frames_of(model=ClusteredChannel, K=400, M=16, T=2, snr_db=0)
    with torch.no_grad():
        own, none = (
            nmse_db(r.on_frames(frames), frames)
            for r in (SpatialReceiver(prior=NoVariance()), AdaptiveReceiver())
        )
    assert own < none - 0.5


@pytest.mark.parametrize(
    ("name", "channel"), [("turbo_mp_adaptive", "uplink"), ("turbo_mp_spatial", "clustered")]
)
def test_from_training_to_evaluation(name, channel, command, tmp_path):
    size = ["K=60", "M=4", "T=3", "N=24", f"channel={channel}", "progress=false"]
    command(
        "train",
        f"receiver={name}",
        *size,
        "frames=6",
        "layers=3",
        "validation_frames=2",
        "fit.draws=50",
        "fit.steps=2",
        "output_dir=run",
    )
    trained, start = load(tmp_path / "run/checkpoints/last.ckpt"), AdaptiveReceiver()
    assert not torch.equal(trained.layer.prior.log_profile_count, start.layer.prior.log_profile_count)
    command("evaluate", "checkpoint=run/checkpoints/last.ckpt", *size, "frames=2", "output_dir=out")
    assert [float(row["nmse_db"]) < -15 for row in rows_of(tmp_path / "out/results.csv")] == [True]


def test_detect_uses_it_by_default_and_writes_its_values(command, tmp_path):
    frames = frames_of(UPLINK, K=200, T=4)
    np.savez("in.npz", y=frames.y.numpy(), pilots=frames.pilots.dense().numpy())
    assert "turbo_mp_adaptive" in command("detect", "input=in.npz", "output=out.npz", "symbols=[0,5]").out
    result = np.load(tmp_path / "out.npz")
    np.testing.assert_array_equal(result["active"], frames.active)
    np.testing.assert_allclose(result["mean_delay"][frames.active], frames.mean_delay, atol=4e-7)
    assert np.corrcoef(result["frequency_offset"][frames.active], frames.frequency_offset)[0, 1] > 0.95
    assert result["channel_at"].shape == (2, 200, 8, 2, 72)


def test_a_files_own_profiles_learn_its_hardware_and_keep_to_its_grid(tmp_path):
    generator = torch.Generator().manual_seed(0)
    ripple = 1 + 0.3 * torch.randn(24, dtype=torch.complex64, generator=generator)
    channel = SampleChannel(TdlChannel().draw(600, 4, 24, 15e3, generator).response * ripple)
    scenario = Scenario(K=200, M=4, T=4, N=24)
    frames = simulate(scenario, 2, channel)
    save(fit_spatial(channel, scenario, draws=100, steps=0, width=0), tmp_path / "own.ckpt")
    assert level(tmp_path / "own.ckpt", frames) < level("turbo_mp_spatial", frames) - 6
    with pytest.raises(TurboMPError, match="N=24"):
        level(tmp_path / "own.ckpt", frames_of(K=200, M=4))
