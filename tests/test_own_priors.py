"""Priors that users write: plain modules, and `Prior` subclasses in the style of release 0.1."""

from contextlib import nullcontext
from dataclasses import dataclass

import pytest
import torch
from conftest import randn
from torch import nn
from turbomp_nn.unfolding.priors import Posterior, Prior

import turbomp_nn
from turbomp_nn import TurboMPError
from turbomp_nn.evaluation.metrics import nmse_db, squared_error
from turbomp_nn.priors import BernoulliGaussian, call_denoiser
from turbomp_nn.unfolding import TurboMP

SHIPPED = turbomp_nn.load("turbo_mp_subspace")
VARIANCES = SHIPPED.priors[0].variances()


class Wiener(nn.Module):
    def __init__(self, variances, tells=True):
        super().__init__()
        self.log_variance, self.tells = nn.Parameter(variances.log()), tells

    def forward(self, noisy, variance):
        s = self.log_variance.exp()
        shrink = s / (s + variance)
        evidence = (shrink * noisy.abs().square() / variance - (s / variance).log1p()).sum((2, 3))
        return (shrink * noisy, evidence, shrink * variance)[: 2 + self.tells]


class Informed(Wiener):
    def variances(self):
        return self.log_variance.exp()


def channels(prior, frames, **options):
    return TurboMP(SHIPPED.basis, [prior]).on_frames(frames, layers=5, **options).channel


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("tells", [True, False])
def test_a_plain_module_equals_the_fused_prior(tells, mode, small_frames):
    module = Informed(VARIANCES, tells)
    with mode():
        expected = channels(BernoulliGaussian(VARIANCES), small_frames, blind=True)
        torch.testing.assert_close(channels(module, small_frames, blind=True), expected, rtol=0, atol=2e-3)
    assert expected.abs().max() > 1


def test_a_module_need_not_state_its_prior_variances(small_frames):
    with torch.inference_mode():  # built here, it is beyond autograd
        estimate = TurboMP(SHIPPED.basis, [Wiener(VARIANCES, False)]).on_frames(small_frames, blind=True)
    assert nmse_db(estimate, small_frames) < nmse_db(SHIPPED.on_frames(small_frames), small_frames) + 0.3


class Filter(nn.Module):
    def __init__(self, matrix, differentiable):
        super().__init__()
        self.matrix, self.differentiable = matrix, differentiable

    def forward(self, noisy, variance):
        return (noisy if self.differentiable else noisy.detach()) @ self.matrix, noisy.real.sum((2, 3))


@pytest.mark.parametrize("differentiable", [True, False])
def test_the_missing_variance_is_the_jacobians_diagonal(differentiable):
    root, noisy, variance = randn(3, 3), randn(2, 5, 4, 3, seed=1), randn(2, 1, 1, 3).abs()
    matrix, before = root @ root.mH, torch.get_rng_state()
    answer = call_denoiser(Filter(matrix, differentiable), noisy, variance)
    torch.testing.assert_close(answer.variance, (variance * matrix.diag().real).expand(noisy.shape))
    assert not answer.estimate.requires_grad and torch.equal(before, torch.get_rng_state())


def test_gradients_flow_through_the_divergence(small_frames):
    slopes = []
    for prior in (BernoulliGaussian(3 * VARIANCES), Informed(3 * VARIANCES, tells=False)):
        estimate = TurboMP(SHIPPED.basis, [prior]).on_frames(small_frames, layers=3)
        slopes += torch.autograd.grad(squared_error(estimate, small_frames).sum().log(), prior.log_variance)
    assert slopes[0].abs().max() > 1e-3
    torch.testing.assert_close(*slopes, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda x: x, "must return"),
        (lambda x: (x.real, x.real.sum((2, 3))), "estimate of"),
        (lambda x: (x, x.real), "activity LLR of"),
        (lambda x: (x, x.real.sum((2, 3)), torch.ones(7)), "variance of"),
    ],
)
def test_a_wrong_answer_is_named(answer, words):
    class Mine(nn.Module):
        def forward(self, noisy, variance):
            return answer(noisy)

    with pytest.raises(TurboMPError, match=words):
        call_denoiser(Mine(), randn(2, 5, 4, 3), torch.ones(()))


@dataclass
class Overwriting(Posterior):
    observed: torch.Tensor
    means: torch.Tensor

    def blend(self, old, keep, gain, shift):
        new = gain[..., None] * self.means - shift[..., None] * self.observed
        return new if old is None else old.mul_(keep).add_(new)

    def device_variance(self, shares):
        return torch.zeros_like(self.prob)


class Released(Prior):
    def variances(self):
        return VARIANCES

    def forward(self, message, gain, prior_logit):
        x, v = message.mean, message.variance[..., None]
        s = gain[:, None, None, None] * VARIANCES[:, None]
        c = s / (s + v)
        evidence = (c * x.abs() ** 2 / v - (s / v).log1p()).sum((1, 2))
        prob = (evidence + prior_logit).sigmoid()
        p = prob[:, None, None]
        second = p * (c * v + (c * x).abs() ** 2)
        variance = (second - (p * c * x).abs() ** 2).mean(3)
        return Overwriting(evidence, prob, variance, second.sum(3).mean(1), x, p * c * x)


@torch.no_grad()
def test_a_prior_written_against_the_first_release_works(small_frames):
    expected = channels(BernoulliGaussian(VARIANCES), small_frames)
    torch.testing.assert_close(channels(Released(), small_frames), expected, rtol=0, atol=5e-3)
