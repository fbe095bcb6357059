"""Derivatives with respect to y and the pilots, by autograd and by `torch.func`."""

import pytest
import torch
from conftest import randn
from torch.autograd import forward_ad

from turbomp_nn import DftPilots, Scenario, TurboMPError, as_pilots, load, simulate
from turbomp_nn.link import DensePilots, TdlChannel
from turbomp_nn.receivers import TurboMPNN
from turbomp_nn.receivers.fitted import fit_mixture, fit_subspace

TINY = Scenario(K=8, M=2, T=2, N=6, activity_rate=0.25, snr_db=3, subcarrier_spacing=1e5, pilots="gaussian")


@pytest.fixture(scope="module", params=["nn", "subspace", "mixture"])
def receiver(request):
    fit = {"draws": 200, "rank": 2, "damped_layers": 2}
    build = {
        "nn": lambda: TurboMPNN(2, 6, 1e5),
        "subspace": lambda: fit_subspace(TdlChannel(), TINY, **fit),
        "mixture": lambda: fit_mixture(TdlChannel(), TINY, components=2, steps=2, screen=False, **fit),
    }
    return build[request.param]().double().requires_grad_(False)


@pytest.fixture(scope="module")
def frames():
    return simulate(TINY, 2, seed=2)


def outputs(receiver, y, pilots, *told, **options):
    estimate = receiver(y, pilots, *told, layers=4, diagnose=False, **options)
    return estimate.channel, estimate.activity_prob, estimate.error_var, estimate.channel_gain


@pytest.mark.parametrize("told", [(), (0.5, 1.0)], ids=["blind", "told"])
def test_gradcheck_for_y_and_the_pilots(receiver, frames, told):
    y, pilots = (x.cdouble().requires_grad_() for x in (frames.y, 2 * frames.pilots.dense()))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(
            lambda y, pilots: outputs(receiver, y, pilots, *told), (y, pilots), fast_mode=True, atol=1e-7
        )


def test_gradcheck_for_the_weights_of_dft_rows_in_fft_order(receiver, frames):
    rows, weight = torch.arange(12).view(2, 6), randn(2, 6).requires_grad_()

    def run(weight):
        return outputs(receiver, frames.y, DftPilots(rows, 16, weight), 0.5, 1.0, subcarrier_order="fft")

    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(run, weight, fast_mode=True, atol=1e-7)


def test_pilots_that_require_a_gradient_are_neither_recognised_nor_remembered():
    values = DftPilots(torch.arange(12).view(2, 6), 16).dense()
    assert isinstance(as_pilots(values), DftPilots)
    free = values.clone().requires_grad_()
    first, second = as_pilots(free), as_pilots(free)
    assert isinstance(first, DensePilots) and first is not second
    with torch.no_grad():  # must not leave a detached copy in the cache
        first.dense()
    (first.select(torch.tensor([3])).real.sum() + first.power).backward()
    expected = 2 * values / values.numel()
    expected[3] += 1
    torch.testing.assert_close(free.grad, expected)


def test_torch_func_agrees_with_autograd_and_with_a_loop():
    frames, receiver = simulate(Scenario(K=160, M=2, T=2), 2), load("turbo_mp_subspace")

    def energy(y, noise=0.1):
        return torch.view_as_real(receiver(y, frames.pilots, noise, layers=2).channel).square().sum()

    y = frames.y.clone().requires_grad_()
    (slope,) = torch.autograd.grad(energy(y), y)
    close = {"rtol": 1e-3, "atol": 1e-4}
    torch.testing.assert_close(torch.func.grad(energy)(frames.y), slope, **close)
    torch.testing.assert_close(torch.vmap(torch.func.grad(energy))(frames.y[:, None])[:, 0], slope, **close)
    whole = torch.func.grad(lambda y: torch.vmap(energy)(y[:, None]).sum())(frames.y)
    torch.testing.assert_close(whole, slope, **close)
    with forward_ad.dual_level():
        along = forward_ad.unpack_dual(energy(forward_ad.make_dual(frames.y, slope))).tangent
    torch.testing.assert_close(along, slope.abs().square().sum(), **close)
    levels = torch.tensor([0.1, 3.0])
    looped = torch.stack([energy(frames.y, level) for level in levels])
    torch.testing.assert_close(torch.vmap(lambda level: energy(frames.y, level))(levels), looped, **close)
    with pytest.raises(TurboMPError, match="Pass layers"):
        torch.vmap(lambda y: receiver(y, frames.pilots).channel)(frames.y[:, None])
    with pytest.raises(TurboMPError, match="vmap cannot run over pilots"):
        torch.vmap(lambda pilots: receiver(frames.y, pilots, layers=1).channel)(frames.pilots.dense()[None])


@pytest.mark.filterwarnings("ignore:Dynamo")
def test_a_compiled_receiver_gives_the_same_estimate():
    frames, receiver = simulate(Scenario(K=160, M=2, T=2)), load("turbo_mp_subspace")
    plain, compiled = (
        call(frames.y, frames.pilots, 0.1, layers=1, diagnose=False)
        for call in (receiver, torch.compile(receiver, backend="eager"))
    )
    torch.testing.assert_close(compiled.channel, plain.channel, rtol=0, atol=1e-4)
