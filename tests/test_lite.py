"""`turbo_mp_lite` and its blocks: dense algebra, the checkpoint, the doubts, the capture, and variants."""

import importlib
import math
import pickle
import shutil
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT, randn
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.channels import load_channel
from turbomp_nn import ModelFitWarning, Scenario, TurboMPError, load, make_pilots, save, simulate, train
from turbomp_nn.evaluation.metrics import channel_energy, decibels, nmse_db, squared_error
from turbomp_nn.link import TdlChannel
from turbomp_nn.link.frames import slope_delay
from turbomp_nn.operators.moving import MovingOperator, fit_basis
from turbomp_nn.receivers import LiteReceiver
from turbomp_nn.receivers.lite import Denoiser
from turbomp_nn.unfolding.amp_state import AmpState

SHIPPED = cache(lambda: load("turbo_mp_lite"))


def uplink(count=2, channel=None, **setting):
    return simulate(Scenario(**setting), count, load_channel("uplink", **channel or {}), seed=3)


def as_grid(y):
    """From `[frames, M, T, N]` complex."""
    return torch.view_as_real(y).permute(0, 3, 1, 4, 2).flatten(3)


def as_coefficients(x):
    """From `[frames, R, P, M, D]` complex."""
    return torch.stack([x.real, x.imag], 1).flatten(1, 3)


def small_operator(K=40, T=5, N=24, R=6):
    n = (torch.arange(N).double() - (N - 1) / 2) / N
    basis = torch.linalg.qr(n[:, None] ** torch.arange(R) + 0j).Q @ torch.linalg.qr(randn(R, R)).Q
    pilots = make_pilots("gaussian", K, T, N)
    A = MovingOperator(torch.stack([basis.real, basis.imag]), pilots, (-2, 4))
    return A, basis, pilots.unit(torch.arange(K)).to(basis)


def dense_channels(basis, T, x, shift):
    """`[frames, D, M, T, N]` by the formula of `operators.moving`."""
    t, n = ((torch.arange(count).double() - (count - 1) / 2) / count for count in (T, len(basis)))
    phi = torch.stack([torch.ones_like(t), t], 1)
    turn = (2j * math.pi * (shift[..., 0, None, None] * t[:, None] - shift[..., 1, None, None] * n)).exp()
    return torch.einsum("frpmd,nr,tp,fdtn->fdmtn", x, basis, phi / phi.norm(dim=0) + 0j, turn)


def test_the_products_are_the_channel_model_and_its_adjoint():
    A, basis, pilots = small_operator()
    devices, shift = torch.tensor([[3, 9, 0], [39, 3, 7]]), randn(2, 3, 2).real
    x, z = randn(2, 6, 2, 4, 3, seed=1), randn(2, 4, 5, 24, seed=2)
    rotated = A.rotated(A.pilots_of(devices), shift)
    y = (dense_channels(basis, 5, x, shift) * pilots[devices][:, :, None]).sum(1)
    torch.testing.assert_close(A.forward(as_coefficients(x), rotated), as_grid(y))
    back = (A.adjoint(as_grid(z), rotated) * as_coefficients(x)).sum()
    torch.testing.assert_close(back, (z.conj() * y).sum().real)


def test_the_jacobian_is_the_diagonal_of_the_dense_product_and_the_energy_is_that_of_complex_numbers():
    A, basis, _ = small_operator()
    slope, shift, x = randn(1, 3, 12).abs(), randn(1, 3, 2).real, randn(1, 6, 2, 4, 3)
    units = torch.eye(12).view(1, 6, 2, 12, 1).expand(-1, -1, -1, -1, 3).to(basis)
    diagonal = torch.einsum("fdctn,fdc->fnt", dense_channels(basis, 5, units, shift).abs().square(), slope)
    torch.testing.assert_close(A.jacobian(slope)[:, :, 0], diagonal.repeat(1, 1, 2))
    scaled = A.per_coefficient(slope) * as_coefficients(x)
    torch.testing.assert_close(A.energy(scaled), slope.square() * x.abs().square().mean(3).flatten(1, 2).mT)


