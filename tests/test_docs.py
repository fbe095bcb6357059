"""The manual's examples run as written, and its links lead somewhere."""

import re
import shlex

import numpy as np
import pytest
from conftest import ROOT, code_blocks, rows_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_python(page):
    names = {}
    exec("\n".join(code_blocks(page)), names)
    return names


def shell_lines(page):
    for line in code_blocks(page, "sh"):
        program, *arguments = shlex.split(line.removeprefix("PYTHONPATH=. "))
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
    (tmp_path / "my_receivers.py").write_text("\n".join(code_blocks("docs/extending.md")), encoding="utf-8")
    save_experiment("docs/extending.md", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    command(*next(shell_lines("docs/extending.md")))
    level = {row["receiver"]: float(row["nmse_db"]) for row in rows_of(tmp_path / "mine/results.csv")}
    assert level["oracle"] < level["polynomial"] < level["turbo_mp_nn"] < level["matched"] < 0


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
