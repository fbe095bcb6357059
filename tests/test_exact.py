"""The exact linear step against dense algebra, and the default receiver on structured pilots."""

import math
import warnings

import pytest
import torch

from benchmarks import pilot_books, prach
from turbomp_nn import ModelFitWarning, Scenario, TurboMPError, load, make_pilots, simulate
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import ClusteredChannel, TdlChannel
from turbomp_nn.link.motion import leak
from turbomp_nn.radio.nr_pilots import dmrs_pilots, prach_pilots, srs_pilots
from turbomp_nn.receivers import AdaptiveReceiver
from turbomp_nn.receivers.adaptive import ChannelPrior
from turbomp_nn.unfolding.exact import JointPosterior

pytestmark = pytest.mark.filterwarnings("error::turbomp_nn.ModelFitWarning")


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def link(pilots, devices, snr_db=20, M=4, delays=0.0, offsets=0.0, times=None, gains=1.0):
    """One frame of two-path channels, `[M, T, N]` each. Delays and offsets are in cycles."""
    (_, T, N), D = pilots.shape, len(devices)
    delays, offsets, gains = (torch.as_tensor(x).double().expand(D) for x in (delays, offsets, gains))
    paths = torch.exp(
        -2j * math.pi * (delays[:, None] + torch.tensor([0, 0.003]))[..., None] * torch.arange(N)
    )
    static = gains[:, None, None] * normal(D, M, 2, seed=1) / 2**0.5 @ paths
    times = torch.arange(T) if times is None else torch.as_tensor(times)
    channel = static[:, :, None] * torch.exp(2j * math.pi * offsets[:, None] * times)[:, None, :, None]
    return ((pilots[devices, None] * channel).sum(0) + 10 ** (-snr_db / 20) * normal(M, T, N))[None], channel


def error_db(estimate, devices, channel, symbols=None):
    found = estimate.detected(range(channel.shape[2]) if symbols is None else symbols)
    assert found.device.tolist() == devices
    return 10 * math.log10((found.channel - channel).abs().square().sum() / channel.abs().square().sum())


@pytest.mark.parametrize("seed", range(4))
def test_the_step_is_dense_gaussian_conditioning(seed):
    counts, S, E, M = torch.tensor([[3, 2, 0, 4, 2], [1, 3, 2, 0, 1]]), 2, 14, 3
    owners = [torch.arange(5).repeat_interleave(row) for row in counts]
    A = 3 * normal(2, S, E, 11, seed=seed) * (torch.arange(11) < counts.sum(1)[:, None, None, None])
    x = normal(2, S, 11, M, seed=seed + 9)
    for frame, owner in enumerate(owners):  # the second candidate is silent, and so is the last
        x[frame, :, : len(owner)] *= ((owner != 1) & (owner != 4))[:, None]
    y, zeros = A @ x + normal(2, S, E, M, seed=seed + 20), torch.zeros(2, 6, dtype=torch.float64)
    posterior = JointPosterior(A, counts, y, S * E * M, zeros[:, 0], zeros[:, :5], zeros, zeros[:, 0] > 0)
    message = posterior.extrinsic()
    assert posterior.active.int().tolist() == [[1, 0, 0, 1, 0], [1, 0, 1, 0, 0]]

    for frame, owner in enumerate(owners):
        columns, active = A[frame, :, :, : len(owner)], posterior.active[frame][owner]

        def covariance(chosen, columns=columns):
            return torch.eye(E) + columns[..., chosen] @ columns[..., chosen].mH

        def evidence(C, y=y[frame]):
            energy = (y.conj() * torch.linalg.solve(C, y)).real.sum()
            return -M * torch.linalg.slogdet(C).logabsdet.sum() - S * E * M * energy.log()

        for d in owner.unique():
            own = owner == d
            with_it, without, mine = covariance(active | own), covariance(active & ~own), columns[..., own]
            places = own.nonzero()[:, 0]
            expected = (
                evidence(with_it) - evidence(without),
                mine.mH @ torch.linalg.solve(with_it, y[frame]),
                1 - (mine.conj() * torch.linalg.solve(with_it, mine)).real.sum(1),
                (mine.conj() * torch.linalg.solve(without, mine)).real.sum(1),
            )
            found = message.llr[frame, d], *(part[frame][:, places] for part in message[1:])
            torch.testing.assert_close(found, expected)
        torch.testing.assert_close(posterior.log_marginal[frame], evidence(covariance(active)))


