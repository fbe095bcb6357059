"""The NR reference signals, and the analysis of a pilot book."""

import cmath
import math

import pytest
import torch

from turbomp_nn import TurboMPError
from turbomp_nn.link import DftPilots, make_pilots
from turbomp_nn.link.ambiguity import analyse_pilots, cross_ambiguity
from turbomp_nn.link.pilot_families import FAMILIES
from turbomp_nn.radio.nr_pilots import dmrs_pilots, prach_pilots, srs_pilots


def gram(book):
    flat = book.flatten(1)
    return (flat @ flat.mH / flat[0].abs().square().sum()).abs()


@pytest.mark.parametrize("config_type", [1, 2])
@pytest.mark.parametrize("length", [1, 2])
def test_the_dmrs_is_sionnas(config_type, length):
    config = pytest.importorskip("sionna.phy.nr").PUSCHConfig()
    config.carrier.n_size_grid, config.carrier.slot_number = 3, 5
    dmrs = config.dmrs
    dmrs.config_type, dmrs.length, dmrs.additional_position = config_type, length, 1
    dmrs.n_id, dmrs.n_scid, dmrs.num_cdm_groups_without_data = [7, 411], 1, 1 + config_type
    symbols = config.dmrs_symbol_indices[::length]
    ours = dmrs_pilots(36, config_type, symbols, length == 2, n_id=411, n_scid=1, slot=5, whole_slot=True)
    assert len(ours) == 2 * (1 + config_type) * length
    for port, grid in enumerate(ours):
        dmrs.dmrs_port_set = [port]
        torch.testing.assert_close(grid, torch.tensor(config.dmrs_grid[0].T).to(grid))


@pytest.mark.parametrize(("comb", "shifts"), [(2, 8), (4, 12)])
def test_the_srs_is_an_extended_zadoff_chu_sequence_with_orthogonal_shifts(comb, shifts):
    book = srs_pilots(48 * comb, comb, T=2, group=4)
    torch.testing.assert_close(gram(book), torch.eye(comb * shifts), atol=1e-5, rtol=0)
    # The prime below 48 is 47, and 47·5/31 rounds to the root 8. The device has the third cyclic shift.
    turns = [3 * n / shifts - 8 * (n % 47) * (n % 47 + 1) / 94 for n in range(48)]
    expected = torch.tensor([comb**0.5 * cmath.exp(2j * math.pi * turn) for turn in turns])
    torch.testing.assert_close(book[3 * comb + 1, 1, 1::comb], expected)
    hopping = srs_pilots(96 * comb, comb, T=2, hops=2, group=4)
    torch.testing.assert_close(hopping.sum(1), 2**0.5 * book[:, 0].repeat(1, 2))


@pytest.mark.parametrize(("length", "n_cs", "roots"), [(139, 23, (1, 138)), (839, 119, (129, 710))])
def test_preambles_are_shifted_zadoff_chu_roots(length, n_cs, roots):
    book, per_root = prach_pilots(length, n_cs, repetitions=2), length // n_cs
    torch.testing.assert_close(book.abs(), torch.ones(64, 2, length))
    same_root = torch.arange(64)[:, None] // per_root == torch.arange(64) // per_root
    torch.testing.assert_close(gram(book), torch.eye(64).where(same_root, length**-0.5), atol=1e-5, rtol=0)
    for number, root in enumerate(roots):
        i = (torch.arange(length).double() + 2 * n_cs) % length
        expected = torch.exp(-1j * math.pi * root * i * (i + 1) / length)
        torch.testing.assert_close(
            torch.fft.ifft(book[number * per_root + 2, 1], norm="ortho"), expected.to(book)
        )


