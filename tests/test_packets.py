"""The packet receiver, its measure and its loss."""

import math
import sys
import warnings
from dataclasses import replace

import pytest
import torch
from conftest import PRACTICAL, randn, rows_of

from turbomp_nn import (
    Estimate,
    ModelFitWarning,
    Packets,
    Receiver,
    Scenario,
    TurboMPError,
    load,
    simulate,
    train,
)
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.catalog.registry import INFORMED
from turbomp_nn.cli import report
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import SampleChannel, TdlChannel
from turbomp_nn.radio.decoding import Delivered, PacketSettings, ldpc
from turbomp_nn.radio.decoding.counts import count_packets, receive_frames, receive_with_true_channels
from turbomp_nn.radio.decoding.ldpc import decoder_for
from turbomp_nn.training.losses import Loss

with torch.random.fork_rng():
    phy = pytest.importorskip("sionna.phy")

UPLINK = TdlChannel(
    timing_offset_us=[-1, 4], gain_db=[-10, 10], frequency_offset_hz=[-350, 350], doppler_hz=100
)
SMALL = Scenario(K=100, M=4, T=2, N=48, activity_rate=0.15)
PACKETS = Packets(10, 8)
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def frames():
    return simulate(SMALL, 2, UPLINK, seed=3, packets=PACKETS)


@pytest.fixture(scope="module")
def adaptive():
    return load("turbo_mp_adaptive")


def lost(got, frames):
    counts = count_packets(got, frames)
    assert not counts.wrong.any()
    return int(counts.lost.sum())


def static_truth(frames, active=None):
    """An estimate with the true channels at the middle of the pilots, and nothing optional."""
    active = frames.active if active is None else active
    return Estimate(active.float(), frames.channel, torch.eye(frames.scenario.N, dtype=torch.complex64))


def noisy_words(code, words, noise_var):
    bits = torch.randint(2, (words, code.k), generator=torch.Generator().manual_seed(0)).float()
    y = 2 * code(bits) - 1 + noise_var**0.5 * randn(words, code.n, dtype=torch.float32)
    return bits, 2 * y / noise_var


@pytest.mark.parametrize("packets", [Packets(), Packets(90, 6), Packets(1, 1)])
def test_the_decoder_gives_the_llrs_of_sionnas_layered_decoder(packets):
    code = packets.code(72)
    _, llr = noisy_words(code, 3, 0.6 * (code.n / code.k - 0.7))
    decoder = decoder_for(code, CPU)
    theirs = phy.fec.ldpc.LDPC5GDecoder(
        code, cn_update="boxplus", cn_schedule="layered", num_iter=2, hard_out=False, return_infobits=False
    )
    with torch.no_grad():
        *_, messages = decoder(llr, decoder.start(3), 1)
        ours = decoder(llr, messages, 1)[0]
    # Sionna also keeps the checks of unsent parity bits up to a whole layer, which send no information.
    torch.testing.assert_close(ours.clamp(-12, 12), theirs(llr).clamp(-12, 12), atol=0.02, rtol=0.01)


def test_large_llrs_keep_their_extrinsic_information():
    code = PACKETS.code(48)
    _, llr = noisy_words(code, 2, 0.01)
    decoder = decoder_for(code, CPU)
    assert ((decoder(llr, decoder.start(2), 3)[0] - llr) * llr.sign()).min() > 5