@pytest.mark.parametrize("seed", [1000, 1001, 1002, 1003, 1012, 1025, 1029, 1035])
def test_random_books_come_near_lmmse_that_is_told_the_active_set(seed):
    outcome = pilot_books.run(pilot_books.draw_case(seed), load("turbo_mp_adaptive"))
    assert outcome.gap < 3 and outcome.wrong == 0


def test_a_frame_that_all_shifts_fill_is_not_taken_for_noise():
    pilots, devices = prach_pilots(139, 2), list(range(64))
    y, channel = link(pilots, devices, snr_db=10)
    assert error_db(load("turbo_mp_adaptive")(y, pilots, diagnose=False), devices, channel) < -12


@pytest.mark.parametrize("seed", [1119, 1171, 1191])
def test_a_shared_profile_finds_a_crowd_that_looks_like_noise(seed):
    case = pilot_books.draw_case(seed)
    outcome = pilot_books.run(case, load("turbo_mp_adaptive"))
    assert outcome.gap < 0 and outcome.wrong < 0.1 * case.active.numel() and outcome.flagged
    assert pilot_books.run(case, AdaptiveReceiver(settings={"most_fit_elements": 1})).gap > 3


def test_a_second_run_wins_back_the_loss_at_the_edges_of_the_segments():
    case = pilot_books.draw_case(1097)
    with_it, without = (
        pilot_books.run(case, AdaptiveReceiver(settings={"most_fit_elements": most})) for most in (600, 1)
    )
    assert with_it.gap < 0 and without.gap > 2


def test_a_second_run_is_refused_where_the_devices_have_delays_of_their_own():
    scenario = Scenario(K=16, M=2, T=1, N=72, activity_rate=0.9, snr_db=20)
    frames = simulate(scenario, 8, TdlChannel(timing_offset_us=[0, 2.5], gain_db=[-10, 10]), srs_pilots(72))
    usual, first_only = (
        AdaptiveReceiver(settings=settings)(frames.y[:2], frames.pilots, diagnose=False)
        for settings in ({}, {"most_fit_elements": 1})
    )
    # On these two frames the shared profile would lose 4 and 6 dB.
    assert usual.crowded.all() and torch.equal(usual.channel, first_only.channel)


def test_least_prob_drops_candidates_of_the_exact_step_and_a_setting_of_amp_is_named():
    pilots = prach_pilots(139, 13)
    y = link(pilots, [3, 30], snr_db=0, M=2)[0]
    usual, forgetful = (
        AdaptiveReceiver(settings=settings)(y, pilots, layers=3, diagnose=False)
        for settings in ({}, {"least_prob": 0.99})
    )
    assert usual.detected().device.tolist() == [3, 30] and forgetful.detected().device.tolist() == [3]
    with pytest.warns(UserWarning, match="no mode_step"):
        AdaptiveReceiver(settings={"mode_step": 0})(y, pilots, layers=1, diagnose=False)


def test_a_setting_of_the_exact_step_is_named_under_amp(small_frames):
    receiver = AdaptiveReceiver(settings={"spur_rejection_db": 50})
    with pytest.warns(UserWarning, match="AMP, which has no spur_rejection_db"):
        receiver.on_frames(small_frames, layers=1)


def test_a_scan_looks_again_for_the_last_device_of_a_full_frame():
    outcome = pilot_books.run(pilot_books.draw_case(2063), load("turbo_mp_adaptive"))
    assert outcome.gap < 3 and outcome.wrong == 0


