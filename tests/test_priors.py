"""The denoisers against Bayes' rule on full covariance matrices."""

import math

import pytest
import torch
from conftest import randn

import turbomp_nn
from turbomp_nn.priors import BernoulliGaussian, GaussianMixture
from turbomp_nn.priors.contract import Gaussian

M, R, K, RATE, GAIN = 2, 3, 12, 0.3, 1.7


def bayes(x, noise, covariances, weights):
    """Per device: probability of activity, mean and variances `[M·R]`, and the mean of each component."""
    x = x[0].flatten(0, 1).T
    logs, means, variances = [], [], []
    for covariance, weight in zip(
        [0 * covariances[0], *covariances], [1 - RATE, *(RATE * weights)], strict=True
    ):
        prior = torch.kron(torch.eye(M).to(x), covariance.to(x).contiguous())
        total = prior + noise.expand(1, M, R).flatten().diag()
        whitened = torch.linalg.solve(total, x.T).T
        logs.append(math.log(weight) - torch.linalg.slogdet(total)[1] - (x.conj() * whitened).real.sum(1))
        means.append(whitened @ prior.T)
        variances.append((prior - prior @ torch.linalg.solve(total, prior)).diag().real)
    shares, means = torch.stack(logs).softmax(0)[..., None], torch.stack(means)
    mean = (shares * means).sum(0)
    variance = (shares * (means.abs() ** 2 + torch.stack(variances)[:, None])).sum(0) - mean.abs() ** 2
    prob = 1 - shares[0]
    between = (shares[1:] * (means[1:] - mean / prob).abs() ** 2).sum(0)
    return prob[:, 0], mean.T.view(1, M, R, K), variance.T.view(1, M, R, K), between.T.view(1, M, R, K)


def apply(prior, x, noise):
    gain, logit = torch.tensor([GAIN]).double(), torch.tensor([[RATE]]).double().logit()
    return prior.double()(Gaussian(x, noise), gain, logit)


@pytest.mark.parametrize("antennas", [1, M])
def test_bernoulli_gaussian_is_bayes(antennas):
    x, noise = randn(1, M, R, K) * torch.linspace(0.3, 1.6, K), 0.1 + 0.3 * randn(1, antennas, R).abs()
    prior = BernoulliGaussian(torch.tensor([1.0, 0.3, 0.01]))
    posterior = apply(prior, x, noise)
    prob, mean, variance, _ = bayes(x, noise, [GAIN * prior.variances().diag()], torch.ones(1))
    assert prob.min() < 0.1 and prob.max() > 0.9
    torch.testing.assert_close(posterior.prob[0], prob)
    torch.testing.assert_close(posterior.mean(), mean)
    torch.testing.assert_close(posterior.variance, variance.mean(3).view(1, antennas, -1, R).mean(2))
    torch.testing.assert_close(posterior.device_variance(torch.ones(R).double()), variance.sum(2).mean(1))
    torch.testing.assert_close(posterior.power, (variance + mean.abs() ** 2).sum(3).mean(1))


def test_mixture_is_bayes_but_for_the_spread_between_components():
    x, noise = randn(1, M, R, K) * torch.linspace(0.3, 1.5, K), torch.full((1, 1, R), 0.3).double()
    roots, weights = randn(4, R, R, seed=1), torch.tensor([0.1, 0.2, 0.3, 0.4])
    prior = GaussianMixture(weights, *torch.linalg.eigh(roots @ roots.mH / R), screen=False)
    posterior = apply(prior, x, noise)
    prob, mean, variance, between = bayes(x, noise, list(GAIN * roots @ roots.mH / R), weights)
    close = {"rtol": 1e-4, "atol": 1e-5}
    torch.testing.assert_close(posterior.prob[0], prob, **close)
    torch.testing.assert_close(posterior.mean(), mean, **close)
    torch.testing.assert_close(posterior.variance[:, 0], (variance - between).mean((1, 3)), **close)
    torch.testing.assert_close(prior.variances(), weights.double() @ roots.abs().square().sum(2) / R, **close)


def test_screening_silent_devices_changes_little(small_frames):
    full, screened = (
        turbomp_nn.load("turbo_mp_mixture", screen=s).on_frames(small_frames) for s in (False, True)
    )
    assert torch.equal(full.active, small_frames.active) and torch.equal(full.active, screened.active)
    error = (full.channel - small_frames.channel).norm().item()
    assert (screened.channel - small_frames.channel).norm().item() == pytest.approx(error, rel=0.005)
