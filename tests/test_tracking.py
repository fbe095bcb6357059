"""The parts of the adaptive receivers, against dense algebra and closed forms."""

import math

import pytest
import torch
from conftest import randn
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from turbomp_nn import Estimate, make_pilots
from turbomp_nn.interface.trajectories import Jakes, TrackedEstimate, Trajectories
from turbomp_nn.link.antennas import Panel
from turbomp_nn.operators.conjugate_gradients import conjugate_gradients
from turbomp_nn.operators.modes import (
    COLUMNS,
    Modes,
    beam_matrix,
    centred,
    delay_columns,
    eigen,
    orthonormalising,
    polynomials,
    reweighted,
    square_roots,
    wave,
)
from turbomp_nn.priors.beams import BeamPrior
from turbomp_nn.priors.components import component_posterior
from turbomp_nn.receivers.adaptive import AdaptiveSettings, NoiseEstimator
from turbomp_nn.receivers.adaptive.dictionary import AmpDictionary
from turbomp_nn.receivers.adaptive.empirical_bayes import (
    Measurement,
    phase_slope,
    posterior_mean,
    prior_weights,
)
from turbomp_nn.receivers.adaptive.grid import Grid, Ranges
from turbomp_nn.receivers.adaptive.noise import jamming
from turbomp_nn.receivers.adaptive.profiles import PROFILES, frequency_roots
from turbomp_nn.unfolding.candidates import noise_energy

LIKE = torch.zeros((), dtype=torch.complex128)


def dictionary_of(T=6, N=24, family="dft"):
    grid = Grid(3e4, 1 / 28e3, None, Ranges(0.09, 0.04, -0.1, 0.2), (-0.1, 0.2))
    return AmpDictionary(make_pilots(family, 200, T, N), grid, AdaptiveSettings(), LIKE)


def frequency_covariances(N, spacing):
    """In closed form: the transform of a truncated exponential decay, moved to a mean delay of 0."""

    def decay(turn, length):
        rate, mass = 1 + 1j * turn, 1 - math.exp(-length)
        return (1 - (-length * rate).exp()) / (rate * mass), 1 - length * math.exp(-length) / mass

    cluster, tail, share = torch.tensor(PROFILES, dtype=torch.float64).T[..., None, None]
    turn = 2e-9 * math.pi * spacing * (torch.arange(N).double()[:, None] - torch.arange(N))
    (early, early_mean), (late, late_mean) = decay(turn * cluster, 6), decay(turn * tail, 4)
    mean = (1 - share) * early_mean * cluster + share * late_mean * tail
    return ((1 - share) * early + share * late) * (1j * turn * mean).exp()


def measure_noise(residual):
    used = torch.ones(residual.shape[1:3], dtype=torch.bool)
    return NoiseEstimator()(
        residual, used[None].double(), used, torch.zeros(1), AdaptiveSettings(jammer_threshold=1e3)
    )


@given(seed=st.integers(0, 99), silent=st.integers(0, 5))
def test_modes_give_the_wiener_filter_on_any_points_and_in_any_noise(seed, silent):
    root, u = randn(1, 9, 3, seed=seed), randn(9, seed=seed + 1)
    covariance, used = root @ root.mH, torch.arange(9) >= silent
    weight = (0.2 + randn(1, 9, seed=seed + 2).abs()) * used
    roots = square_roots(covariance)
    rotation, variance = orthonormalising(roots[:, used])
    rows, variance = (part[0] for part in reweighted(Modes((roots @ rotation).mT, variance), weight))
    found = (variance / (1 + variance) * ((weight[0] * u) @ rows.mH)) @ rows
    total = covariance[0, used][:, used] + weight[0, used].reciprocal().diag()
    torch.testing.assert_close(
        found, covariance[0, :, used] @ torch.linalg.solve(total, u[used]), rtol=0, atol=1e-3
    )