def test_a_second_run_replaces_only_its_own_frame_and_the_last_of_the_history():
    case, receiver = pilot_books.draw_case(1119), load("turbo_mp_adaptive")
    y = torch.cat([link(case.pilots, [5], M=2)[0].to(case.y), case.y[:1], 0 * case.y[:1]])
    together = receiver(y, case.pilots, layers=20, history=True, diagnose=False)
    assert together.active[0].nonzero().tolist() == [[5]] and not together.active[2].any()
    assert together.active[1].equal(case.active[0]) and len(together.history) == 20
    torch.testing.assert_close(together.history[-1].channel, together.channel)
    for frame in range(3):
        alone = receiver(y[frame, None], case.pilots, layers=20, diagnose=False)
        torch.testing.assert_close(together.channel[frame], alone.channel[0], atol=1e-4, rtol=0)


def test_preambles_are_found_at_the_mark_and_empty_occasions_stay_empty():
    mark = prach.Mark("A1", 30e3, "AWGN", 2, -9.1)
    receiver = prach.Adaptive(mark)
    assert prach.detection_rate(receiver, mark, mark.snr_db, 40, seed=7) >= 0.95
    assert prach.false_alarms(receiver, mark, 100, seed=7) == 0


@pytest.mark.parametrize("name", ["turbo_mp_adaptive", "turbo_mp_spatial"])
def test_the_delay_range_grows_to_the_zone_of_a_cyclic_shift(name):
    pilots, devices, delays = prach_pilots(839, 119), [3, 4, 20], torch.tensor([24e-6, 95e-6, 0])
    y, _ = link(pilots, devices, snr_db=0, M=2, delays=1250 * delays)
    estimate = load(name)(y, pilots, subcarrier_spacing=1250)
    assert estimate.linear_step == "exact" and estimate.detected().device.tolist() == devices
    assert (estimate.mean_delay[0, devices] - delays - 1.2e-6).abs().max() < 1.3e-6
    assert not estimate.offset_observable.any() and not estimate.frequency_offset.any()


def test_the_leakage_of_an_offset_makes_no_second_preamble():
    pilots = prach_pilots(839, 119)
    sent, _ = link(pilots, [3], snr_db=200, M=1, delays=0.002)
    y = leak(sent[0], torch.tensor([0.3]))[None] + 0.05 * normal(1, 1, 1, 839, seed=3)
    assert load("turbo_mp_adaptive")(y, pilots, subcarrier_spacing=1250).detected().device.tolist() == [3]
    deaf = load("turbo_mp_adaptive", settings={"indirect_offset_threshold": 1e9})
    assert deaf(y, pilots, subcarrier_spacing=1250, diagnose=False).active.sum() > 1


def test_an_iq_image_is_flagged_and_an_unrelated_weak_preamble_is_reported():
    pilots = prach_pilots(839, 119)
    y, _ = link(pilots, [3, 30], snr_db=35, M=1, delays=0.03, gains=[1, 0.02])
    y = y + 0.02 * y.flip(3).conj()
    with pytest.warns(ModelFitWarning, match="I/Q image"):
        assert load("turbo_mp_adaptive")(y, pilots, subcarrier_spacing=1250).detected().device.tolist() == [
            3,
            30,
        ]
    trusting = load("turbo_mp_adaptive", settings={"image_rejection_db": 60})
    assert trusting(y, pilots, subcarrier_spacing=1250, diagnose=False).active.sum() == 3


def test_a_slot_with_zeros_and_the_symbols_times_give_the_same_offsets_and_channels():
    slot, devices, at = dmrs_pilots(72, symbols=(2, 7, 11), whole_slot=True), [0, 3], [2, 7, 11]
    y, channel = link(slot, devices, offsets=[0.04, -0.015])
    receiver, times = load("turbo_mp_adaptive"), 3 + torch.tensor(at).double() / 14e3
    whole, alone = receiver(y, slot), receiver(y[:, :, at], slot[:, at], symbol_times=times)
    assert error_db(whole, devices, channel) < -33
    assert error_db(alone, devices, channel, alone.symbols_at(torch.arange(14) - 2)) < -33
    assert error_db(alone, devices, channel[:, :, at]) < -33
    torch.testing.assert_close(alone.channel, whole.channel, atol=0.02, rtol=0)
    for estimate in (whole, alone):
        assert estimate.offset_observable.all()
        assert estimate.frequency_offset[0, devices].tolist() == pytest.approx([560, -210], abs=5)


