"""What a training asks of a GPU, counted on the simulated one. Run as a script, it prints the counts."""

import json
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
import torch
from conftest import python
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from turbomp_nn import Scenario, load, simulate
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.link import TdlChannel
from turbomp_nn.receivers import LiteReceiver, MixtureReceiver, SpatialReceiver, SubspaceReceiver
from turbomp_nn.training import cluster, process_state, session
from turbomp_nn.training.losses import Loss, nmse
from turbomp_nn.training.module import UnfoldedTraining
from turbomp_nn.training.plan import Batches, Plan

UPLINK = TdlChannel("C", (30, 1000), (-1, 4), (-10, 10), frequency_offset_hz=(-350, 350), doppler_hz=100)
CASES = {"turbo_mp_nn": TdlChannel(), "turbo_mp_lite": UPLINK}
STEPS = [f"{name} {family}" for name in CASES for family in ("dft", "gaussian")]
K = 300


class HostWork(TorchDispatchMode):
    """Notes the line and the size of each tensor that is computed on the host."""

    def __init__(self, place):
        super().__init__()
        self.place, self.sizes = place, []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.is_cpu and result.numel() >= K:
            self.sizes.append((self.place(), result.numel()))
        return result


def count_a_step(name, family, device, gpu):
    """Of the second step, which logs nothing. Lightning has no accelerator for this device."""
    receiver, scenario = load(name).to(device), Scenario(K=K, M=2, T=4, pilots=family)
    plan = Plan(100, 1, 2, first_depth=2, undamped=receiver.recipe.undamped)
    module = UnfoldedTraining(
        receiver, plan, Batches(scenario, CASES.get(name, UPLINK)), loss=Loss(receiver.recipe.loss)
    )
    optimizer = module.to(device).configure_optimizers()["optimizer"]
    for step in (1, 2):
        module.trainer = SimpleNamespace(
            global_step=step, global_rank=0, is_global_zero=True, callback_metrics={"train/loss": 0}
        )
        gpu.READS.clear()
        with HostWork(gpu.place) as host:
            module.training_step(step, step).backward()
            module.on_before_optimizer_step(optimizer)
            torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
    return {"reads": list(gpu.READS), "host": host.sizes}


def loss_on_both(name, device):
    """The loss and its gradient's norm, on the CPU and on the device, with many false alarms."""
    frames = simulate(Scenario(K=K, M=2, T=2, snr_db=-8), 2, CASES[name])
    for where in ("cpu", device):
        receiver = load(name).requires_grad_().to(where)
        moved = map_tensors(lambda x, where=where: x.to(where), frames)
        (loss := nmse(receiver.on_frames(moved, layers=1), moved)).backward()
        gradient = torch.cat([p.grad.flatten() for p in receiver.parameters() if p.grad is not None])
        yield [float(loss.detach()), float(gradient.norm())]


def fit_on(receiver, device, gpu):
    """The largest tensor that the fit computes on the host."""
    known = {"channel": UPLINK, "scenario": Scenario(M=4, N=24), "seed": 0, "device": device}
    with HostWork(gpu.place) as host:
        session.fit(receiver, known | {"draws": 500, "steps": 1, "max_snr_db": 20})
    return max(host.sizes, key=lambda item: item[1], default=("", 0))


@pytest.fixture(scope="module")
def counts():
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this PyTorch cannot add a device from Python")
    done = python(__file__, TURBOMP_FUSED="0")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.slow
@pytest.mark.parametrize("case", STEPS)
def test_a_step_reads_at_most_two_values_and_makes_no_pilot_array_on_the_host(case, counts):
    assert len(counts[case]["reads"]) <= 2, counts[case]["reads"]
    assert [place for place, size in counts[case]["host"] if size >= K * 72] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_loss_in_fixed_shapes_is_the_cpus(name, counts):
    on_cpu, on_device = counts[name]
    assert on_device == pytest.approx(on_cpu, rel=1e-3)


@pytest.mark.slow
def test_the_fits_keep_their_draws_on_the_device(counts):
    assert [place for place, size in counts["fits"] if size >= 500 * 4 * 24] == []
    assert counts["faults"] == []


@pytest.mark.parametrize(
    "variables",
    [{"TORCHELASTIC_RUN_ID": "x", "LOCAL_RANK": "3"}, {"SLURM_STEP_NUM_TASKS": "4", "SLURM_LOCALID": "3"}],
)
def test_a_rank_fits_on_its_own_gpu_and_seeds_only_that(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    own = cluster.own_device(torch.device("cuda"), 4)
    assert own == torch.device("cuda", 3)
    cuda = MagicMock()  # PyTorch remembers the module itself, so only its functions are replaced
    for name in ("device", "manual_seed", "manual_seed_all", "get_rng_state", "set_rng_state"):
        monkeypatch.setattr(torch.cuda, name, getattr(cuda, name))
    with process_state.seeded(0, device=own):
        pass
    assert {call[0] for call in cuda.method_calls} >= {"manual_seed", "get_rng_state", "set_rng_state"}
    for name, arguments, _ in cuda.method_calls:
        assert not name.endswith("_all") and (name == "manual_seed" or own in arguments)


if __name__ == "__main__":
    import second_device as gpu

    with gpu.simulated_gpu() as device:
        found = {case: count_a_step(*case.split(), device, gpu) for case in STEPS}
        for name in (
            "turbo_mp_mixture",
            "turbo_mp_adaptive",
        ):  # they too must take a book that is drawn there
            count_a_step(name, "gaussian", device, gpu)
        found |= {name: list(loss_on_both(name, device)) for name in CASES}
        new = [SubspaceReceiver(24, 4), MixtureReceiver(24, 4, 3), LiteReceiver(24), SpatialReceiver(width=4)]
        found["fits"] = [fit_on(receiver, device, gpu) for receiver in new]
    print(json.dumps(found | {"faults": sorted(gpu.FAULTS)}))
