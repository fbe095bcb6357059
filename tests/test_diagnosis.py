"""Doubtful answers are flagged with their cause, and sound ones are not."""

import warnings
from dataclasses import replace

import pytest
import torch
from conftest import PRACTICAL, randn

from turbomp_nn import ModelFitWarning, Scenario, TurboMPError, as_pilots, load, make_pilots, simulate
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.interface import Estimate, Receiver, diagnosis, residual
from turbomp_nn.interface.problem import normalise
from turbomp_nn.link import TdlChannel

MEDIUM = Scenario(K=600, M=4, T=8, activity_rate=0.04)
BROAD = TdlChannel(list("ABCCDE"), [20, 1200], [0, 2.2], [-12, 12], 0.3)
quietly = pytest.mark.filterwarnings("ignore::turbomp_nn.ModelFitWarning")


def shown(estimate):
    return {symptom for symptom, frames in estimate.doubts.items() if frames.any()}


@pytest.mark.parametrize("name", ["turbo_mp_subspace", "turbo_mp_mixture"])
@pytest.mark.parametrize(
    ("impairment", "symptom"),
    [
        ({"frequency_offset_hz": [-350, 350]}, diagnosis.TIME_VARYING),
        ({"doppler_hz": 100}, diagnosis.TIME_VARYING),
        ({"timing_offset_us": [-1, 1]}, diagnosis.OUTSIDE_BASIS),
        ({"interference_db": 20}, diagnosis.INTERFERENCE),
        ({"interference_db": 40, "jammed_subcarriers": 2}, diagnosis.INTERFERENCE),
        ({"interference_db": 20, "jammed_subcarriers": 2}, diagnosis.INTERFERENCE),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_static_receivers_say_when_they_are_out_of_their_depth(name, impairment, symptom):
    frames = simulate(MEDIUM, 3, TdlChannel(**impairment), seed=11)
    with pytest.warns(ModelFitWarning, match="turbo_mp_adaptive"):
        estimate = load(name)(frames.y, frames.pilots)
    assert estimate.doubts[symptom].all()
    assert shown(estimate) <= {
        symptom,
        diagnosis.NEGATIVE_DELAY,
        diagnosis.UNDECIDED,
        diagnosis.NOT_CONVERGED,
    }


@pytest.mark.parametrize("name", ["turbo_mp_nn", "turbo_mp_subspace", "turbo_mp_mixture", "td_gturbo_mmv"])
@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(K=150, M=1, T=2, snr_db=20),
        Scenario(K=300, M=8, T=4, snr_db=40, activity_rate=0.01),
        Scenario(K=300, M=4, T=4, snr_db=0, activity_rate=0.08),
        Scenario(K=100, M=2, T=2, snr_db=30, pilots="gaussian"),
    ],
    ids=["one antenna", "few devices", "low SNR", "uneven pilots"],
)
def test_a_receivers_own_population_is_not_flagged(name, scenario):
    frames = simulate(scenario, 6, BROAD if "mixture" in name else None, seed=12)
    with warnings.catch_warnings(action="error"):
        assert not load(name)(frames.y, frames.pilots, frames.noise_var, 1.0).doubtful.any()


@quietly
def test_an_iteration_cut_short_is_not_blamed_on_the_delays():
    frames = simulate(MEDIUM, 2, seed=13)
    assert diagnosis.OUTSIDE_BASIS not in shown(load("turbo_mp_subspace")(frames.y, frames.pilots, layers=2))


def test_a_frame_of_the_stated_noise_alone_is_no_cause_for_doubt(small_frames):
    y = 0.1**0.5 * randn(8, 4, 2, 72, dtype=torch.complex64)
    assert not load("turbo_mp_nn")(y, small_frames.pilots, 0.1).doubtful.any()


@quietly
def test_frames_are_judged_alike_in_groups_and_alone(monkeypatch):
    still, moving = (simulate(MEDIUM, 2, TdlChannel(doppler_hz=hz), seed=14) for hz in (0, 300))
    y = torch.cat([still.y[:1], moving.y, still.y[1:]])
    for group in (2**30, 1):
        monkeypatch.setattr(residual, "_GROUP", group)
        doubts = load("turbo_mp_subspace")(y, still.pilots).doubts
        assert doubts[diagnosis.TIME_VARYING].tolist() == [False, True, True, False]