def test_eigen_has_the_gradient_of_eigh_and_survives_equal_eigenvalues():
    def root(x):
        values, vectors = eigen(x @ x.mH + torch.eye(4))
        return (vectors * values.sqrt()) @ vectors.mH

    assert torch.autograd.gradcheck(root, randn(4, 4).requires_grad_())
    zero = torch.zeros(4, 4, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.grad(root(zero).real.sum(), zero)[0].isfinite().all()


@pytest.mark.parametrize(("N", "spacing"), [(12, 120e3), (139, 30e3)])
def test_the_roots_from_quadrature_give_the_profiles_covariances(N, spacing):
    roots = frequency_roots(N, spacing, least_share=1e-12)
    torch.testing.assert_close(roots @ roots.mH, frequency_covariances(N, spacing), atol=1e-7, rtol=0)


@pytest.mark.parametrize("family", ["dft", "half_band"])
def test_profile_likelihoods_are_the_gaussian_densities(family):
    dictionary, M, level = dictionary_of(family=family), 2, 9
    support = dictionary.support[torch.tensor([[0, 199, 1, 198]])]
    u = randn(1, 4, M, 24)
    noise, settings = torch.ones(1, M).double(), AdaptiveSettings()
    this_level = torch.eye(len(dictionary.levels)).double()[level].expand(1, 4, -1)
    each_profile = torch.eye(len(PROFILES)).double()[:, None, None].expand(-1, 1, 4, -1)
    found = [dictionary.posterior(u, noise, support, (one, this_level), settings)[0] for one in each_profile]
    found = torch.stack(found, 2)
    for d, used in enumerate(dictionary.supports[support[0]]):
        total = frequency_covariances(24, 3e4)[:, used][:, :, used] * dictionary.levels[
            level
        ] / 24 + torch.eye(int(used.sum()))
        x = u[0, d][:, used].T
        exact = x.abs().square().sum() - (x.conj() * torch.linalg.solve(total, x)).real.sum((1, 2))
        torch.testing.assert_close(found[0, d], exact - M * total.logdet().real, rtol=0, atol=2e-3)


@given(motion=st.integers(0, 7), offset=st.floats(-0.08, 0.08))
def test_a_channel_at_any_symbol_is_the_conditional_mean_under_jakes(motion, offset):
    dictionary, symbols = dictionary_of(), torch.tensor([0, 2.5, 7, 9.5]).double()
    doppler, t = float(dictionary.doppler[motion]), torch.arange(6).double()
    within, across = (
        torch.from_numpy(special.j0((2 * math.pi * doppler * (s[:, None] - t)).numpy())) for s in (t, symbols)
    )
    # A channel that its first polynomials determine.
    weights = dictionary.time @ randn(dictionary.time.shape[1]).real
    coefficients = (dictionary.time.T @ within @ weights).to(LIKE).view(1, -1, 1, 1)
    motion = torch.tensor([offset]), dictionary.doppler[[motion]], dictionary.kriging[[motion]]
    expected = (across @ weights) * (2j * math.pi * offset * (symbols - 2.5)).exp()
    found = Jakes(range(6))(symbols, coefficients, *motion)
    torch.testing.assert_close(found.flatten(), expected, rtol=0, atol=1e-3)


@given(n=st.integers(1, 60), seed=st.integers(0, 99))
def test_the_polynomials_are_gram_schmidt_on_the_monomials_at_any_point(n, seed):
    points, at, count = torch.arange(n).double() + seed, randn(5, seed=seed).real + seed, min(n, 4)
    monomials = [(x[:, None] - seed) ** torch.arange(count) for x in (points, at)]
    triangle = torch.linalg.cholesky(monomials[0].T @ monomials[0]).T
    torch.testing.assert_close(polynomials(points, count, at) @ triangle, monomials[1], atol=1e-6, rtol=1e-6)
    full = polynomials(points, n)
    torch.testing.assert_close(full.T @ full, torch.eye(n).double())


def held(symbols, response):
    return response[:, :, None].expand(-1, -1, len(symbols), -1)


@given(seed=st.integers(0, 99), listed=st.integers(0, 3))
def test_a_sparse_estimate_behaves_like_the_dense_one(seed, listed):
    generator, (K, M, N) = torch.Generator().manual_seed(seed), (7, 2, 5)
    devices = torch.rand(2, K, generator=generator).argsort(1)[:, :3]
    present, response, prob = (torch.arange(3) < listed).expand(2, 3), randn(2, 3, M, N), torch.ones(2, 3)
    own, values = Trajectories(response, (), held), {"activity_prob": prob}
    sparse = TrackedEstimate.on_candidates(
        devices.where(present, devices[:, :1]), (K, 4, N), own, values, present
    )
    channel = response.new_zeros(2, K, M, N)
    channel[torch.arange(2)[:, None], devices] = response * present[..., None, None]
    dense = Estimate(channel.any(3).any(2).float(), channel, torch.eye(N).to(channel))
    amplitude, order = torch.rand(2, K, generator=generator), torch.randperm(N, generator=generator)
    sparse, dense = (x.scaled(amplitude).reordered(order).reordered(order) for x in (sparse, dense))
    torch.testing.assert_close(sparse.channel, dense.channel)
    torch.testing.assert_close(sparse.detected([0, 9]), dense.detected([0, 9]))


@pytest.mark.parametrize(("steps", "tolerance"), [(40, 0), (1000, 1e-20)])
def test_conjugate_gradients_reach_the_lmmse_estimate(steps, tolerance):
    A, y, start = randn(20, 12), randn(20, 2, seed=1), randn(12, 2, seed=2)
    scale = 1 / (1 + A.abs().square().sum(0)[:, None])
    found = conjugate_gradients(A.matmul, A.mH.matmul, scale.mul, y, start, steps, tolerance)
    exact = torch.linalg.solve(A.mH @ A + torch.eye(12), A.mH @ y)
    torch.testing.assert_close(found[:2], (exact, y - A @ exact))
    assert found.converged == (tolerance > 0)


def test_phase_slope_is_unbiased_and_reaches_the_cramer_rao_bound():
    n, rate = 16, 0.004
    noisy = 6 * wave(torch.tensor(rate).double(), centred(n, LIKE)) + randn(1, 4000, n)
    flat = noisy.mean(2, keepdim=True).expand_as(noisy)
    lagged = (flat[..., :-1].conj() * flat[..., 1:]).sum(2)
    slope = phase_slope(flat.conj() * noisy, lagged, torch.ones(n, dtype=torch.bool), 1.0)
    bound = 6 / ((2 * math.pi) ** 2 * 36 * n * (n**2 - 1))
    assert slope.value.mean() == pytest.approx(rate, rel=0.03)
    assert slope.value.var() == pytest.approx(bound, rel=0.1)
    assert slope.variance.mean() == pytest.approx(bound, rel=0.05)


def test_posterior_mean_is_bayes_rule_on_a_grid():
    own = Measurement(torch.tensor([[0.3, 0.1, -0.4]]).double(), torch.tensor([[0.04, 0.01, 0.02]]).double())
    prob, grid = torch.tensor([[0.9, 1.0, 0.5]]).double(), torch.linspace(-3, 3, 6001).double()
    mean, cost = posterior_mean(own, own, prob, 6.0, torch.tensor(2.0))
    bells = (-((grid - own.value.T) ** 2) / (2 * own.variance.T)).exp()
    density = 2 / 6 + (prob.T * bells / (2 * math.pi * own.variance.T).sqrt())[1:].sum(0)
    joint = density / 3.5 * bells[0] * 1e-3
    assert float(cost[0, 0]) == pytest.approx(float(joint.sum().log()), abs=1e-4)
    assert float(mean[0, 0]) == pytest.approx(float(joint @ grid / joint.sum()), abs=1e-4)


def test_a_device_is_left_out_of_its_own_prior():
    shares, prob = torch.tensor([[[1.0, 0], [0, 1], [0, 1]]]), torch.tensor([[1, 1, 0.5]])
    torch.testing.assert_close(prior_weights(torch.ones(2), shares, prob)[0, 0], torch.tensor([1, 2.5]) / 3.5)


@pytest.mark.parametrize("count", [1, 8, 64])
def test_noise_energy_is_the_gamma_quantile(count):
    assert noise_energy(torch.tensor(float(count)), 1e-3) == pytest.approx(
        stats.gamma.isf(1e-3, count), rel=0.03
    )


def test_white_noise_is_levelled_and_an_interferer_is_not():
    white, direction = randn(1, 72, 8, 8), randn(8, seed=1).sgn()
    assert measure_noise(white).variance.flatten().tolist() == pytest.approx([1] * 8, rel=0.05)
    noise = measure_noise(white + 10 * randn(1, 72, 8, 1, seed=2) * direction)
    assert noise.variance.flatten().tolist() == pytest.approx([1] * 7 + [801], rel=0.1)
    assert (noise.axes[0, :, -1].conj() @ direction).abs() == pytest.approx(8**0.5, rel=1e-3)


def test_only_a_jammed_subcarrier_is_marked():
    residual = randn(1, 72, 8, 8)
    residual[:, 5] *= 30
    factor = jamming(residual, torch.ones(72, 8, dtype=torch.bool), 6.0).flatten()
    assert (factor > 1).nonzero().tolist() == [[5]] and 300 < factor[5] < 900


@pytest.mark.parametrize("panel", [Panel(1, 1), Panel(1, 5), Panel(4, 2, 2)], ids=str)
def test_beams_are_a_tight_frame_and_gather_a_plane_wave(panel):
    beams, M = beam_matrix(panel, LIKE), math.prod(panel)
    torch.testing.assert_close(beams.mH @ beams, len(beams) / M * torch.eye(M).to(LIKE))
    response = beams @ panel.steering(torch.tensor(0.4), torch.tensor(-0.2)).to(LIKE)
    assert response.abs().square().max() > 0.65 * M


def test_delay_columns_mean_the_same_on_every_grid():
    def coefficients(N):
        columns = delay_columns(torch.ones(N, dtype=torch.bool), LIKE)
        return wave(torch.tensor(-0.7 / N).double(), centred(N, LIKE)) @ columns.mH / N**0.5

    assert coefficients(72).norm() == pytest.approx(1, abs=1e-6)
    assert (coefficients(72) - coefficients(300)).norm() < 0.01


def test_without_its_network_the_beam_priors_variance_is_its_divergence():
    prior, v = BeamPrior(width=0).double(), torch.tensor(0.01).double()
    prior.shape_slope.data.zero_()
    x = (0.1 * randn(1, 1, 2, COLUMNS) + 0.4 * (torch.arange(COLUMNS) < 3)).requires_grad_()
    jacobian = torch.autograd.functional.jacobian(
        lambda parts: torch.view_as_real(prior(torch.view_as_complex(parts), v)[0]), torch.view_as_real(x)
    )
    divergence = jacobian.reshape(2 * x.numel(), -1).trace() / 2
    assert float(prior(x, v)[2].sum().detach() / v) == pytest.approx(float(divergence), rel=1e-3)


@given(n=st.integers(1, 30), J=st.integers(1, 4), L=st.integers(1, 5), R=st.integers(1, 9))
def test_the_component_posterior_is_bayes_rule(n, J, L, R):
    x, snr = 3 * randn(J, R, n), 5 * randn(J, L, R, seed=1).abs()
    by_covariance, by_level = randn(J, n, seed=2).real, randn(L, n, seed=3).real

    def log_density(variance):
        normal = torch.distributions.Normal(0, (variance[..., None] / 2).sqrt())
        return (normal.log_prob(x.real[:, None]) + normal.log_prob(x.imag[:, None])).sum(2)

    joint = log_density(1 + snr) - log_density(1 + 0 * snr) + by_covariance[:, None] + by_level
    tables = snr / (1 + snr), snr.log1p().sum(2)
    llr, weights, mass = component_posterior(x.abs().square(), *tables, by_covariance, by_level)
    torch.testing.assert_close((llr, weights / mass), (joint.logsumexp((0, 1)), (joint - llr).exp()))