@pytest.mark.parametrize("layout", [lambda x: x, torch.view_as_real], ids=["complex", "real"])
def test_the_amp_state_damps_the_onsager_term_frame_by_frame(layout):
    y, signal, first, second = randn(4, 2, 3, 5)
    damping = torch.tensor([0.25, 1.0]).double()
    state = AmpState.start(layout(y)).updated(layout(y), layout(first), 0.5)
    state = state.updated(layout(signal), layout(second), damping)
    expected = y - signal + torch.stack([0.375 * first[0] + 0.25 * second[0], second[1]])
    torch.testing.assert_close(state.residual, layout(expected))
    torch.testing.assert_close(state.power, expected.abs().square().mean((1, 2)))


def test_the_scan_is_a_matched_filter_over_the_delays():
    A, _, pilots = small_operator(K=300)
    z = randn(2, 3, 5, 24)
    ramps = (2j * math.pi * A.delays[:, None] * (torch.arange(24) - 11.5).double() / 24).exp()
    energy = torch.einsum("fmtn,ktn,jn->fkjm", z, pilots.conj(), ramps).abs().square().sum(3) / (5 * 24)
    score, delay = A.scan(as_grid(z))
    torch.testing.assert_close(score, energy.amax(2))
    assert torch.equal(delay, A.delays[energy.argmax(2)])


def test_the_newton_step_finds_the_offset_and_the_delay_and_keeps_the_channel():
    A, basis, _ = small_operator()
    true = torch.tensor([[[0.03, -0.05]]]).double()
    flat = torch.zeros(1, 6, 2, 1, 1, dtype=basis.dtype)
    flat[0, :, 0, 0, 0] = 1e3 * basis.conj().sum(0)
    channel = dense_channels(basis, 5, flat, true)
    columns = dense_channels(basis, 5, torch.eye(12).view(1, 6, 2, 12, 1) + 0j * flat, 0 * true)
    u = as_coefficients((columns.conj() * channel).sum((3, 4)).view(1, 6, 2, 1, 1))
    step, moved = A.realign(u, torch.ones(1, 1, 12).double())
    torch.testing.assert_close(step, true, rtol=0.03, atol=0)
    assert (moved - as_coefficients(flat)).norm() < 0.1 * (u - as_coefficients(flat)).norm()


def test_the_estimates_channels_follow_the_model_and_fade_far_from_the_pilots():
    A, basis, _ = small_operator()
    x, shift = randn(1, 6, 2, 3, 2) * torch.tensor([1, 0.03])[:, None, None], randn(1, 2, 2).real
    mean, ones = as_coefficients(x).movedim(-1, 1), torch.ones(1, 2)
    estimate = A.estimate(torch.tensor([[7, 2]]), mean, shift, ones, ones, residual=None)
    found = pickle.loads(pickle.dumps(estimate)).channel_at([0, 1, 2, 3, 4, 500])
    assert found.flatten(2).any(2).sum() == 2
    found = found[:, [7, 2]]
    torch.testing.assert_close(found[:, :, :, :5], dense_channels(basis, 5, x, shift), rtol=2e-3, atol=0)
    assert found[:, :, :, 5].abs().max() < 1e-6


def test_the_shipped_checkpoint_is_trained_and_close_to_the_adaptive_receiver():
    frames = uplink(4)
    untrained = LiteReceiver().requires_grad_(False)
    untrained.basis.copy_(SHIPPED().basis)
    estimate, adaptive = SHIPPED().on_frames(frames), load("turbo_mp_adaptive").on_frames(frames)
    assert torch.equal(estimate.active, frames.active)
    assert estimate.devices is estimate.candidates  # the name of release 0.3
    assert (
        nmse_db(estimate, frames)
        < nmse_db(adaptive, frames) + 0.4
        < nmse_db(untrained.on_frames(frames), frames)
    )
    predicted = decibels(8 * 72 * estimate.error_var.sum() / squared_error(estimate, frames).sum())
    assert abs(predicted) < 1.5
    assert (estimate.frequency_offset[frames.active] - frames.frequency_offset).std() < 40
    assert (estimate.mean_delay[frames.active] - frames.mean_delay).std() < 0.25e-6
    later = squared_error(estimate, frames, [13]).sum() / channel_energy(frames, [13]).sum()
    assert decibels(later) < -12