@pytest.mark.parametrize("name", PRACTICAL)
def test_a_real_y_is_flagged(name, small_frames):
    y = torch.cat([small_frames.y[:1].real, small_frames.y[1:2]])
    with pytest.warns(ModelFitWarning, match="y is real-valued"):
        estimate = load(name)(y, small_frames.pilots)
    assert estimate.doubts[diagnosis.REAL_Y].tolist() == [True, False]


@pytest.mark.parametrize("name", ["turbo_mp_subspace", "turbo_mp_mixture", "covariance_ml"])
def test_fft_order_is_flagged_unless_it_is_stated(name):
    frames, receiver = simulate(MEDIUM, 2, seed=15), load(name)
    y, pilots = (torch.fft.ifftshift(x, -1) for x in (frames.y, frames.pilots.dense()))
    with pytest.warns(ModelFitWarning, match="subcarrier_order=fft"):
        estimate = receiver(y, pilots, 0.1)
    assert estimate.doubts[diagnosis.FFT_ORDER].all() and shown(estimate) == {diagnosis.FFT_ORDER}
    assert not receiver(y, pilots, 0.1, subcarrier_order="fft").doubtful.any()


@quietly
@pytest.mark.parametrize("family", ["dft", "gaussian"])
def test_a_stated_fft_order_comes_back_in_that_order(family):
    frames, receiver = simulate(Scenario(K=60, M=2, T=2, N=25, pilots=family), 2), load("turbo_mp_em", Q=3)
    dc_first = [*range(12, 25), *range(12)]
    y, pilots = frames.y[..., dc_first], 3 * frames.pilots.dense()[..., dc_first]
    rising = receiver(frames.y, 3 * frames.pilots.dense(), layers=4, history=True)
    stated = receiver(y, pilots, layers=4, history=True, subcarrier_order="fft")
    for a, b in zip((rising, *rising.history), (stated, *stated.history), strict=True):
        torch.testing.assert_close(b.channel, a.channel[..., dc_first], rtol=0, atol=1e-4)


class Picky(Receiver):
    """Finds nothing, and has a doubt of its own about chunks of one frame."""

    def coefficient_count(self, N):
        return 1

    def chunk_size(self, frames, M, pilots):
        return 3

    def infer(self, problem, layers, history):
        self.problem, (frames, M, _), K = problem, problem.y.shape, problem.pilots.K
        doubts = {"it is alone": torch.tensor([True])} if frames == 1 else {}
        x, basis = problem.y.new_zeros(frames, K, M, 1), problem.y.new_ones(problem.pilots.N, 1)
        return Estimate(torch.zeros(frames, K), x, basis, doubts=doubts)

    def find_doubts(self, estimate, problem):
        return {"it is first": torch.arange(len(problem.y)) == 0}


def test_a_receiver_brings_doubts_of_its_own(small_frames):
    with pytest.warns(ModelFitWarning, match="2 of 4 frames it is first; in 1 of 4 frames it is alone"):
        estimate = Picky()(small_frames.y, small_frames.pilots)
    assert estimate.doubts["it is alone"].tolist() == [False, False, False, True]
    assert Picky().on_frames(small_frames).doubts.keys() == {"it is alone"}


def test_the_grid_reaches_the_receiver(small_frames):
    receiver, scenario = Picky(), replace(small_frames.scenario, subcarrier_spacing=3e4, symbol_duration=4e-5)
    receiver(small_frames.y, small_frames.pilots, diagnose=False)
    assert (receiver.problem.spacing, receiver.problem.symbol_duration) == (None, None)
    receiver.on_frames(replace(small_frames, scenario=scenario))
    assert (receiver.problem.spacing, receiver.problem.symbol_duration) == (3e4, 4e-5)


def on_subcarriers(own):
    """Frames in which device k uses the subcarriers `own[k % len(own)]`."""
    frames = simulate(Scenario(K=200, M=4, T=4), 2, seed=16)
    whole = frames.pilots.dense()
    pilots = whole * own[torch.arange(200) % len(own), None]
    return frames, frames.y + torch.einsum("ktn,fkmn->fmtn", pilots - whole, frames.channel), pilots