def test_the_compiled_decoder_is_the_plain_one():
    pytest.importorskip("numba")
    from turbomp_nn._internal.kernels import compiled_ldpc

    decoder = decoder_for(PACKETS.code(48), CPU)
    llr = 1.5 * randn(decoder.bits, 19, dtype=torch.float32) - torch.linspace(0, 40, 19)
    llr[: decoder.punctured] = 0
    arguments = llr, decoder.start(19), decoder.starts, decoder.variables, decoder.lifting, 4
    for fast, plain in zip(
        compiled_ldpc.sum_product(*arguments), ldpc.sum_product.__wrapped__(*arguments), strict=True
    ):
        torch.testing.assert_close(fast, plain, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_one_device_in_awgn_is_within_a_fifth_of_a_decibel_of_sionna():
    from benchmarks.packets import awgn_losses

    assert awgn_losses(-3.2, 300) < awgn_losses(-3.4, 300, sionna_iterations=64) < awgn_losses(-3.6, 300)


def test_data_aid_delivers_more_and_improves_channels_and_offsets(frames, adaptive):
    plain, aided = (
        PACKETS.receive(adaptive, frames.slot, frames.pilots, data_aided=on, diagnose=False)
        for on in (False, True)
    )
    assert lost(aided, frames) == 0 and lost(plain, frames) >= 2
    assert nmse_db(aided.estimate, frames) < nmse_db(plain.estimate, frames) - 4
    errors = [
        (got.estimate.frequency_offset[frames.active] - frames.frequency_offset).abs().median()
        for got in (plain, aided)
    ]
    assert errors[1] < min(40, errors[0] / 2)
    assert aided.payload.dtype == torch.uint8 and (100 * aided.frame + aided.device).diff().min() > 0
    middle = aided.estimate.channel_at([0.5])[:, :, :, 0]
    torch.testing.assert_close(aided.estimate.channel, middle)
    actual = (middle - frames.channel)[frames.active].abs().square().mean()
    assert 0.5 < aided.estimate.error_var[frames.active].mean() / actual < 2


def test_the_search_finds_a_missed_device_and_drops_a_false_alarm(adaptive):
    frames = simulate(replace(SMALL, activity_rate=0.06), 1, seed=1, packets=PACKETS)
    claimed, calls = frames.active.clone(), []
    claimed[0, frames.active[0].nonzero()[0]] = False
    claimed[0, (~frames.active[0]).nonzero()[0]] = True

    def receiver(y, pilots):
        calls.append(y)
        return static_truth(frames, claimed) if len(calls) == 1 else adaptive(y, pilots, diagnose=False)

    assert lost(PACKETS.receive(receiver, frames.slot, frames.pilots, data_aided=False), frames) == 1
    calls.clear()
    got = PACKETS.receive(receiver, frames.slot, frames.pilots)
    assert lost(got, frames) == 0 and torch.equal(got.estimate.active, frames.active)


def test_a_delivered_packet_adds_its_crc_to_the_activity_llr(frames, adaptive):
    first = adaptive(frames.y, frames.pilots, diagnose=False).activity_llr
    got = PACKETS.receive(adaptive, frames.slot, frames.pilots, diagnose=False)
    llr, delivered = got.estimate.activity_llr, (got.frame, got.device)
    torch.testing.assert_close(llr[delivered], first[delivered].clamp_min(0) + 24 * math.log(2))
    assert torch.equal(llr > 0, frames.active) and llr.unique().numel() > 0.9 * llr.numel()


def test_a_plain_module_gets_the_layers_and_the_grid_in_an_evaluation(frames):
    calls = []

    def receiver(y, pilots, layers=None, subcarrier_spacing=None):
        calls.append((layers, subcarrier_spacing))
        return static_truth(frames)

    with warnings.catch_warnings(action="ignore"):
        receive_frames(receiver, frames, PacketSettings(10, 8, data_aided=False, rounds=1), 3)
    assert calls == [(3, 15e3)]


def test_cancellation_carries_more_devices_than_antennas(frames):
    assert lost(receive_with_true_channels(PACKETS, frames), frames) == 0
    assert lost(receive_with_true_channels(PACKETS, frames, rounds=1), frames) > 8


@pytest.mark.parametrize(
    ("packets", "channel", "snr_db"),
    [
        (Packets(30, 3, "16qam", 16), TdlChannel(), 15),
        (Packets(30, 4), TdlChannel(interference_db=30, random_phases=True), 10),
        (Packets(30, 4), TdlChannel(interferers=4, interference_db=40, jammed_subcarriers=2), 10),
        (PACKETS, TdlChannel(gain_db=[-20, 20]), 90),
    ],
)
def test_packets_arrive_with_16qam_interferers_and_no_noise(adaptive, packets, channel, snr_db):
    frames = simulate(
        replace(SMALL, T=4, activity_rate=0.04, snr_db=snr_db), 2, channel, seed=2, packets=packets
    )
    got = packets.receive(adaptive, frames.slot, frames.pilots, diagnose=False)
    assert lost(got, frames) == 0 and len(got.device) > 4


def test_scale_precision_and_subcarrier_order_change_nothing(frames, adaptive):
    y, pilots = frames.slot[:1], frames.pilots.dense()
    usual = PACKETS.receive(adaptive, y, pilots, diagnose=False)
    y, pilots = (
        torch.fft.ifftshift(1e-14 * y.to(torch.complex128), -1).numpy(),
        torch.fft.ifftshift(pilots, -1),
    )
    other = PACKETS.receive(adaptive, y, pilots, subcarrier_order="fft", diagnose=False)
    assert torch.equal(other.payload, usual.payload)
    error = 1e14 * torch.fft.fftshift(other.estimate.channel, -1) - usual.estimate.channel
    assert error.norm() < 0.05 * usual.estimate.channel.norm()


def test_noise_zeros_and_other_devices_packets_deliver_nothing(frames, adaptive):
    everyone = Estimate(torch.ones(2, 100), frames.channel.roll(1, 1), torch.eye(48, dtype=torch.complex64))
    for y in (frames.slot, randn(2, 4, 10, 48), torch.zeros(2, 4, 10, 48)):
        got = PACKETS.receive(lambda *_, **__: everyone, y, frames.pilots, rounds=3, diagnose=False)
        assert got.payload.shape == (0, 10) and got.estimate.channel.isfinite().all()
    got = PACKETS.receive(adaptive, randn(1, 4, 10, 48), frames.pilots, diagnose=False)
    assert len(got.frame) == 0 and not got.estimate.active.any()


def test_a_codeword_with_a_wrong_crc_is_not_delivered():
    frames = simulate(replace(SMALL, activity_rate=0.03), 1, seed=1, packets=PACKETS)
    devices = frames.active.nonzero()[:, 1]
    block = PACKETS.block(frames.data.payload, devices, 48)
    block[0, 5] ^= 1
    x = PACKETS.symbols_of(block, *PACKETS.bit_map(devices, 48), 48)
    frames = replace(frames, data=frames.data._replace(y=frames.transmit(x)))
    assert receive_with_true_channels(PACKETS, frames).device.tolist() == devices[1:].tolist()


def test_a_wrong_format_gives_a_warning_and_bad_input_an_error(frames):
    receiver = lambda y, pilots: static_truth(frames)  # noqa: E731
    with pytest.warns(ModelFitWarning, match="2 of 2 frames .* payload_bytes"):
        got = Packets(11, 8).receive(receiver, frames.slot, frames.pilots, rounds=2)
    assert got.estimate.doubts["nothing_decoded"].all()
    for arguments, message in [
        ((receiver, frames.y), "frames.slot"),
        ((receiver, frames.slot[0]), r"y\[None\]"),
        ((receiver, frames.slot / 0), "NaN or Inf"),
        (("turbo_mp_nn", frames.slot), "turbomp_nn.load"),
        ((lambda y, pilots: y, frames.slot), "must return"),
    ]:
        with pytest.raises(TurboMPError, match=message):
            PACKETS.receive(*arguments, frames.pilots)
    with pytest.raises(TurboMPError, match="symbol_times"):
        PACKETS.receive(receiver, frames.slot, frames.pilots, symbol_times=[0, 3e-4])


def test_missed_devices_are_lost_and_other_payloads_are_wrong(frames):
    frame, device = frames.active.nonzero(as_tuple=True)
    payload = frames.data.payload.clone()
    payload[1, 0] ^= 1
    device[-1] = (~frames.active[1]).nonzero()[0, 0]
    counts = count_packets(Delivered(frame[1:], device[1:], payload[1:], None), frames)
    assert counts.lost.tolist() == [2, 1] and counts.wrong.tolist() == [1, 1]


KEYS = ["measure=packets", "K=40", "M=2", "T=2", "N=24", "activity_rate=0.15", "packets.payload_bytes=8"]
KEYS += ["receiver=turbo_mp_em", "baseline=oracle", "frames=4", "batch_size=2", "snr_db=0", "progress=false"]


@pytest.mark.slow
def test_the_measure_shards_and_resumes(command, monkeypatch):
    assert "oracle (true channel)" in command("evaluate", *KEYS, "output_dir=whole").out
    whole = rows_of("whole/results.csv")
    for row in whole:
        delivered = int(row["packets"]) - int(row["lost_packets"])
        assert float(row["per"]) == pytest.approx(1 - delivered / int(row["packets"]))
        assert float(row["per_low"]) <= float(row["per"]) < float(row["per_high"])
        assert float(row["bits_per_resource_element"]) == pytest.approx(64 * delivered / (4 * 14 * 24))
    assert 0 < int(whole[1]["lost_packets"]) <= int(whole[0]["lost_packets"]) < int(whole[0]["packets"])
    for module in (sys.modules["turbomp_nn.cli.evaluate"], report):
        monkeypatch.setattr(module, "save_figure", lambda *_: None)
    command("evaluate", "-m", *KEYS, "shards=2", "shard=0,1", "output_dir=parts")
    merged = report.gather(report.Path("parts"))[0]
    assert [row["lost_packets"] for row in merged] == [int(row["lost_packets"]) for row in whole]
    monkeypatch.setattr(Packets, "receive", None)
    command("evaluate", *KEYS, "output_dir=whole")
    assert rows_of("whole/results.csv") == whole


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("measure=final", "measure=packets"),
        ("T=14", "packets.symbols"),
        ("packets.payload_bytes=99", "do not fit"),
    ],
)
def test_packet_keys_take_effect_or_are_refused(command, key, message):
    assert message in command.refusal("evaluate", *KEYS, key)


