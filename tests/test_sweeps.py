import pytest
import yaml
from conftest import ROOT, SMALL_KEYS, TINY_TRAINING, python, rows_of
from hydra import compose, initialize_config_dir
from hydra.experimental.callback import Callback
from quick_training import KEYS, SCALED, no_pictures  # noqa: F401

from turbomp_nn import load
from turbomp_nn.cli import evaluate
from turbomp_nn.cli.jobs import job_name


def test_job_names_are_stable_safe_and_distinct():
    assert job_name(["Q=2", "launcher=slurm", "M=4", "output_dir=x"]) == job_name(["M=4", "Q=2"]) == "M=4,Q=2"
    names = {
        job_name([f"checkpoint={path}"]) for path in ("../a/b.ckpt", "../a_b.ckpt", "é" * 300, "è" * 300)
    }
    assert len(names) == 4 and all("/" not in name and len(name) < 140 for name in names)


@pytest.mark.slow
def test_training_sweep_through_submitit(command, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    keys = ["-m", "launcher=local", "Q=2,3", *TINY_TRAINING, "output_dir=sweep"]
    result = python(ROOT / "train.py", *keys, cwd=tmp_path, OMP_NUM_THREADS="1")
    assert result.returncode == 0, result.stderr
    paths = sorted(tmp_path.glob("sweep/*/checkpoints/last.ckpt"))
    assert [load(path).options["Q"] for path in paths] == [2, 3]
    assert len(list(tmp_path.glob("sweep/*/tensorboard/events.*"))) == 2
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


def test_report_names_jobs_that_died_or_never_ran(command, monkeypatch):
    measure = evaluate._measure

    def interrupted(job, *arguments):
        if job.settings["seed"] == 1:
            raise KeyboardInterrupt
        return measure(job, *arguments)

    monkeypatch.setattr(evaluate, "_measure", interrupted)
    with pytest.raises(SystemExit):
        command("evaluate", "-m", "seed=0,1,2", "frames=2", *SMALL_KEYS, "output_dir=sweep")
    complaint = command.refusal("report", "sweep")
    assert "seed=1: unfinished" in complaint and "seed=2: missing" in complaint and "seed=0" not in complaint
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