@pytest.mark.parametrize(
    ("setting", "limit"),
    [
        ({"activity_rate": 0.002, "snr_db": 20}, -34),
        ({"activity_rate": 0.01, "snr_db": -10}, -10),
        ({"activity_rate": 0.065, "snr_db": 20}, -24),
        ({"T": 4, "activity_rate": 0.03}, -21),
        ({"T": 12}, -26),
        ({"M": 1}, -21),
        ({"M": 32}, -24.5),
        ({"K": 30, "activity_rate": 0.9, "pilots": "qpsk"}, -26),
        ({"K": 4000, "activity_rate": 0.01}, -25),
        *(({"pilots": family}, -24) for family in ("gaussian", "hadamard", "zadoff_chu")),
    ],
    ids=str,
)
def test_one_checkpoint_serves_every_setting_without_a_doubt(setting, limit):
    frames = uplink(**setting)
    estimate = SHIPPED()(frames.y, frames.pilots, diagnose=setting.get("snr_db", 0) >= 0)
    assert nmse_db(estimate, frames) < limit
    assert not any(flag.any() for flag in estimate.doubts.values())
    assert all(len(row.unique()) == len(row) for row in estimate.candidates)


def test_it_finds_nobody_in_noise_and_stays_finite_without_noise():
    pilots = make_pilots("dft", 1000, 8, 72)
    y = torch.cat([randn(3, 8, 8, 72, dtype=torch.complex64), torch.zeros(1, 8, 8, 72)])
    estimate = SHIPPED()(y, pilots, diagnose=False)
    assert not estimate.active.any() and estimate.activity_llr.isfinite().all()
    assert estimate.channels_of(torch.arange(4)[:, None], estimate.candidates).isfinite().all()
    frames = uplink(activity_rate=0.003, snr_db=100)
    assert nmse_db(SHIPPED().on_frames(frames), frames) < -25


@pytest.mark.parametrize(
    ("doubt", "setting", "channel"),
    [
        ("candidates_full", {"activity_rate": 0.11}, {}),
        ("outside_training", {"T": 14}, {}),
        (
            "outside_training",
            {"snr_db": 45, "activity_rate": 0.005},
            {"frequency_offset_hz": 0, "doppler_hz": 0},
        ),
        ("outside_training", {}, {"frequency_offset_hz": [-1200, 1200]}),
        ("outside_training", {}, {"doppler_hz": 400}),
        ("outside_training", {}, {"delay_spread_ns": 2000}),
        ("outside_training", {}, {"timing_offset_us": [-4, 0]}),
        ("outside_training", {"activity_rate": 0.01}, {"timing_offset_us": 30}),
        ("interference", {}, {"interference_db": 20}),
        ("interference", {}, {"interference_db": 30, "jammed_subcarriers": 2}),
    ],
    ids=str,
)
def test_a_frame_that_it_cannot_serve_is_flagged(doubt, setting, channel):
    frames = uplink(1, channel, **setting)
    with pytest.warns(ModelFitWarning):
        assert SHIPPED()(frames.y, frames.pilots).doubts[doubt].all()


def test_pilot_symbols_that_do_not_follow_one_another_are_flagged():
    frames = uplink(1, K=100, M=2, T=4)
    SHIPPED()(frames.y, frames.pilots, symbol_times=np.array([3, 4, 5, 6]) / 14e3)
    with pytest.warns(ModelFitWarning, match="pilot symbols"):
        SHIPPED()(frames.y, frames.pilots, symbol_times=np.array([3, 4, 6, 7]) / 14e3)