def test_the_bit_loss_ranks_channels_and_its_gradient_improves_them():
    frames = simulate(replace(SMALL, snr_db=0), 2)
    loss, truth = Loss("bits"), static_truth(frames)
    silent = replace(truth, coefficients=0 * truth.coefficients)
    assert loss(silent, frames).item() == pytest.approx(0.693147, abs=1e-4)
    error = 0.3 * randn(*truth.coefficients.shape, dtype=torch.complex64).requires_grad_()
    error.retain_grad()
    value = loss(replace(truth, coefficients=truth.coefficients + error), frames)
    assert loss(truth, frames) < 0.8 * value < 0.6
    value.backward()
    assert torch.vdot(error.grad.flatten(), error.flatten()).real > 0
    nobody = simulate(replace(SMALL, activity_rate=1e-9), 1)
    assert loss(static_truth(nobody), nobody) == 0


@pytest.mark.slow
def test_training_on_the_bits_mends_a_wrong_phase():
    class Turned(Receiver):
        """The paper's network, with all its channels turned by one angle that starts at 1 rad."""

        def __init__(self):
            super().__init__()
            self.inner, self.angle = load("turbo_mp_em"), torch.nn.Parameter(torch.ones(()))

        def coefficient_count(self, N):
            return self.inner.coefficient_count(N)

        def infer(self, problem, layers, history):
            estimate = self.inner.infer(problem, layers, history)
            return replace(estimate, coefficients=estimate.coefficients * (1j * self.angle).exp())

    scenario = Scenario(K=60, M=4, T=2, N=24, snr_db=0)
    settings = {"frames": 60, "batch_size": 2, "layers": 3, "first_depth": 3, "validation_frames": 4}
    assert train(Turned(), scenario, loss="bits", learning_rate=0.1, **settings).angle.abs() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", PRACTICAL)
