import ast
import graphlib
import os
import subprocess
import sys

import pytest
from conftest import ROOT, python

PACKAGE = ROOT / "turbomp_nn"
# Folders and top-level modules. Each may import those before it.
LAYERS = ["errors", "_internal", "link", "interface", "operators", "priors", "unfolding", "catalog"]
LAYERS += ["evaluation", "training", "receivers", "baselines", "files", "radio", "cli"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way_and_only_the_commands_know_hydra():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer in ("__init__", "aliases"):
            continue
        assert layer in LAYERS, f"{layer} needs a place in LAYERS"
        for package, *rest in imports(path):
            if package == "turbomp_nn" and rest:
                assert rest[0] in ["__version__", *LAYERS[: LAYERS.index(layer) + 1]], path
            assert package not in ("hydra", "omegaconf") or layer == "cli", path


def test_each_folder_says_what_it_is_for():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))), folder


def test_no_module_imports_itself_in_a_circle():
    paths = (ROOT / "turbomp_nn").rglob("*.py")
    files = {".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p for p in paths}
    needs = {name: set() for name in files}
    for name, path in files.items():
        for dotted in map(".".join, imports(path)):
            needs[name] |= {dotted if dotted in files else dotted.rpartition(".")[0]} & files.keys()
    assert set(graphlib.TopologicalSorter(needs).static_order()) == files.keys()


def test_inference_imports_no_training_stack():
    code = (
        "import sys, turbomp_nn as t; r = t.load('turbo_mp_mixture'); assert 'numba' not in sys.modules;"
        "r.on_frames(t.simulate()); print({'lightning', 'hydra', 'omegaconf', 'matplotlib'} & "
        "sys.modules.keys())"
    )
    result = python("-c", code)
    assert result.stdout.strip() == "set()", result.stderr


@pytest.mark.slow
def test_a_wheel_and_a_git_url_work_away_from_the_checkout():
    pytest.importorskip("hatchling")
    if not (ROOT / ".git").exists():
        pytest.skip("the script installs what is committed")
    command = ["bash", ROOT / "scripts/check_install.sh", "--reuse"]
    environment = os.environ | {"PYTHON": sys.executable, "TURBOMP_FUSED": "0"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("OK: ") == 2
