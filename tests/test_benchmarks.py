"""The benchmarks run, and compare what they say that they do. Nothing here is judged by its time."""

import importlib
import itertools
import time
from contextlib import closing
from dataclasses import replace
from functools import partial

import pytest
import torch
from conftest import ROOT

from turbomp_nn import Scenario, TurboMPError, load, simulate
from turbomp_nn.evaluation.metrics import nmse_db


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"benchmarks.{name}")


class InProcess:
    """Stands in for a worker of either version."""

    def __init__(self, *_, **__):
        self.results = []

    def call(self, function, *arguments):
        return function(*arguments)

    def start(self, *call):
        self.results.append(self.call(*call))

    def result(self, seconds=None):
        return self.results.pop()

    def close(self):
        pass


@pytest.fixture
def in_process(bench, monkeypatch):
    monkeypatch.setattr(bench("session"), "Worker", InProcess)
    monkeypatch.setattr(bench("session"), "_PAUSE", 0)
    monkeypatch.setattr(bench("sharing"), "_commands", lambda session, processes: processes)


@pytest.mark.filterwarnings("ignore::turbomp_nn.ModelFitWarning")
@pytest.mark.slow
def test_every_section_prints_whole_tables(bench, in_process, monkeypatch, capsys):
    speed = bench("speed")
    monkeypatch.setitem(speed.SECTIONS, "gpu", partial(speed.gpu, device="cpu"))
    speed.main(["--tiny", "--released", str(ROOT)])
    machine, *sections = capsys.readouterr().out.split("\n## ")
    assert "PyTorch" in machine and [text.split()[0] for text in sections] == list(speed.SECTIONS)
    for text in sections:
        tables = [block.splitlines() for block in text.split("\n\n") if block.startswith("|")]
        assert tables and "nan" not in text
        for lines in tables:
            assert len(lines) > 2 and len({line.count("|") for line in lines}) == 1


def test_a_worker_runs_the_release_on_the_same_frames(bench, tmp_path):
    versions, cases = bench("versions"), bench("cases")
    try:
        old = versions.Version("0.1", versions.unpack_release(tmp_path))
    except TurboMPError:
        pytest.skip("this checkout lacks the history")
    case = cases.Case("turbo_mp_nn").tiny()
    with closing(bench("worker").Worker(old, TURBOMP_FUSED="0")) as worker:
        assert worker.call(eval, "__import__('turbomp_nn').__version__") == "0.1.0"
        theirs = worker.call(cases.run, case, 2, 1)
        # The benchmarks that run under the release import nothing that it lacks.
        assert worker.call(bench("operations").operations_per_layer, "turbo_mp_subspace") == 164.4
        assert worker.call(callable, bench("first_run").first_call)
        worker.start(time.sleep, 0.3)
        with pytest.raises(TimeoutError):
            worker.result(0)
        worker.result()
        with pytest.raises(TurboMPError, match=r"version 0\.1 ended"):
            worker.call(int, "no number")
    assert theirs.received == pytest.approx(cases.run(case, 2, 1).received, rel=1e-5)


def test_a_folder_without_the_package_is_not_taken_for_the_release(bench, tmp_path):
    with pytest.raises(TurboMPError, match="was imported from"):
        bench("worker").Worker(bench("versions").Version("0.1", tmp_path))


def test_missing_history_is_named_and_stops_only_its_sections(bench, in_process, monkeypatch, capsys):
    unpack = bench("versions").unpack_release
    monkeypatch.setattr(bench("session"), "unpack_release", lambda folder: unpack(folder, "0" * 40))
    monkeypatch.setattr(bench("scaling"), "SIZES", {"turbo_mp_subspace": (None, [(150, 2, 72)])})
    with pytest.raises(SystemExit, match=r"Not measured: reference\."):
        bench("speed").main(["--tiny", "reference", "scaling"])
    out = capsys.readouterr().out
    assert "git fetch --unshallow" in out and "| `turbo_mp_subspace` |" in out


@pytest.mark.parametrize("call", ["batch", "single", "plain"])
def test_each_way_of_calling_scores_the_same_frames(bench, call):
    cases = bench("cases")
    case = cases.Case("turbo_mp_subspace", call=call).tiny()
    found = cases.run(case, 3, 5, itertools.count(0, 6).__next__)
    frames = simulate(Scenario(**case.setting), 3, batch=(5,))
    expected = nmse_db(load(case.receiver).on_frames(frames), frames)
    assert found.seconds == 2 and cases.Rounds([found]).nmse_db == pytest.approx(expected, abs=0.01)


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