def test_every_receiver_delivers_packets(name):
    packets = Packets(10, 6)
    frames = simulate(Scenario(K=60, M=4, T=2, activity_rate=0.08), 1, seed=1, packets=packets)
    options = {"statistics": ChannelStatistics(TdlChannel(), 15e3)} if name in INFORMED else {}
    told = {"noise_var": frames.noise_var} if name == "group_lasso" else {}  # it sets the penalty
    got = packets.receive(load(name, **options), frames.slot, frames.pilots, diagnose=False, **told)
    assert lost(got, frames) == 0 and len(got.device) > 2


@pytest.mark.slow
@pytest.mark.parametrize("source", ["uma", "clustered", "blend", "recorded"])
def test_packets_go_through_every_kind_of_channel_source(source):
    from benchmarks.channels import load_channel

    if source == "recorded":
        samples = simulate(replace(SMALL, activity_rate=0.5)).response
        channel = SampleChannel(samples, doppler_hz=200, frequency_offset_hz=[-300, 300])
    else:
        channel = load_channel(source, **({"speed_kmh": 60} if source == "uma" else {"doppler_hz": 200}))
    frames = simulate(replace(SMALL, activity_rate=0.04, snr_db=20), 2, channel, seed=2, packets=PACKETS)
    got = receive_with_true_channels(PACKETS, frames)
    assert lost(got, frames) == 0 and len(got.device) > 4
