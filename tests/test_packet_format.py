"""The format against a transmitter written from docs/packets.md, and the detector against dense algebra."""

import itertools
import math

import numpy as np
import pytest
import torch
from conftest import randn
from hypothesis import given, strategies

from turbomp_nn import Packets, Scenario, TurboMPError, simulate
from turbomp_nn.link import TdlChannel
from turbomp_nn.radio.decoding import bit_llrs
from turbomp_nn.radio.modulation import modulate, soft_symbols
from turbomp_nn.radio.packets import to_bits, to_bytes

POLYNOMIALS = {24: 0x1864CFB, 16: 0x11021}


@pytest.fixture
def phy():
    with torch.random.fork_rng():
        return pytest.importorskip("sionna.phy")


def by_the_manual(phy, payload, device, symbols, N, per_symbol, L):
    remainder = int.from_bytes(payload) << L
    while remainder.bit_length() > L:
        remainder ^= POLYNOMIALS[L] << (remainder.bit_length() - L - 1)
    k, E = 8 * len(payload) + L, symbols * N * per_symbol
    block = (int.from_bytes(payload) << L) | (remainder ^ (1 + device % (2**L - 1)))
    n = min(E, 5 * k)
    codeword = phy.fec.ldpc.LDPC5GEncoder(k, n)(torch.tensor([[float(b) for b in f"{block:0{k}b}"]]))[0]
    c = phy.nr.utils.generate_prng_seq(17 * E, device).astype(int).tolist()
    order = sorted(range(E), key=lambda j: c[E + 16 * j : E + 16 * j + 16])
    sent = torch.tensor([float(int(codeword[order[i] % n]) ^ c[i]) for i in range(E)])
    return phy.mapping.Mapper("qam", per_symbol)(sent).view(symbols, N)


@pytest.mark.parametrize(
    ("size", "symbols", "modulation", "crc_bits", "device"),
    [(20, 6, "qpsk", 24, 0), (3, 2, "16qam", 16, 70_001), (40, 3, "qpsk", 24, 2**31 - 1)],
)
def test_the_symbols_are_those_of_the_manual(phy, size, symbols, modulation, crc_bits, device):
    packets, payload = Packets(size, symbols, modulation, crc_bits), bytes(range(200, 200 + size))
    x = packets.encode(np.frombuffer(payload, np.uint8)[None], [device], N=72)
    expected = by_the_manual(phy, payload, device, symbols, 72, packets.bits_per_symbol, crc_bits)
    assert x.dtype == torch.complex64
    torch.testing.assert_close(x[0], expected)


def test_the_all_zero_word_is_no_valid_block(phy):
    devices = torch.tensor([0, 1, 2**16 - 2, 2**16 - 1, 2**16])
    assert Packets(crc_bits=16).block(torch.zeros(5, 20, dtype=torch.uint8), devices, 72).any(1).all()


@given(strategies.binary(min_size=1, max_size=9))
def test_bytes_become_bits_and_bytes_again(payload):
    bits = to_bits(torch.tensor([list(payload)], dtype=torch.uint8), 8)
    assert bits[0].tolist() == np.unpackbits(np.frombuffer(payload, np.uint8)).tolist()
    assert bytes(to_bytes(bits)[0].tolist()) == payload


def test_each_cure_of_a_payload_that_does_not_fit_works(phy):
    with pytest.raises(TurboMPError, match=r"symbols to 7, or lower payload_bytes to 96, or set .* 16qam"):
        Packets(97, 6).encode(torch.zeros(1, 97), [0])
    for packets in (Packets(97, 7), Packets(96, 6), Packets(97, 6, "16qam")):
        assert packets.encode(torch.zeros(1, packets.payload_bytes), [0]).shape == (1, packets.symbols, 72)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Packets(2000, 100), "at most 1053 bytes"),
        (lambda: Packets(modulation="64qam"), "qpsk, 16qam"),
        (lambda: Packets(crc_bits=8), "24 or 16"),
        (lambda: Packets(symbols=0), "symbols"),
        (lambda: Packets().encode(torch.zeros(2, 19), [0, 1]), r"\[2, 20\]"),
        (lambda: Packets().encode(torch.full((1, 20), 256), [0]), "0 to 255"),
        (lambda: Packets().encode(torch.zeros(1, 20), [-1]), "devices"),
    ],
)
def test_bad_formats_and_payloads_are_refused(phy, call, message):
    with pytest.raises(TurboMPError, match=message):
        call()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("turbomp_nn.radio.packets.find_spec", lambda name: None)
    with pytest.raises(TurboMPError, match=r"\[packets\]"):
        Packets()


