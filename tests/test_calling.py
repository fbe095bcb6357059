"""A plain module gets the same arguments wherever it is called, and flat data need no axis of length one."""

from dataclasses import replace

import pytest
import torch

from turbomp_nn import Estimate, Receiver, Scenario, TurboMPError, as_pilots, simulate
from turbomp_nn.interface.calling import call_on_frames, call_receiver
from turbomp_nn.interface.receiver import Footprint


def matched(y, pilots):
    x = torch.einsum("fmtn,ktn->fkm", y, pilots.conj()) / pilots[0].numel()
    return Estimate(x.abs().mean(2).clamp_max(1), x[..., None], y.new_ones(y.shape[3], 1))


class Matched(Receiver):
    side_information = ("noise_var", "device_gains")

    def coefficient_count(self, N):
        return 1

    def infer(self, problem, layers, history):
        self.problems = [*getattr(self, "problems", []), problem]
        pilots = problem.pilots
        y = problem.y.unflatten(2, (pilots.N, pilots.T)).mT
        return matched(y, pilots.unit(torch.arange(pilots.K)))


def flat_data():
    draw = torch.Generator().manual_seed(0)
    return (torch.randn(*shape, dtype=torch.complex64, generator=draw) for shape in ((5, 3, 8), (20, 8)))


def test_a_plain_module_gets_what_it_names():
    frames = replace(simulate(Scenario(K=40, M=2, T=2, N=12), 2), device_gains=torch.ones(2, 40, 1))
    seen = []

    def simple(y, pilots, **told):
        seen.append(set(told))
        return matched(y, pilots)

    def deep(y, pilots, layers=None, device_gains=None, **told):
        seen.append((layers, device_gains is not None))
        return matched(y, pilots)

    for receiver in (simple, deep):
        for blind in (False, True):
            call_on_frames(receiver, frames, blind, layers=3)
    assert seen == [{"noise_var", "channel_gain"}, set(), (3, True), (3, False)]


def test_a_plain_module_that_cannot_take_an_argument_or_answers_wrongly_is_refused():
    y, pilots = (x[..., None] for x in flat_data())
    with pytest.raises(TurboMPError, match="device_gains"):
        call_receiver(matched, y, as_pilots(pilots), device_gains=torch.ones(20))
    with pytest.raises(TurboMPError, match="must return"):
        call_receiver(lambda y, pilots: y, y, as_pilots(pilots))


def test_flat_data_need_no_subcarrier_axis():
    y, pilots = flat_data()
    flat = Matched()(y.numpy(), pilots.numpy(), diagnose=False)
    assert flat.channel.equal(Matched()(y[..., None], pilots[..., None], diagnose=False).channel)
    with pytest.raises(TurboMPError, match=r"T=8.*y\[None\]"):
        Matched()(y[0], pilots)
    with pytest.raises(TurboMPError, match="T=8"):
        Matched()(y.mT, pilots)


def test_device_gains_are_scaled_like_the_received_power():
    y, pilots = flat_data()
    receiver, gains = Matched(), torch.linspace(1, 2, 20)
    receiver(y, pilots, device_gains=gains, diagnose=False)
    share = gains * pilots.abs().square().mean(1) / y.abs().square().mean((1, 2))[:, None]
    torch.testing.assert_close(receiver.problems[0].device_gains, share[..., None])


@pytest.mark.parametrize(
    "method, size", [("footprint", lambda n: Footprint(n, 1)), ("workspace", lambda n: n)]
)
def test_a_subclass_s_memory_estimate_sets_the_chunks_and_the_guard(method, size):
    y, pilots = flat_data()
    large, huge = (type("Own", (Matched,), {method: lambda *_, n=n: size(n)})() for n in (2**23, 2**60))
    large(y, pilots, diagnose=False)
    assert [len(problem.y) for problem in large.problems] == [1] * 5
    with pytest.raises(TurboMPError, match="GB of memory"):
        huge(y, pilots)
