"""The manual's examples run as written, and its links lead somewhere."""

import re
import shlex
import sys

import numpy as np
import pytest
from conftest import ROOT, SMALL_KEYS, code_blocks, rows_of

from turbomp_nn import load

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BRIEF = ["frames=8", "layers=2", "first_depth=2", "validation_frames=2", "progress=false"]


def run_python(page):
    names = {}
    exec("\n".join(code_blocks(page)), names)
    return names


def shell_lines(page):
    for block in code_blocks(page, "sh"):
        for line in block.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line)
            yield program.removeprefix("turbomp-"), *arguments


def save_experiment(page, folder):
    (folder / "conf/experiment").mkdir(parents=True)
    (folder / "conf/experiment/mine.yaml").write_text(code_blocks(page, "yaml")[0], encoding="utf-8")


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_examples(page):
    names = run_python(page)
    assert (names["estimate"].active == names["frames"].active).all()


def test_from_own_samples_to_detection(command, tmp_path):
    names = run_python("docs/own-data.md")
    train, detect = shell_lines("docs/own-data.md")
    command(*train, "frames=0", "fit.draws=2000", "fit.components=16")
    command(*detect)
    np.testing.assert_array_equal(np.load(tmp_path / "estimate.npz")["active"], names["recorded"].active)


def test_receivers_from_outside_the_package(command, tmp_path, monkeypatch):
    page = "docs/extending.md"
    *module, loading, looking = code_blocks(page)
    (tmp_path / "my_receivers.py").write_text("\n".join(module), encoding="utf-8")
    save_experiment(page, tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])  # as in an installed command
    train, *evaluations = shell_lines(page)
    command(*train, *SMALL_KEYS, *BRIEF)
    for line in evaluations:
        command(*line, *SMALL_KEYS, "frames=8")
    level = {row["receiver"]: float(row["nmse_db"]) for row in rows_of(tmp_path / "mine/results.csv")}
    assert level["oracle"] < level["trained"] < level["turbo_mp_nn"] < level["matched"] < 0

    names = {}
    exec(loading + looking, names)
    receiver, power = names["receiver"], names["residual_power"]
    assert len(set(power)) == 5 and power[-1] < power[0]
    by_matrix = names["my_receivers"].OnMatrices(receiver.basis, receiver.priors)
    by_matrix.load_state_dict(receiver.state_dict())
    again = by_matrix.on_frames(names["frames"], layers=5).channel.detach()
    np.testing.assert_allclose(again, names["estimate"].channel, atol=1e-3)


def test_the_trainings_and_evaluations_of_the_manual(command, tmp_path):
    for line in shell_lines("docs/training.md"):
        command(*line, "K=60", "M=2", "T=2", *BRIEF)
    assert len(list(tmp_path.glob("*/checkpoints/best.ckpt"))) == 4
    assert run_python("docs/training.md")["receiver"].theta() != load("turbo_mp_nn").theta()
    for line in shell_lines("docs/configuration.md"):
        command(*line, "K=60", "M=2", "T=2", "snr_db=0", "frames=1", "progress=false")
    assert len(list(tmp_path.glob("outputs/evaluate/*/results.csv"))) == 3


def test_an_experiment_of_ones_own(command, tmp_path):
    save_experiment("docs/configuration.md", tmp_path)
    command("evaluate", "--config-dir", "conf", "experiment=mine", "frames=1", "output_dir=out")
    assert len(rows_of(tmp_path / "out/results.csv")) == 12


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