def test_packets_go_through_the_same_channels_and_leave_the_pilot_symbols_alone(phy):
    channel = TdlChannel(frequency_offset_hz=[-900, 900], doppler_hz=200, interferers=1, random_phases=True)
    s = Scenario(K=20, M=3, T=2, N=24, snr_db=60, activity_rate=0.2)
    frames = simulate(s, 2, channel, packets=Packets(4, 3))
    assert torch.equal(frames.y, simulate(s, 2, channel).y) and frames.slot.shape == (2, 3, 5, 24)
    # The leakage between the subcarriers, as a matrix.
    step = torch.arange(24)[:, None] - torch.arange(24)
    leakage = (-1.0) ** step * torch.sinc(frames.frequency_offset[:, None, None] / 15e3 - step)
    arriving = (frames.response_at([2, 3, 4]) * frames.data.x[:, None]) @ leakage.mT[:, None].to(frames.y)
    left = frames.data.y.index_add(0, frames.active.nonzero()[:, 0], -arriving).flatten(2) / s.noise_var**0.5
    direction = torch.nn.functional.normalize(
        frames.interference.signature * frames.antenna_phase[:, None], dim=2
    )
    interference = direction.conj() @ left
    assert interference.abs().square().mean() == pytest.approx(301, rel=0.25)
    assert (left - direction.mT @ interference).abs().square().mean() == pytest.approx(2 / 3, rel=0.2)


@pytest.mark.parametrize("per_symbol", [2, 4])
def test_llrs_are_those_of_a_filter_that_is_built_for_each_device(per_symbol):
    D, M = 5, 3
    channel, y = randn(D, M, 1, 1), randn(M, 1, 1, seed=1)
    prior, error = 2 * randn(D, 1, 1, per_symbol, seed=2).real, torch.linspace(0, 0.1, D).double()
    llr = bit_llrs(y, channel, 0.3, {2: "qpsk", 4: "16qam"}[per_symbol], error, prior)
    labels = torch.tensor(list(itertools.product([0.0, 1.0], repeat=per_symbol))).double()
    points, g = modulate(labels).to(y), channel[:, :, 0, 0]
    weights = (prior[:, 0, 0] @ labels.T).softmax(1)
    mean, power = weights.to(y) @ points, weights @ points.abs().square()
    for d in range(D):
        others = torch.arange(D) != d
        covariance = (g[others].T * (power - mean.abs() ** 2)[others]) @ g[others].conj()
        covariance = covariance + (0.3 + error @ power) * torch.eye(M)
        left = (y[:, 0, 0] - mean[others] @ g[others])[:, None] - g[d, :, None] * points
        posterior = weights[d].log() - (left.conj() * torch.linalg.solve(covariance, left)).real.sum(0)
        full = torch.stack(
            [posterior[b == 1].logsumexp(0) - posterior[b == 0].logsumexp(0) for b in labels.T]
        )
        torch.testing.assert_close(llr[d, 0, 0], full - prior[d, 0, 0], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("modulation", "D"), [("qpsk", 12), ("16qam", 3)])
def test_llrs_are_calibrated_when_the_channels_have_errors(modulation, D):
    M, S, N, noise, error = 4, 40, 72, 0.2, 0.1
    bits = torch.randint(
        2, (D, S, N, 2 if modulation == "qpsk" else 4), generator=torch.Generator().manual_seed(0)
    )
    estimate = randn(D, M, S, N)
    true = estimate + math.sqrt(error) * randn(D, M, S, N, seed=1)
    y = (true * modulate(bits)[:, None]).sum(0) + math.sqrt(noise) * randn(M, S, N, seed=2)

    def wrong_over_expected(llr):
        return float(((llr > 0) != bits).sum() / (-llr.abs()).sigmoid().sum())

    assert wrong_over_expected(bit_llrs(y, estimate, noise, modulation, error)) == pytest.approx(1, abs=0.04)
    assert wrong_over_expected(bit_llrs(y, estimate, noise, modulation)) > 1.1


def test_llrs_have_exact_gradients_and_no_scale():
    y, channel = randn(2, 1, 2).requires_grad_(), randn(3, 2, 1, 2, seed=1).requires_grad_()
    error = torch.full((3,), 0.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda y, g, e: bit_llrs(y, g, 0.2, "16qam", e), (y, channel, error))
    y, channel = y.detach().to(torch.complex64), channel.detach().to(torch.complex64)
    torch.testing.assert_close(
        bit_llrs(1e-12 * y, 1e-12 * channel, 2e-25), bit_llrs(y, channel, 0.2), atol=1e-4, rtol=1e-4
    )
    assert bit_llrs(y, channel[:0], 0.2).shape == (0, 1, 2, 2)
    with pytest.raises(TurboMPError, match="one frame"):
        bit_llrs(y[None], channel, 0.2)
    with pytest.raises(TurboMPError, match="positive"):
        bit_llrs(y, channel, 0.0)


def test_certain_bits_give_their_symbol():
    bits = torch.tensor(list(itertools.product([0, 1], repeat=4)))
    mean, variance = soft_symbols(60.0 * bits - 30)
    torch.testing.assert_close(mean, modulate(bits))
    assert variance.max() < 1e-6 and mean.abs().square().mean() == pytest.approx(1)
