import re

import pytest
import yaml
from conftest import ROOT, SMALL_KEYS, TINY_TRAINING, python, rows_of
from hydra import compose, initialize_config_dir
from hydra.experimental.callback import Callback
from quick_training import KEYS, SCALED, no_pictures  # noqa: F401

from turbomp_nn import load
from turbomp_nn.cli import train  # noqa: F401  (it registers the recipes with Hydra)
from turbomp_nn.cli.jobs import job_folder, own_overrides


def test_job_names_are_stable_safe_and_distinct(tmp_path):
    def job_name(overrides):
        return job_folder(tmp_path, own_overrides(overrides)).name

    assert job_name(["Q=2", "launcher=slurm", "M=4", "output_dir=x"]) == job_name(["M=4", "Q=2"]) == "M=4,Q=2"
    names = {
        job_name([f"checkpoint={path}"]) for path in ("../a/b.ckpt", "../a_b.ckpt", "é" * 300, "è" * 300)
    }
    assert len(names) == 4 and all("/" not in name and len(name) < 140 for name in names)


def test_a_sweep_counts_its_jobs_and_a_long_name_shows_the_swept_keys(command, tmp_path):
    keys = ["-m", *SMALL_KEYS, "frames=1", "receiver=oracle", f"+a={'x' * 120}", "output_dir=sweep"]
    printed = command("evaluate", *keys, "snr_db=0,10").out
    assert "job 1 of 2 (snr_db=0)" in printed and "job 2 of 2 (snr_db=10)" in printed
    folders = sorted(tmp_path.glob("sweep/*/job.json"))
    assert [path.parent.name[:-9] for path in folders] == ["snr_db=0", "snr_db=10"]
    command("evaluate", *keys, "snr_db=10")  # the same job, in a sweep over other keys
    assert sorted(tmp_path.glob("sweep/*/job.json")) == folders


def interrupting():
    def receive(y, pilots, noise_var=None, channel_gain=None):
        if float(noise_var) > 0.5:  # only the SNR of 0 dB gets an answer
            return load("turbo_mp_em")(y, pilots)
        raise KeyboardInterrupt

    return receive


@pytest.mark.parametrize(
    ("keys", "hint"), [([], "same command to resume"), (["overwrite=true"], "without overwrite=true")]
)
def test_an_interrupted_job_says_how_to_resume(command, keys, hint):
    with pytest.raises(SystemExit):
        command("evaluate", *SMALL_KEYS, "receiver={_target_:test_sweeps.interrupting}", *keys)
    assert hint in command.capsys.readouterr().err


@pytest.mark.slow
def test_training_sweep_through_submitit(command, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    keys = ["-m", "launcher=local", "Q=2,3", *TINY_TRAINING, "output_dir=sweep"]
    result = python(ROOT / "train.py", *keys, cwd=tmp_path, OMP_NUM_THREADS="1")
    assert result.returncode == 0, result.stderr
    paths = sorted(tmp_path.glob("sweep/*/checkpoints/last.ckpt"))
    assert [load(path).options["Q"] for path in paths] == [2, 3]
    assert {path.parent.name for path in tmp_path.glob("sweep/tensorboard/*/events.*")} == {"Q=2", "Q=3"}
    assert (
        command("train", *(key for key in keys if key != "launcher=local")).out.count("Already finished") == 2
    )
    command("report", "sweep")
    assert [row["Q"] for row in rows_of(tmp_path / "sweep/report.csv")] == ["2", "3"]
    assert (tmp_path / "sweep/report_nmse_db_vs_Q.png").exists()


def test_one_failed_job_loses_no_other(command, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    keys = ["-m", "launcher=joblib", "Q=2,5,4", "frames=2", *SMALL_KEYS, "output_dir=sweep"]
    result = python(ROOT / "evaluate.py", *keys, cwd=tmp_path)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    complaint = command.refusal("report", "sweep")
    assert "Q=5" in complaint and "failed turbo_mp_nn is shipped for" in complaint
    assert [row["Q"] for row in rows_of(tmp_path / "sweep/report.csv")] == ["2", "4"]


def test_report_names_jobs_that_died_or_never_ran(command):
    keys = ["receiver={_target_:test_sweeps.interrupting}", "frames=2", *SMALL_KEYS, "output_dir=sweep"]
    with pytest.raises(SystemExit):
        command("evaluate", "-m", "snr_db=0,10,20", *keys)
    complaint = command.refusal("report", "sweep")
    assert re.findall(r"(snr_db=\d+)\S*: (\w+)", complaint) == [
        ("snr_db=10", "unfinished"),
        ("snr_db=20", "missing"),
    ]
    assert "no job under" in command.refusal("report", "elsewhere")


@pytest.mark.parametrize(
    ("name", "overrides", "gpus"), [("train", [], 1), ("train", ["devices=4"], 4), ("evaluate", [], 1)]
)
def test_slurm_gets_one_task_per_gpu_and_may_requeue(name, overrides, gpus):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    with initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        launcher = compose(name, ["launcher=slurm", *overrides], return_hydra_config=True).hydra.launcher
    assert (launcher.gpus_per_node, launcher.tasks_per_node) == (gpus, gpus) and launcher.max_num_timeout > 0


SCORES = []


class Listener(Callback):
    def on_job_end(self, config, job_return, **keys):
        SCORES.append(job_return.return_value)


def test_jobs_return_their_score_also_when_they_were_finished_before(command):
    def score(name, *keys):
        command(name, *keys, "+hydra.callbacks.listener._target_=test_sweeps.Listener", f"output_dir={name}")
        return SCORES.pop(), rows_of(f"{name}/results.csv")

    for objective, column in (("null", "nmse_db"), ("pe", "pe")):
        value, (row,) = score("train", *KEYS, SCALED, "frames=12", f"objective={objective}")
        assert value == float(row[column])
    assert "nmse_db, pe" in command.refusal("train", *KEYS, "objective=loss")
    keys = ["receiver=turbo_mp_em", "baseline=oracle", "+sweep.snr_db=[0,10]", "frames=1", *SMALL_KEYS]
    value, rows = score("evaluate", *keys)
    assert value == pytest.approx(sum(float(row["nmse_db"]) for row in rows[::2]) / 2)


@pytest.mark.slow
def test_optuna_finds_the_best_of_its_trials(command, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    keys = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.sampler.seed=0"]
    command(
        "train", *keys, *KEYS, SCALED, "learning_rate.theta=tag(log,interval(1e-4,0.1))", "output_dir=search"
    )
    scores = [float(rows_of(path)[0]["nmse_db"]) for path in tmp_path.glob("search/*/results.csv")]
    found = yaml.safe_load((tmp_path / "search/optimization_results.yaml").read_text())
    assert len(set(scores)) == 3 and found["best_value"] == min(scores)