THIRDS, COMB = (part == torch.arange(3)[:, None] for part in (torch.arange(72) // 24, torch.arange(72) % 3))


@pytest.mark.parametrize("name", PRACTICAL)
def test_sub_band_pilots_are_served_or_refused(name):
    (frames, y, pilots), receiver = on_subcarriers(THIRDS), load(name)
    if name in ("covariance_ml", "td_vector_amp", "td_vector_amp_flat") or receiver.serves_sub_bands:
        assert torch.equal(receiver(y, pilots, diagnose=False).active, frames.active)
    else:
        with pytest.raises(TurboMPError, match=r"sub-band pilots.*33%.*turbo_mp_adaptive"):
            receiver(y, pilots)


def test_a_comb_is_no_sub_band_and_a_receiver_may_speak_for_itself():
    frames, y, pilots = on_subcarriers(COMB)
    estimate = load("turbo_mp_subspace")(y, pilots)
    assert nmse_db(estimate, frames) < -18 and not estimate.doubtful.any()
    (_, y, pilots), own = on_subcarriers(THIRDS), Picky()
    own(y, pilots, diagnose=False)
    own.serves_sub_bands = False
    with pytest.raises(TurboMPError, match="Picky cannot serve"):
        own(y, pilots)


ON_THE_ENGINE = ["turbo_mp_nn", "turbo_mp_em", "turbo_mp_subspace", "turbo_mp_mixture", "turbo_mp_adaptive"]


@quietly
@pytest.mark.parametrize("name", ON_THE_ENGINE)
@pytest.mark.parametrize("M", [1, 4])
def test_nobody_is_an_ordinary_answer_to_noise_of_unknown_power(name, M):
    gains = torch.logspace(0, 0.1, M)[:, None, None]  # antennas that differ by up to 2 dB
    estimate = load(name)(gains * randn(8, M, 4, 72, dtype=torch.complex64), make_pilots("dft", 300, 4, 72))
    nobody = ~estimate.active.any(1)
    assert nobody.any() and torch.equal(estimate.doubtful, ~nobody)


@quietly
@pytest.mark.parametrize("name", ["turbo_mp_subspace", "turbo_mp_adaptive"])
def test_one_weak_device_in_noise_is_an_ordinary_answer(name):
    pilots = make_pilots("dft", 300, 4, 72)
    y = randn(3, 4, 4, 72, dtype=torch.complex64) + 0.35 * pilots.dense()[7]
    estimate = load(name)(y, pilots)
    assert estimate.active.nonzero()[:, 1].tolist() == [7] * 3
    assert (estimate.residual_share > 0.85).all() and not estimate.doubtful.any()


@pytest.mark.parametrize(("M", "devices"), [(1, 1), (2, 3), (4, 10), (8, 50)])
def test_wrong_pilots_are_told_from_noise_by_their_structure(M, devices):
    scenario = Scenario(K=600, M=M, activity_rate=devices / 600)
    frames = simulate(scenario, 6, TdlChannel(delay_spread_ns=600), seed=17)
    with pytest.warns(ModelFitWarning, match="wrong pilots"):
        estimate = load("turbo_mp_subspace")(frames.y, make_pilots("qpsk", 600, 8, 72))
    assert estimate.doubts[diagnosis.UNEXPLAINED][frames.active.any(1)].all()


@pytest.mark.parametrize(
    ("M", "T", "N", "comb"), [(1, 1, 72, 1), (2, 1, 13, 1), (4, 2, 72, 3), (16, 1, 25, 1)]
)
def test_noise_is_rarely_said_to_have_structure(M, T, N, comb):
    frames, pilots = 500, as_pilots(randn(3, T, N) * (torch.arange(N) % comb == 0))
    problem, _ = normalise(randn(frames, M, T, N, seed=1), pilots, torch.zeros(()))
    nothing = Estimate(torch.zeros(frames, 3), problem.y.new_zeros(frames, 3, M, 1), problem.y.new_ones(N, 1))
    assert not any(part.structured.any() for part in residual.residuals(nothing, problem, M))


@pytest.mark.parametrize("length", [1, 6, 7])
def test_the_median_is_pytorchs(length):
    x = randn(3, 2, length).real
    assert torch.equal(residual.median(x), x.median(-1).values)