def test_pilots_grids_and_depths_that_it_cannot_serve_are_refused_by_name():
    pilots = make_pilots("qpsk", 64, 4, 72).dense()
    gap = pilots.clone()
    gap[:, :, 36] = 0
    cases = {
        "repeated over the symbols": (pilots[:, :1].expand(-1, 4, -1), {}),
        "carry no pilot": (gap, {}),
        "sub-band": (make_pilots("half_band", 64, 4, 72).dense(), {}),
        "T=1": (pilots[:, :1], {}),
        "turbomp-train receiver=turbo_mp_lite N=48": (pilots[..., :48], {}),
        "turbo_mp_flat": (pilots[..., :1], {}),
        "subcarrier_spacing=30000": (pilots, {"subcarrier_spacing": 30e3}),
        "has 10 layers": (pilots, {"layers": 11}),
    }
    for cause, (book, options) in cases.items():
        with pytest.raises(TurboMPError, match=cause):
            SHIPPED()(book[:2, None], book, **options)
    for options in ({"rank": 73}, {"capacity": 0}, {"trained_for": {"T": 4}}, {"trained_for": {"speed": 1}}):
        with pytest.raises(TurboMPError, match=next(iter(options))):
            LiteReceiver(**options)
    with pytest.raises(TurboMPError, match="turbo_mp_flat"):
        LiteReceiver(N=1)
    with pytest.raises(TurboMPError, match="repeated over the symbols"):  # also in training mode
        LiteReceiver(layers=1)(pilots[:2, None], pilots[:, :1].expand(-1, 4, -1))


def test_the_llr_ranks_all_devices_even_beyond_a_full_candidate_set():
    frames = uplink(2, {"gain_db": 0}, K=200, M=4, activity_rate=0.1)
    estimate = SHIPPED().on_frames(frames)
    torch.testing.assert_close(estimate.activity_llr.sigmoid(), estimate.activity_prob, rtol=0, atol=1e-3)
    assert estimate.activity_llr.max() > 100 and len(estimate.activity_llr.unique()) > 390
    estimate = load("turbo_mp_lite", capacity=8).on_frames(frames)
    llr, others = estimate.activity_llr, estimate.activity_prob == 0
    missed, silent = llr[others & frames.active], llr[others & ~frames.active]
    assert len(missed) > 10 and (missed[:, None] > silent).float().mean() > 0.99


def test_side_information_capacity_and_subcarrier_order_take_effect():
    frames = uplink(1, K=200, M=2, snr_db=-10)
    y, pilots = frames.y, frames.pilots.dense()

    def run(*given, receiver=SHIPPED, **options):
        return receiver()(*given, diagnose=False, **options)

    usual = run(y, pilots)
    assert run(y, pilots, activity_rate=0.5).activity_prob.sum() > usual.activity_prob.sum() + 3
    assert run(y, pilots, noise_var=100.0).activity_prob.sum() < usual.activity_prob.sum() / 2
    assert run(y, pilots, channel_gain=3.0).channel_gain.item() == pytest.approx(3)
    assert run(y, pilots, receiver=lambda: load("turbo_mp_lite", capacity=7)).candidates.shape == (1, 7)
    shifted = run(torch.fft.ifftshift(y, -1), torch.fft.ifftshift(pilots, -1), subcarrier_order="fft")
    torch.testing.assert_close(torch.fft.fftshift(shifted.channel, -1), usual.channel, rtol=0, atol=1e-3)


