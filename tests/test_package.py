import ast
import graphlib
import os
import subprocess
import sys
from collections import Counter

import pytest
from conftest import ROOT, python

PACKAGE = ROOT / "turbomp_nn"
# The entries of the package. Each may import those before it.
CORE = ["errors", "_internal", "link", "interface", "operators", "priors", "unfolding", "catalog"]
CORE += ["evaluation", "training"]
ON_DEMAND = ["files", "receivers", "baselines", "radio"]
LAYERS = [*CORE, *ON_DEMAND, "cli"]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


def imports(name, node=None):
    """The dotted names that a module imports at run time, within its functions too."""
    for child in ast.iter_child_nodes(node or TREES[name]):
        if isinstance(child, ast.Import):
            yield from (alias.name for alias in child.names)
        elif isinstance(child, ast.ImportFrom):
            folder = MODULES[name].relative_to(ROOT).parts[: -child.level] if child.level else ()
            yield from (".".join(filter(None, [*folder, child.module, each.name])) for each in child.names)
        elif not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from imports(name, child)


def test_imports_run_one_way_and_only_the_commands_know_hydra():
    assert {name.split(".")[1] for name in MODULES.keys() - {"turbomp_nn"}} == set(LAYERS)
    wrong = []
    for name in MODULES.keys() - {"turbomp_nn"}:
        layer = name.split(".")[1]
        for package, _, rest in (dotted.partition(".") for dotted in imports(name)):
            upward = package == "turbomp_nn" and rest.split(".")[0] not in LAYERS[: LAYERS.index(layer) + 1]
            if upward or (package in ("hydra", "omegaconf") and layer != "cli"):
                wrong.append(f"{name} imports {package}.{rest}")
    assert not wrong


def test_each_folder_says_what_it_is_for():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))), folder


def test_no_module_imports_itself_in_a_circle():
    needs = {
        name: {d if d in MODULES else d.rpartition(".")[0] for d in imports(name)} & MODULES.keys() - {name}
        for name in MODULES
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) == MODULES.keys()


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def loaded_by(code, folder):
    """The names of all modules that are loaded at the end of `code`."""
    result = python("-c", f"{code}\nimport sys; print(*sys.modules, sep=',')", cwd=folder)
    assert result.returncode == 0, result.stderr
    return set(result.stdout.splitlines()[-1].split(","))


def unasked(modules):
    """The receivers, radio code and file readers among `modules`, other than the paper's network."""
    own = {name.removeprefix("turbomp_nn.") for name in modules & MODULES.keys()}
    asked = {"receivers", "receivers.paper", "receivers.trained"}
    return {name for name in own if name.split(".")[0] in ON_DEMAND} - asked


def lines_of(modules):
    return sum(
        len(MODULES[name].read_text(encoding="utf-8").splitlines()) for name in modules & MODULES.keys()
    )


def test_a_call_of_the_papers_network_loads_only_what_it_needs(tmp_path):
    code = "import sys, turbomp_nn as t; r = t.load('turbo_mp_nn'); assert 'numba' not in sys.modules\n"
    modules = loaded_by(code + "f = t.simulate(); r(f.y, f.pilots)", tmp_path)
    assert not modules & {"lightning", "hydra", "omegaconf", "matplotlib"}
    assert not unasked(modules) and lines_of(modules) <= 9000


def test_a_training_of_the_papers_network_loads_only_what_it_needs(tmp_path):
    keys = [
        "K=60",
        "M=2",
        "T=2",
        "N=24",
        "layers=2",
        "frames=4",
        "validation_frames=2",
        "progress=false",
        "output_dir=run",
    ]
    code = f"import os, sys; os.environ['TURBOMP_FUSED'] = '0'; sys.argv = {['train', *keys]}\n"
    modules = loaded_by(code + "from turbomp_nn.cli.train import main; main()", tmp_path)
    assert not unasked(modules) and lines_of(modules) <= 15_000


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