@pytest.mark.parametrize("times", [[0, 1], [0, 2e-4, 1e-4], [0, 5, 9], [0, math.nan, 1e-3]])
def test_bad_times_are_refused(times):
    with pytest.raises(TurboMPError, match="symbol_times"):
        load("turbo_mp_adaptive")(
            normal(1, 2, 3, 24), dmrs_pilots(24, symbols=(2, 7, 11)), symbol_times=times
        )


def test_a_cover_code_over_time_hides_the_offset_only_if_both_codes_are_sent():
    pilots = dmrs_pilots(96, double_symbol=True)
    y, channel = link(pilots, [0, 1, 4], snr_db=30, offsets=[0, 0.03, 0])
    estimate = load("turbo_mp_adaptive")(y, pilots)
    assert error_db(estimate, [0, 1, 4], channel) < -40
    assert estimate.offset_observable[0, [0, 1, 4]].tolist() == [False, True, False]
    assert estimate.frequency_offset[0, [0, 1, 4]].tolist() == pytest.approx([0, 420, 0], abs=10)


def test_moving_devices_with_offsets_on_dmrs_come_near_the_oracle():
    channel = TdlChannel(frequency_offset_hz=[-300, 300], doppler_hz=150, timing_offset_us=[0, 2])
    scenario = Scenario(K=4, M=4, T=14, N=72, snr_db=15, activity_rate=0.6)
    frames = simulate(scenario, 4, channel, dmrs_pilots(72, symbols=(2, 5, 8, 11), whole_slot=True), seed=3)
    estimate = load("turbo_mp_adaptive").on_frames(frames)
    assert torch.equal(estimate.active, frames.active)
    assert nmse_db(estimate, frames) < nmse_db(load("oracle").on_frames(frames), frames) + 2.5


def test_the_array_pays_on_structured_pilots():
    frames = simulate(
        Scenario(K=16, M=16, T=1, N=72, snr_db=-3, activity_rate=0.4, pilots="srs"), 4, ClusteredChannel()
    )
    spatial, plain = (
        nmse_db(load(name).on_frames(frames), frames) for name in ("turbo_mp_spatial", "turbo_mp_adaptive")
    )
    assert spatial < plain - 0.7


def test_an_interferer_and_a_jammer_are_kept_out():
    pilots, devices = srs_pilots(144, T=2), [2, 7, 8]
    y, channel = link(pilots, devices, M=8)
    y = y + normal(8, 1, 1, seed=4) * normal(2, 144, seed=5)
    y[..., 50] += 10 * normal(8, 2, seed=6)
    assert error_db(load("turbo_mp_adaptive")(y, pilots, diagnose=False), devices, channel) < -15


def test_a_wide_band_is_split_into_segments_at_little_cost():
    pilots, devices = dmrs_pilots(180, 2), [0, 1, 5]
    y, channel = link(pilots, devices, delays=0.02)
    settings = [{"segment_bandwidth_hz": width} for width in (20e6, 0.4e6)]
    whole, split = (
        error_db(load("turbo_mp_adaptive", settings=one)(y, pilots), devices, channel) for one in settings
    )
    assert whole < split < -27