def test_between_input_and_output_it_reads_no_value_and_no_size_depends_on_the_data():
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            assert not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {
                *function.tags
            } or (function is torch.ops.aten.index.Tensor and args[1][0].dtype == torch.long), function
            return function(*args, **kwargs or {})

    frames = uplink(1, K=100, M=2)
    receiver, y = SHIPPED(), torch.view_as_real(frames.y)
    graph = receiver.export_graph(frames.pilots, [0.0])
    with Watch():
        estimate, _, _ = graph(1e-25 * y)
    torch.testing.assert_close(1e25 * estimate.channel, receiver.on_frames(frames).channel, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_torch_compile_captures_it_whole_and_follows_a_change_of_pilots_or_precision():
    torch.compiler.reset()
    compiled = torch.compile(SHIPPED(), fullgraph=True, backend="eager")
    first, second = (uplink(K=100, M=2, T=4, pilots=family) for family in ("qpsk", "gaussian"))
    for frames, pilots in ((first, first.pilots), (second, second.pilots), (second, second.pilots.dense())):
        got, expected = compiled(frames.y, pilots, layers=3), SHIPPED().on_frames(frames, layers=3)
        torch.testing.assert_close(got.channel, expected.channel, rtol=0, atol=1e-3)
        torch.testing.assert_close(got.noise_var, expected.noise_var, rtol=1e-3, atol=0)
        assert "candidates_full" in got.doubts
    with pytest.raises(TurboMPError, match="random-like"):
        compiled(second.y, pilots[:, :1].repeat(1, 4, 1), layers=3)
    with torch.autocast("cpu"), pytest.raises(Exception, match="too coarse"):
        compiled(second.y, pilots, layers=3)
    torch.set_float32_matmul_precision("high")
    try:
        with pytest.raises(Exception, match="too coarse"):
            compiled(second.y, second.pilots, layers=3)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_fit_decorrelates_the_coefficients_and_follows_the_bandwidth():
    def fitted(steps, N=72):
        return torch.complex(*fit_basis(load_channel("uplink"), Scenario(N=N), draws=300, steps=steps))

    def correlation(basis):
        """Between the first and the third coefficient of channels with a short delay spread."""
        g = simulate(Scenario(), 2, TdlChannel(delay_spread_ns=100)).response
        g = g * (2j * math.pi * slope_delay(g, 1.0)[:, None, None] * torch.arange(72)).exp()
        x = (g @ basis.conj()).flatten(0, 1)
        return abs(torch.vdot(x[:, 0], x[:, 2])) / (x[:, 0].norm() * x[:, 2].norm())

    basis = fitted(100)
    assert correlation(basis) < 0.7 * correlation(fitted(0))
    torch.testing.assert_close(basis.mH @ basis, torch.eye(basis.shape[1]) + 0j, rtol=0, atol=1e-4)
    assert fitted(0, N=24).shape[1] < basis.shape[1] < fitted(0, N=144).shape[1]


def test_blocked_devices_change_neither_the_recorded_ranges_nor_the_basis():
    class Blocked(TdlChannel):
        share = 0.3

        def draw(self, devices, *arguments):
            drawn = super().draw(devices, *arguments)
            drawn.response[: int(self.share * devices)] = 0
            return drawn

    scenario, receiver, ranges, bases = Scenario(M=2), LiteReceiver(layers=1), [], []
    for channel in (TdlChannel(timing_offset_us=3), Blocked(timing_offset_us=3)):
        receiver.note_training(channel, scenario, None, None)
        ranges.append([*receiver.trained_for["delay_spread_ns"], *receiver.trained_for["delay_us"]])
        bases.append(torch.complex(*fit_basis(channel, scenario, 4, 300, 0)))
    np.testing.assert_allclose(*ranges, rtol=0.2)
    assert (bases[0].mH @ bases[1]).norm() > 0.99 * 2
    channel.share = 1
    with pytest.raises(TurboMPError, match="are zero"):
        fit_basis(channel, scenario, draws=10)


def test_it_trains_layer_by_layer_on_another_grid_and_records_what_it_saw(command):
    keys = ["receiver=turbo_mp_lite", "K=100", "N=24", "subcarrier_spacing=30000", "layers=3", "frames=12"]
    keys += ["+options.width=8", "+options.capacity=20", "fit.rank=5", "fit.draws=200", "fit.steps=5"]
    keys += ["channel.timing_offset_us=[5,7]", "T_range=[3,5]", "validation_frames=2", "progress=false"]
    command("train", *keys, "output_dir=run")
    receiver = load("run/checkpoints/last.ckpt")
    assert [receiver.options[key] for key in ("layers", "rank", "width", "capacity")] == [3, 5, 8, 20]
    assert receiver.denoiser.last.weight.any() and receiver.schedule.log_factor[2].any()
    trained_for = receiver.options["trained_for"]
    assert trained_for["T"] == [3, 5] and 5 < trained_for["delay_us"][0] < trained_for["delay_us"][1] < 7.6
    scenario = Scenario(K=100, N=24, T=4, subcarrier_spacing=30e3)
    frames = simulate(scenario, 2, TdlChannel(timing_offset_us=[5, 7]))
    assert nmse_db(receiver.on_frames(frames), frames) < -12


class Scaled(Denoiser):
    """A user's denoiser."""

    def __init__(self, rank, width, layers):
        super().__init__(rank, width, layers)
        self.factor = torch.nn.Parameter(torch.tensor(0.9))

    def forward(self, *inputs):
        decision = super().forward(*inputs)
        return decision._replace(shrink=self.factor * decision.shrink)


def test_a_variant_with_another_denoiser_trains_reloads_and_keeps_its_doubts(tmp_path):
    make, scenario = partial(LiteReceiver, layers=2, denoiser=Scaled), Scenario(K=100, M=2, T=4)
    receiver, unfitted = make(), make().basis
    settings = {"frames": 2, "layers": 2, "validation_frames": 1, "fit": {"draws": 100, "steps": 1}}
    train(receiver, scenario, T_range=(4, 5), progress=False, **settings)
    assert receiver.denoiser.factor != 0.9 and (receiver.basis - unfitted).norm() > 1
    save(receiver, tmp_path / "mine.ckpt")
    frames = uplink(1, K=100, M=2, T=8)
    for options in ({"factory": make}, {"denoiser": Scaled}):
        with pytest.warns(ModelFitWarning):
            estimate = load(tmp_path / "mine.ckpt", **options)(frames.y, frames.pilots)
        assert torch.equal(estimate.activity_llr, receiver.on_frames(frames).activity_llr)
        assert estimate.doubts["outside_training"].all(), "it was trained for T of 4 to 5"


def test_a_denoiser_that_breaks_the_contract_is_refused():
    class OneFactor(Denoiser):
        def forward(self, *inputs):
            decision = super().forward(*inputs)
            return decision._replace(shrink=decision.shrink.mean(2, keepdim=True))

    with pytest.raises(TurboMPError, match=r"\[80, 24\].*not \[\[80, 1\]"):
        LiteReceiver(denoiser=OneFactor(12, 64, 10)).on_frames(uplink(1, K=100, M=2))
    with pytest.raises(TurboMPError, match="_target_"):
        LiteReceiver(denoiser="my_module.MyDenoiser")


def test_a_copy_of_the_folder_runs_its_own_files(tmp_path, monkeypatch):
    folder = Path(shutil.copytree(ROOT / "turbomp_nn/receivers/lite", tmp_path / "copied_lite"))
    for name, edit in {"layers": "ALIGNING_LAYERS = 0", "denoiser": "_LLR_OF_NOTHING = -1e9"}.items():
        with open(folder / f"{name}.py", "a", encoding="utf-8") as file:
            print(edit, file=file)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        receiver = importlib.import_module("copied_lite").LiteReceiver(layers=1)
    finally:
        for name in [name for name in sys.modules if name.startswith("copied_lite")]:
            del sys.modules[name]
    estimate = receiver.on_frames(uplink(1, K=100, M=2))
    assert not estimate.frequency_offset.any() and estimate.activity_llr.min() < -1e8
