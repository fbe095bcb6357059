import math

import pytest
import torch

from turbomp_nn.link import as_pilots
from turbomp_nn.link.seeding import complex_normal, make_generator
from turbomp_nn.radio.nr_pilots import prach_pilots, srs_pilots
from turbomp_nn.receivers.adaptive.exact.crowded import fit_shared_profile
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.noise import common_signal
from turbomp_nn.receivers.adaptive.grid import Grid, Ranges
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


def tables(book, window):
    grid = Grid(15e3, 1 / 14e3, None, Ranges(0.01, 0.01, *window), window)
    pilots = as_pilots(book)
    dictionary = ExactDictionary(pilots, grid, AdaptiveSettings(), torch.zeros((), dtype=torch.complex128))
    return pilots.unit(torch.arange(pilots.K)).to(torch.complex128), dictionary


def responses(delays, N):
    return torch.exp(-2j * math.pi * delays[:, None] * torch.arange(N))


def test_the_fit_finds_the_true_model_and_a_maximum_of_the_dense_likelihood():
    pilots, dictionary = tables(srs_pilots(72), (-0.005, 0.055))
    generator, M, delays = make_generator(0, "fit"), 200, torch.tensor([0.0, 0.03]).double()
    power, shares = torch.tensor([1.0, 0, 4, 0.25]).repeat(4), torch.tensor([0.75, 0.25])
    gains = complex_normal(generator, 16, M, 2) * (power[:, None, None] * shares).sqrt()
    y = (pilots * (gains.to(pilots) @ responses(delays, 72))).sum(0) + complex_normal(generator, M, 72)

    settings = AdaptiveSettings(most_fit_steps=300, fit_tolerance=1e-4)
    fit = fit_shared_profile(y[:, None], pilots, torch.tensor(1e-9), dictionary, settings)
    assert fit.noise == pytest.approx(1, rel=0.05)
    assert fit.shares[fit.delays > 0.015].sum() == pytest.approx(0.25, abs=0.02)
    torch.testing.assert_close(fit.power.float(), power, rtol=0.2, atol=0.005)

    logs = [part.clamp_min(1e-30).log().requires_grad_() for part in (fit.power, fit.shares, fit.noise)]
    amplitudes = ((logs[0][:, None] + logs[1]) / 2).exp()
    columns = (amplitudes[..., None] * pilots * responses(fit.delays, 72)).flatten(0, 1).T
    C = columns @ columns.mH + logs[2].exp() * torch.eye(72)
    likelihood = -torch.linalg.slogdet(C).logabsdet - (y.mH * torch.linalg.solve(C, y.T)).real.sum() / M
    assert max(slope.abs().max() for slope in torch.autograd.grad(likelihood, logs)) < 0.01


def test_noise_passes_the_test_for_a_common_signal_no_more_often_than_set():
    pilots, dictionary = tables(prach_pilots(139, 6), (-0.005, 0.038))
    generator, silent = make_generator(0, "common"), torch.ones(1000, 64, dtype=torch.bool)
    noise = complex_normal(generator, 1000, 2, 1, 139).to(pilots)
    settings = AdaptiveSettings(common_signal_prob=0.05)
    assert 0.02 < common_signal(noise, pilots, silent, dictionary, settings).double().mean() < 0.07

    # Each preamble has an energy of 1.2 on each antenna, far too little to be detected alone.
    crowd = (complex_normal(generator, 1000, 2, 64).to(pilots) @ pilots[:, 0])[:, :, None] * (
        1.2 / 139
    ) ** 0.5
    y = (crowd + noise) / (1 + 64 * 1.2 / 139) ** 0.5
    assert common_signal(y, pilots, silent, dictionary, settings).double().mean() > 0.9
    assert not common_signal(y, pilots, ~silent, dictionary, settings).any()
