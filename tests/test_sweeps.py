import pytest
from conftest import ROOT, SMALL_KEYS, TINY_TRAINING, python, rows_of
from hydra import compose, initialize_config_dir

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