@pytest.mark.parametrize(
    ("options", "message"),
    [({"delay_range_us": [0, 12]}, "8.33 µs apart"), ({"max_offset_hz": 1000}, "max_offset_hz to 778")],
)
def test_a_range_beyond_the_pilots_is_named(options, message):
    pilots = srs_pilots(144, T=2)[::2, :, ::2]  # eight cyclic shifts on every subcarrier
    y, _ = link(pilots, [1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = load("turbo_mp_adaptive", **options)(y, pilots, symbol_times=[0, 9 / 14e3])
    assert any(message in str(one.message) for one in caught) and estimate.doubts["ambiguous_pilots"].all()


def test_two_devices_with_one_pilot_are_named_and_only_one_is_reported():
    pilots = dmrs_pilots(48)[[0, 1, 2, 1]]
    with pytest.warns(ModelFitWarning) as caught:
        estimate = load("turbo_mp_adaptive")(link(pilots, [1])[0], pilots)
    assert "Devices 1 and 3" in str(caught[0].message) and estimate.active.sum() == 1


@pytest.mark.parametrize("pilots", [make_pilots("qpsk", 100, 4, 72).dense(), srs_pilots(96, T=2)])
def test_frames_without_noise_are_no_worse_than_noisy_ones(pilots):
    y, channel = link(pilots, [1, 6, 9], snr_db=300)
    assert error_db(load("turbo_mp_adaptive")(y, pilots), [1, 6, 9], channel) < -55


def test_a_frame_does_not_depend_on_its_batch_and_history_ends_at_the_estimate():
    pilots, receiver = srs_pilots(72, T=2), load("turbo_mp_adaptive")
    y = torch.cat([link(pilots, devices)[0] for devices in ([1], [0, 2, 5, 9])] + [torch.zeros(1, 4, 2, 72)])
    together = receiver(y, pilots, diagnose=False)
    for frame in range(3):
        alone = receiver(y[frame, None], pilots, diagnose=False)
        torch.testing.assert_close(alone.channel[0], together.channel[frame], atol=1e-4, rtol=0)
    layered = receiver(y[:1], pilots, layers=3, history=True, diagnose=False)
    assert len(layered.history) == 3 and torch.equal(layered.history[-1].channel, layered.channel)


def test_gradients_reach_y_through_the_exact_step():
    pilots, receiver = dmrs_pilots(24, symbols=(2, 3)), load("turbo_mp_adaptive").double()
    y, channel = link(pilots, [0, 3], snr_db=10, M=2)

    def loss(y):
        return (
            (receiver(y, pilots, layers=2, diagnose=False).channel_at([0, 1])[0, [0, 3]] - channel)
            .abs()
            .square()
            .sum()
        )

    step = 1e-6 * normal(*y.shape, seed=8)
    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    slope = (gradient.conj() * step).real.sum().item()
    assert slope == pytest.approx((loss(y + step) - loss(y - step)).item() / 2, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "pilots"),
    [
        ("turbo_mp_nn", dmrs_pilots(72, 2, double_symbol=True)),
        ("turbo_mp_mixture", srs_pilots(72, T=2)),
        ("covariance_ml", prach_pilots(139, 23, repetitions=2)),
    ],
)
def test_a_static_receiver_flags_its_false_alarms_under_cyclic_shifts(name, pilots):
    K, T, N = pilots.shape
    frames = simulate(Scenario(K, 4, T, N, activity_rate=5 / K), 12, pilots=pilots, seed=6)
    with pytest.warns(ModelFitWarning, match="leakage"):
        estimate = load(name)(frames.y, pilots)
    false = (estimate.active & ~frames.active).any(1)
    assert false.any() and estimate.doubts["shift_leakage"][false].all()


def test_a_weak_device_under_random_pilots_is_not_taken_for_leakage():
    pilots = make_pilots("qpsk", 100, 4, 72).dense()
    estimate = load("turbo_mp_mixture")(link(pilots, [1, 6], gains=[1, 0.1])[0], pilots)
    assert estimate.active[0, 6] and not estimate.doubts["shift_leakage"].any()


def test_receivers_that_fail_on_a_structure_refuse_it_by_name():
    random = make_pilots("qpsk", 100, 4, 72).dense()
    combs = random * (torch.arange(72) % 4 == torch.arange(100)[:, None, None] % 4)
    y, channel = link(combs, [1, 6, 9])
    with pytest.raises(TurboMPError, match="turbo_mp_mixture cannot serve devices on different sparse combs"):
        load("turbo_mp_mixture")(y, combs)
    assert error_db(load("turbo_mp_adaptive")(y, combs), [1, 6, 9], channel) < -28
    with pytest.raises(TurboMPError, match="repeated over the symbols"):
        load("td_vector_amp")(y, random[:, :1].repeat(1, 4, 1))
    with pytest.raises(TurboMPError, match="a delay turns one device's pilot into another's"):
        load("fd_gmmv_amp")(y[:, :, :1], dmrs_pilots(72))
    with pytest.raises(TurboMPError, match="different combs"):
        AdaptiveReceiver(prior=type("Own", (ChannelPrior,), {})())(y, combs)
    with pytest.warns(UserWarning, match="no damping"):
        AdaptiveReceiver(damping=0.5)(y, combs)
