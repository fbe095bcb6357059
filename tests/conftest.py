import csv
import importlib
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
import yaml
from hypothesis import settings

import turbomp_nn
from turbomp_nn import Scenario, simulate
from turbomp_nn._internal.kernels import backend, mkl

ROOT = Path(__file__).parent.parent
RELEASED = ROOT / "tests/released/0.1"
SMALL = Scenario(K=200, M=4, T=2)
SMALL_KEYS = ["K=200", "M=4", "T=2", "progress=false"]
TINY_TRAINING = [
    "K=60",
    "M=2",
    "T=2",
    "N=24",
    "layers=3",
    "frames=48",
    "save_every=2",
    "validation_frames=16",
]
TINY_TRAINING += ["fit.draws=300", "fit.components=4", "fit.steps=3", "progress=false"]
TRAINABLE = ["turbo_mp_nn", "turbo_mp_subspace", "turbo_mp_mixture"]
SHIPPED = [name for name in turbomp_nn.NAMES if name != "lista"]
PRACTICAL = [name for name in SHIPPED if name not in ("oracle", "turbo_mp_flat")]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--without-mkl", action="store_true", help="test as on ARM, where PyTorch has no MKL")


def pytest_configure(config):
    def fail(error):
        raise AssertionError(
            "A compiled loop has failed. For a user, plain PyTorch would hide that."
        ) from error

    fail.for_users, backend._give_up = backend._give_up, fail
    if config.getoption("--without-mkl"):
        mkl._library = object


@pytest.fixture
def loops_ran(monkeypatch):
    """How often each compiled loop has given an answer."""
    counts, compiled = Counter(), backend.loops()

    class Counting:
        def __getattr__(self, name):
            def call(*arguments):
                result = getattr(compiled, name)(*arguments)
                if result is not None and name != "announcing":
                    counts[name] += 1
                return result

            return call

    monkeypatch.setattr(backend, "_loops", [compiled and Counting()])
    return counts


def randn(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def channel_keys(name):
    """The keys in which configs/channel/NAME.yaml differs from the paper's channel."""
    own, paper = (yaml.safe_load((ROOT / f"configs/channel/{n}.yaml").read_text()) for n in (name, "tdl_c"))
    return {key: value for key, value in own.items() if value != paper.get(key)}


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def python(*arguments, cwd=ROOT, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )


def code_blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="session")
def small_frames():
    return simulate(SMALL, 4, seed=1)


class Commands:
    """Runs the commands in this process, from a scratch directory."""

    def __init__(self, monkeypatch, capsys):
        self.monkeypatch, self.capsys = monkeypatch, capsys

    def __call__(self, name, *arguments):
        self.monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module(f"turbomp_nn.cli.{name}").main()
        return self.capsys.readouterr()

    def refusal(self, name, *arguments):
        with pytest.raises(SystemExit) as stop:
            self(name, *arguments)
        assert isinstance(stop.value.code, str), "a message, and so a non-zero exit status"
        return stop.value.code


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Commands(monkeypatch, capsys)
