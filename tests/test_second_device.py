"""Every receiver's inference and training step on a simulated GPU. No real GPU is needed, or was used."""

import json

import pytest
from conftest import ROOT, python
from torch.utils import backend_registration

from turbomp_nn import NAMES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
        reason="this PyTorch cannot add a device from Python",
    ),
]


@pytest.fixture(scope="module")
def problems():
    done = python(ROOT / "tests/second_device.py", TURBOMP_FUSED="0")
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


def test_the_device_refuses_what_cuda_refuses(problems):
    assert problems["the device"] == []


def test_the_simulator_draws_on_the_device(problems):
    assert not problems["the simulator"], "\n".join(problems["the simulator"])


@pytest.mark.parametrize("name", [name for name in NAMES if name != "lista"])
def test_a_receiver_gives_the_cpus_answers_on_the_device(name, problems):
    assert not problems[name], "\n".join(problems[name])
