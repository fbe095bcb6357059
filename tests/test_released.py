"""Programs and files from every release keep working. The scripts in `released/` wrote the files."""

import importlib
import inspect
import json
import pkgutil

import numpy as np
import pytest
from conftest import RELEASED, TRAINABLE, python

import turbomp_nn

NAMES = [
    pytest.param(module, names, id=f"{path.parent.name}-{module}")
    for path in sorted(RELEASED.parent.glob("*/names.json"))
    for module, names in json.loads(path.read_text()).items()
]
SIGNATURES = json.loads((RELEASED.parent / "0.3/signatures.json").read_text())


@pytest.mark.parametrize(("module", "names"), NAMES)
def test_every_released_name_imports(module, names):
    found = {}
    exec(f"from {module} import {', '.join(names)}", found)
    assert found.keys() >= set(names)
    with pytest.raises(AttributeError):
        importlib.import_module(module).no_such_name  # noqa: B018


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_arguments_keep_their_names_and_positions(name):
    parameters = inspect.signature(pkgutil.resolve_name(name)).parameters
    now = [p for p in parameters.values() if p.name not in ("self", "cls")]
    released = SIGNATURES[name].split()
    positional = [word for word in released if word[0] not in "=*"]
    assert [p.name for p in now if p.kind is p.POSITIONAL_OR_KEYWORD][: len(positional)] == positional
    assert all(word[1:] in parameters for word in released if word[0] == "=")
    stars = {inspect.Parameter.VAR_POSITIONAL: 1, inspect.Parameter.VAR_KEYWORD: 2}
    assert {word.count("*") for word in released} - {0} <= {stars.get(p.kind) for p in now}
    required = {p.name for p in now if p.default is p.empty and p.kind not in stars}
    assert required <= {word.lstrip("=") for word in released}, "a new argument needs a default"


def test_an_old_path_gives_the_very_same_class():
    from turbomp_nn.unfolding.paper import TurboMPNN as Released

    from turbomp_nn.receivers import TurboMPNN

    assert Released is TurboMPNN is turbomp_nn.unfolding.TurboMPNN


def test_old_submodules_are_attributes_without_an_import_of_their_own():
    result = python("-c", "import turbomp_nn as t; t.unfolding.em.Learn; t.unfolding.basis.Basis")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("kind", TRAINABLE)
def test_released_checkpoints_give_the_released_answers(kind):
    frames = np.load(RELEASED / "frames.npz")
    receiver = turbomp_nn.load(RELEASED / kind / "checkpoints/best.ckpt")
    estimate = receiver(frames["y"], frames["pilots"], layers=5, diagnose=False)
    expected = np.load(RELEASED / "channels_after_5_layers.npz")[kind]
    assert np.abs(expected).max() > 0.5
    np.testing.assert_allclose(estimate.channel, expected, atol=2e-3)