@pytest.mark.parametrize(
    ("family", "K", "T", "N", "orthogonal"),
    [("dmrs1", 20, 2, 48, 8), ("dmrs2", 9, 1, 48, 6), ("srs", 40, 1, 96, 16), ("prach", 64, 2, 139, 6)],
)
def test_a_family_starts_with_its_orthogonal_pilots(family, K, T, N, orthogonal):
    book = make_pilots(family, K, T, N).dense()
    assert book.shape == (K, T, N) and book.abs().square().mean() == pytest.approx(1)
    overlap = gram(book) - torch.eye(K)
    assert overlap[:orthogonal, :orthogonal].max() < 1e-5 and 0.05 < overlap.max() < 0.8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dmrs_pilots(50), "multiple of 12"),
        (lambda: dmrs_pilots(48, ports=[4]), "at most 3"),
        (lambda: dmrs_pilots(48, symbols=[2, 3], double_symbol=True), "overlap"),
        (lambda: srs_pilots(48), "at least 72"),
        (lambda: prach_pilots(839, 119, roots=[129]), "need 10 roots"),
        (lambda: prach_pilots(roots=[3, 3]), "differ"),
        (lambda: make_pilots("prach", 64, 1, 72), "139 or 839"),
        (lambda: make_pilots("srs", 1000, 1, 72), "only 480"),
    ],
)
def test_sizes_outside_the_standard_are_refused(make, message):
    with pytest.raises(TurboMPError, match=message):
        make()


def test_the_cross_ambiguity_is_its_defining_sum():
    first, second = make_pilots("gaussian", 2, 3, 5).dense()
    times, n = torch.tensor([0.0, 1.0, 4.5]), torch.arange(5)
    direct = (first.conj() * second * torch.exp(2j * math.pi * (0.2 * times[:, None] - 0.3 * n))).sum()
    value = cross_ambiguity(first, second, times, torch.tensor([0.2]), 10)[0, 3]
    torch.testing.assert_close(value, direct.abs().square())


@pytest.mark.parametrize(
    ("book", "delay_span", "offset_span", "observable"),
    [
        (dmrs_pilots(144), 1 / 4, 1, False),
        (dmrs_pilots(144, 2, double_symbol=True), 1 / 6, 1 / 2, True),
        (dmrs_pilots(144, symbols=(2, 11), whole_slot=True), 1 / 4, 1 / 9, True),
        (srs_pilots(144, 4, T=2), 1 / 48, 1, True),
        (prach_pilots(839, 13), 13 / 839, 1, False),
        (prach_pilots(139, 46, repetitions=4), 46 / 139, 1, True),
        (prach_pilots(139, 0), 1, 1, False),
    ],
)
def test_the_spans_are_those_of_the_design(book, delay_span, offset_span, observable):
    analysis = analyse_pilots(book)
    assert analysis.delay_span == pytest.approx(delay_span, rel=0.01)
    assert analysis.offset_span == pytest.approx(offset_span, rel=0.01)
    assert analysis.offset_observable.tolist() == [observable] * len(book)
    assert analysis.coherence == pytest.approx(float(gram(book).triu(1).max()), abs=1e-4)
    assert not analysis.random_like and analysis.same_pilot is None


def test_the_symbols_times_narrow_the_offsets():
    assert analyse_pilots(dmrs_pilots(72, symbols=(2, 11)), (0, 9)).offset_span == pytest.approx(
        1 / 9, rel=0.01
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_random_families_are_random_like_unless_they_repeat_or_hop(family):
    assert analyse_pilots(make_pilots(family, 200, 4, 72)).random_like
    book = make_pilots(family, 200, 1, 72).dense().repeat(1, 4, 1)
    assert "repeated" in analyse_pilots(book).structure
    if family != "half_band":
        hops = torch.arange(72) // 18 == torch.arange(4)[:, None]
        analysis = analyse_pilots(make_pilots(family, 200, 4, 72).dense() * hops)
        assert not analysis.random_like and not analysis.offset_observable.any()


def test_two_devices_with_one_pilot_are_found_anywhere_in_the_book():
    book = make_pilots("qpsk", 3000, 1, 24).dense()
    book[2917] = -2j * book[1500]
    assert analyse_pilots(book).same_pilot == (1500, 2917)
    assert analyse_pilots(DftPilots(1 + 4 * torch.arange(24).view(2, 12), 200)).same_pilot == (0, 50)
