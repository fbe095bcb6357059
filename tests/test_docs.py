"""The manual's code blocks run as written, its links lead somewhere, and its tables match the code."""

import json
import re
import shutil
import sys

import numpy as np
import pytest
from conftest import ROOT, rows_of
from manual import FENCE, PAGES, Reader, blocks, recipe, text_of
from scipy.io import loadmat, savemat

from turbomp_nn import Scenario, load, simulate
from turbomp_nn.catalog.loading import shipped_checkpoint
from turbomp_nn.catalog.registry import TRAINED, constructor
from turbomp_nn.cli.recipes import defaults_of
from turbomp_nn.interface.recipe import Recipe

RECORDING = "docs/tutorials/recording.md"
SLOW = ["docs/configuration.md", "docs/sweeps.md", "docs/training.md", "docs/tutorials/paper.md"]
SLOW += ["README.md", "docs/export.md", "docs/tutorials/export.md", "docs/tensorboard.md"]


@pytest.fixture
def reader(command, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield Reader(command)
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


def provide(page, folder):
    """The files that a page takes for granted: a recording, and the result of a training."""
    frames = simulate(Scenario(K=60, M=2, T=2))
    arrays = {"y": frames.y.numpy(), "pilots": frames.pilots.dense().numpy()}
    np.savez(folder / "frames.npz", **arrays)
    savemat(folder / "frames.mat", arrays)
    if "output_dir=run" not in text_of(page):
        (folder / "run/checkpoints").mkdir(parents=True)
        shutil.copy(shipped_checkpoint("turbo_mp_nn"), folder / "run/checkpoints/best.ckpt")


def levels(path):
    return {row["receiver"]: float(row["nmse_db"]) for row in rows_of(path)}


def finds_the_devices(names, folder):
    assert (names["estimate"].active == names["frames"].active).all()


def trains_and_exports(names, folder):
    assert names["receiver"].kind == "turbo_mp_nn" and (folder / "rx.onnx").stat().st_size > 10**5
    assert len(list(folder.glob("sweep/*/checkpoints/best.ckpt"))) == 4
    assert (names["estimate"].active == names["frames"].active).float().mean() > 0.95


def extends(names, folder):
    level = levels(folder / "mine/results.csv")
    assert level["oracle"] < min(level["trained"], level["turbo_mp_nn"]) < level["matched"] < 0
    receiver, power = names["receiver"], names["residual_power"]
    assert len(set(power)) == 5 and power[-1] < power[0]
    by_matrix = names["OnMatrices"](receiver.basis, receiver.priors)
    by_matrix.load_state_dict(receiver.state_dict())
    again = by_matrix.on_frames(names["frames"], layers=5).channel.detach()
    np.testing.assert_allclose(again, names["estimate"].channel, atol=1e-3)


def trains(names, folder):
    assert len(list(folder.glob("*/checkpoints/best.ckpt"))) == 4
    assert names["receiver"].theta() != load("turbo_mp_nn").theta()


def configures(names, folder):
    assert len(list(folder.glob("outputs/evaluate/*/results.csv"))) == 3
    assert len({row["channel.antenna_correlation"] for row in rows_of(folder / "mine/results.csv")}) == 2


def sweeps(names, folder):
    assert len(rows_of(folder / "sweep/report.csv")) == 6
    assert [row["frames"] for row in rows_of(folder / "long/report.csv")] == ["2"]


def goes_beyond_the_paper(names, folder):
    level = levels(folder / "paper/beyond/results.csv")
    assert max(level["oracle"], level["turbo_mp_adaptive"]) < level["turbo_mp_nn"]


# What a page must leave behind, beyond the assertions in its own blocks.
OUTCOMES = {
    "README.md": trains_and_exports,
    "docs/python.md": finds_the_devices,
    "docs/extending.md": extends,
    "docs/training.md": trains,
    "docs/configuration.md": configures,
    "docs/sweeps.md": sweeps,
    "docs/tutorials/paper.md": goes_beyond_the_paper,
}


@pytest.mark.filterwarnings("ignore:The answer is doubtful.*jump in the middle")  # a tutorial shows it
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slow] * (page in SLOW)) for page in PAGES if blocks(page)]
)
def test_the_code_blocks_run(page, reader, tmp_path):
    for language, code in blocks(page):
        if language not in ("python", "sh", "yaml") and (language, page) != ("matlab", RECORDING):
            assert language in ("", "text", "bibtex"), f"no test runs {language}"
            assert not re.search(r"^(python|turbomp-|make|pip|import)", code, re.MULTILINE), (
                "name the language"
            )
    provide(page, tmp_path)
    names = reader.follow(page)
    if page in OUTCOMES:
        OUTCOMES[page](names, tmp_path)


@pytest.mark.slow
def test_the_matlab_block_runs(reader, small_frames):
    reader.octave(RECORDING, y=small_frames.y.numpy(), pilots=small_frames.pilots.dense().numpy())
    after, active = loadmat("after.mat"), np.flatnonzero(small_frames.active[0])
    np.testing.assert_array_equal(after["devices"][0], active + 1)
    true = small_frames.channel[0, active[0]].numpy()
    assert np.linalg.norm(after["G"] - true) < 0.3 * np.linalg.norm(true)


@pytest.mark.slow
def test_the_demo_shows_the_papers_training_and_a_real_uplink(reader, tmp_path):
    *commands, (_, message) = recipe("demo")
    for words in commands:
        reader.shell(*words)
    plots = re.findall(r"\S+\.png", message)
    assert len(plots) == 2 and all((tmp_path / plot).is_file() for plot in plots)
    level = levels(tmp_path / "outputs/demo/uplink/results.csv")
    assert level["turbo_mp_adaptive"] < level["turbo_mp_nn"] - 3


def prose(page):
    return FENCE.sub("", text_of(page))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_and_images_have_alt_text(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
    assert all(len(alt.split()) >= 3 for alt in re.findall(r"!\[(.*?)\]\(", prose(page), re.DOTALL))
    assert "<img" not in prose(page), "write images in Markdown, so that they are checked"


def test_the_table_of_training_defaults_is_that_of_the_recipes():
    table = re.search(
        r"^\| Key \| `turbo_mp_nn`.*?\n\n", text_of("docs/training.md"), re.DOTALL | re.MULTILINE
    )
    header, _, *rows = (
        [cell.strip(" `") for cell in row.split("|")[1:-1]] for row in table[0].split("\n")[:-2]
    )
    kinds = [name if name in TRAINED else f"turbo_mp_{name}" for name in header[1:-1]]
    assert len(kinds) >= 6
    recipes = [*(constructor(kind).recipe for kind in kinds), Recipe()]
    for key, *cells in rows:
        for cell, own in zip(cells, recipes, strict=True):
            if cell not in ("", "no fit"):
                value = defaults_of(own)[key.removeprefix("fit.").removesuffix(".theta")]
                assert cell.replace("−", "-") == json.dumps(value), key
