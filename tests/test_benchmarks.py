"""The benchmarks run, and compare what they say that they do. Nothing here is judged by its time."""

import importlib
import itertools
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from conftest import ROOT

from turbomp_nn import Scenario, TurboMPError, load, simulate
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import TdlChannel

pytestmark = pytest.mark.filterwarnings("ignore::turbomp_nn.ModelFitWarning")


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"benchmarks.{name}")


class InProcess:
    """A worker that needs no process of its own."""

    def __init__(self, *_, **__):
        self.results = []

    def call(self, function, *arguments):
        return function(*arguments)

    def start(self, *call):
        self.results.append(self.call(*call))

    def result(self):
        return self.results.pop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


def table_heads(text):
    """The first row of each Markdown table."""
    return [block.splitlines()[0] for block in text.split("\n\n") if block.startswith("|")]


@pytest.mark.slow
def test_the_benchmarks_print_the_tables_of_the_manual(bench, monkeypatch, capsys):
    speed = bench("speed")
    monkeypatch.setattr(speed, "Worker", InProcess)
    speed.main(["--tiny", *speed.SECTIONS])
    out = capsys.readouterr().out
    assert "PyTorch" in out.splitlines()[0] and "nan" not in out
    in_manual = table_heads((ROOT / "docs/speed.md").read_text(encoding="utf-8"))
    timed = {head for head in in_manual if not head.startswith("| Mechanism")}
    assert len(timed) >= 2 and timed <= set(table_heads(out))
    for lines in (block.splitlines() for block in out.split("\n\n") if block.startswith("|")):
        assert len(lines) > 2 and len({line.count("|") for line in lines}) == 1


@pytest.mark.slow
def test_the_manual_lists_the_speed_mechanisms_that_the_benchmark_measures():
    command = [sys.executable, "-m", "benchmarks.mechanisms", "1"]
    out = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
    rows = [line.rsplit("|", 2)[0] for line in out.splitlines() if line.startswith("| ")]
    manual = (ROOT / "docs/speed.md").read_text(encoding="utf-8")
    assert len(rows) > 2 and all(row in manual for row in rows)


@pytest.mark.slow
def test_the_speed_benchmark_runs_as_a_program():
    """A worker cannot import a function that is defined in the running program."""
    command = [sys.executable, "-m", "benchmarks.speed", "--tiny", "training", "sizes"]
    out = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
    assert "| `turbo_mp_nn` |" in out and " GB |" in out


@pytest.mark.slow
def test_a_comparison_runs_the_commit_on_the_same_frames(bench, tmp_path, monkeypatch, capsys):
    against = bench("against")
    monkeypatch.setattr(against, "UNPACKED", tmp_path)
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    try:
        folder = against.unpack("HEAD")
    except TurboMPError:
        pytest.skip("this is not a git checkout")
    # The commit's receiver is given other weights, to show that it is the one that runs.
    checkpoints = folder / "checkpoints"
    (checkpoints / "turbo_mp_nn_q2.ckpt").replace(checkpoints / "turbo_mp_nn.ckpt")
    small = ["--set", "K=150", "M=2", "T=2", "--frames", "2", "--rounds", "1"]
    with pytest.raises(SystemExit, match="Not measured: no_such_receiver on tdl_c"):
        against.main(["HEAD", "--receiver", "no_such_receiver", "turbo_mp_em", "turbo_mp_nn", *small])
    same, other = (line.split(" | ") for line in capsys.readouterr().out.splitlines()[-2:])
    frames = simulate(Scenario(K=150, M=2, T=2), 2, batch=(1,))
    expected = bench("table").level(nmse_db(load("turbo_mp_em").on_frames(frames), frames))
    assert same[5] == same[6] == expected and other[5] != other[6]


def test_a_missing_commit_is_named(bench):
    with pytest.raises(TurboMPError, match=r"0{40} is not a folder.*git fetch --unshallow"):
        bench("against").unpack("0" * 40)


@pytest.mark.slow
def test_a_folder_without_the_package_is_refused(bench, tmp_path):
    with pytest.raises(TurboMPError, match="was imported from"):
        bench("worker").Worker(tmp_path)


def test_a_round_scores_the_frames_of_its_channel_config(bench):
    cases = bench("cases")
    case = replace(cases.Case("turbo_mp_subspace", channel="tdl_a").tiny(), frames=3)
    found = cases.run(case, 5, itertools.count(0, 6).__next__)
    frames = simulate(Scenario(**case.setting), 3, TdlChannel("A"), batch=(5,))
    expected = nmse_db(load(case.receiver).on_frames(frames), frames)
    assert found.seconds == 2 and cases.Rounds([found]).nmse_db == pytest.approx(expected, abs=0.01)


def test_a_key_of_a_channel_config_can_be_replaced(bench):
    channel = bench("channels").load_channel("uplink", doppler_hz=7)
    assert channel.doppler_hz == (7, 7) and channel.frequency_offset_hz == (-350, 350)


def test_stress_counts_useless_answers_that_nothing_flagged(bench):
    frames = simulate(Scenario(K=150, M=2, T=2), 4)
    sound = load("turbo_mp_subspace").on_frames(frames)
    spoiled = replace(
        sound,
        coefficients=sound.coefficients * torch.tensor([1, -1, -1, torch.nan])[:, None, None, None],
        doubts={"a symptom": torch.tensor([False, True, False, False])},
    )
    _, masks = bench("stress").judge(spoiled, frames)
    assert masks["Above 0 dB"].tolist() == [False, True, True, False]
    assert masks["Above 0 dB, not flagged"].tolist() == [False, False, True, False]
    assert masks["Non-finite"].tolist() == [False, False, False, True]


def test_stress_draws_every_impairment_and_replays_a_batch(bench, capsys):
    stress = bench("stress")
    drawn = [stress.setting(0, batch) for batch in range(60)]
    keys = {"frequency_offset_hz", "doppler_hz", "timing_offset_us", "gain_db", "interferers"}
    assert keys <= {key for each in drawn for key in each.keys}
    assert all(each.model(**each.keys) for each in drawn)
    batch = min(range(60), key=lambda index: drawn[index].scenario.M * drawn[index].scenario.activity_rate)
    stress.main(["--batch", str(batch)])
    out = capsys.readouterr().out
    assert f"--batch {batch}: {drawn[batch]}" in out
    assert all(f"{name}, frame 1" in out and f"| `{name}` | 2 | 0 |" in out for name in stress.RECEIVERS)
