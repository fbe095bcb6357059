"""The commands under users' shells, consoles, editors and machines."""

import codecs
import json
import os
import re
import shlex
import sys
from contextlib import suppress

import numpy as np
import pytest
import torch
from conftest import ROOT, python, rows_of
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st

from turbomp_nn import Scenario, load, make_pilots, save, simulate
from turbomp_nn._internal import progress
from turbomp_nn.cli.arguments import respelled
from turbomp_nn.files.results import write_result

TINY = ["K=60", "M=2", "T=2", "frames=1", "progress=false"]
QUICK = [*TINY, "receiver=oracle"]


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    monkeypatch.setattr("turbomp_nn.cli.evaluate.save_figure", lambda *arguments: None)


def parsed(*arguments):
    override = OverridesParser.create().parse_override(respelled(arguments)[-1])
    return list(override.sweep_iterator()) if override.is_sweep_override() else override.value()


@given(
    st.sampled_from(["output_dir", "input", "++channel.path", "hydra.sweep.dir"]),
    st.text("a=, \\'\"é()[]{}#~", max_size=8),
)
def test_any_path_reaches_the_command_unchanged(key, name):
    assert parsed(f"{key}=x{name}") == f"x{name}"


@pytest.mark.parametrize(
    "paths",
    [
        ["s/M=4,Q=2/best.ckpt", "s/M=8,Q=2/best.ckpt"],
        ["~/a.ckpt", "my run/b.ckpt"],
        ["turbo_mp_em", "a,b/c.ckpt"],
        ["a.ckpt", "b.ckpt"],
    ],
)
def test_lists_and_sweeps_of_paths_split_between_the_paths(paths):
    assert parsed(f"receiver=[{','.join(paths)}]") == paths
    assert [getattr(value, "text", value) for value in parsed("-m", f"checkpoint={','.join(paths)}")] == paths
    assert parsed(f"checkpoint={paths[0]}") == paths[0]


def test_the_spellings_that_name_released_job_directories_stay():
    kept = ["-m", "receiver=[turbo_mp_nn, oracle]", "receiver=turbo_mp_nn,oracle", "baseline=oracle"]
    kept += ["checkpoint=a.ckpt,b.ckpt", "++checkpoint=a.ckpt", "receiver={_target_:a.b,c:1}", "input=a,b"]
    kept += ["receiver=[a,b],[c]", "baseline=[oracle,{_target_:a.b}]", "checkpoint=null", "baseline=[]"]
    assert respelled(kept) == kept
    assert respelled(["receiver=oracle", "checkpoint=a\\b"]) == ["receiver='oracle'", "checkpoint='a\\b'"]


def test_home_is_expanded_in_commands_and_in_python(command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    save(load("turbo_mp_nn"), "~/M=2,Q=4/a.ckpt")
    write_result("~/a.npz", {"detected_frame": np.zeros(0, int), "detected_device": np.zeros(0, int)})
    command("evaluate", "-m", *TINY, "checkpoint=~/M=2,Q=4/a.ckpt", "output_dir=~/a=b,c\\")
    command("evaluate", *QUICK, "hydra.run.dir=~/run")
    command("report", "~/a=b,c\\")
    assert os.listdir(tmp_path) == ["home"]
    assert sorted(os.listdir(tmp_path / "home")) == ["M=2,Q=4", "a.npz", "a=b,c\\", "run"]


@pytest.mark.parametrize(
    ("keys", "pattern", "count"),
    [
        (["hydra.run.dir=here"], "here/results.csv", 1),
        (["hydra.run.dir=here", "hydra.job.chdir=true"], "here/results.csv", 1),
        (["-m", "seed=0,1", "hydra.sweep.dir=here"], "here/*seed=*/results.csv", 2),
        (["-m", "hydra.sweep.dir=here", "hydra.sweep.subdir=${hydra.job.num}"], "here/0/results.csv", 1),
        (["-m", "hydra.sweep.dir=logs", "output_dir=here"], "here/*/results.csv", 1),
    ],
)
def test_hydras_directories_hold_the_results(command, tmp_path, keys, pattern, count):
    command("evaluate", *sorted(keys, key=lambda key: key != "-m"), *QUICK)
    assert len(list(tmp_path.glob(pattern))) == len(list(tmp_path.rglob("job.json"))) == count


EXPERIMENT = "# @package _global_\n# 3 µs\nsnr_db: -3\n"


@pytest.mark.parametrize(
    "data",
    [
        EXPERIMENT.encode("utf-8-sig"),
        EXPERIMENT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + EXPERIMENT.encode("utf-16-be"),
        EXPERIMENT.encode("utf-16-le"),
        EXPERIMENT.encode("cp1252"),
        f"---\n{EXPERIMENT}".encode(),
        f"%YAML 1.1\n--- \n# A title\n\n{EXPERIMENT}...\n".encode(),
        f"{EXPERIMENT}plot:\nsweep:\noptions:\n".encode(),
    ],
    ids=["mark", "utf-16", "big-endian", "unmarked", "code page", "dashes", "title", "bare keys"],
)
def test_experiment_files_as_editors_save_them(command, tmp_path, data):
    (tmp_path / "conf/experiment").mkdir(parents=True)
    (tmp_path / "conf/experiment/mine.yaml").write_bytes(data)
    command("evaluate", "--config-dir", "conf", "experiment=mine", *QUICK, "output_dir=out")
    assert rows_of(tmp_path / "out/results.csv")[0]["snr_db"] == "-3"


@pytest.mark.parametrize(
    ("text", "cause"), [(EXPERIMENT + "output_dir: é\n", "not in UTF-8 (lines [4])"), ("M: 4\n", "@package")]
)
def test_an_experiment_file_that_would_be_misread_is_refused(command, tmp_path, text, cause):
    (tmp_path / "conf/experiment").mkdir(parents=True)
    (tmp_path / "conf/experiment/mine.yaml").write_text(text, encoding="cp1252")
    assert cause in command.refusal("evaluate", "--config-dir", "conf", "experiment=mine")


def test_names_in_any_letter_case(command, tmp_path):
    keys = ["receiver=Turbo_MP_EM", "baseline=[Oracle]", "+options.TURBO_MP_EM.max_layers=1", "channel=TDL-A"]
    command("evaluate", *TINY, *keys, "output_dir=a")
    identity = json.loads((tmp_path / "a/job.json").read_text())["identity"]
    assert identity["channel.profile"] == "A" and identity["options.turbo_mp_em.max_layers"] == 1
    assert [row["receiver"] for row in rows_of("a/results.csv")] == ["turbo_mp_em", "oracle"]
    (tmp_path / "conf/experiment").mkdir(parents=True)
    text = "# @package _global_\nreceiver: ORACLE\nsweep:\n  channel: [TDL_B]\n"
    (tmp_path / "conf/experiment/mine.yaml").write_text(text)
    command("evaluate", "--config-dir", "conf", "experiment=mine", *TINY, "output_dir=b")
    assert [(row["receiver"], row["channel"]) for row in rows_of("b/results.csv")] == [("oracle", "tdl_b")]


def test_the_users_own_files_keep_their_capitals(command, tmp_path):
    (tmp_path / "conf/channel").mkdir(parents=True)
    for name in ("Oracle", "conf/channel/UMa.yaml"):
        (tmp_path / name).touch()
    kept = ["--config-dir=conf", "channel=UMa", "receiver=Oracle", "checkpoint=Turbo_MP_NN/a.ckpt"]
    assert [word.replace("'", "") for word in respelled(kept)] == kept
    assert respelled(["channel=UMa,RMa"]) == ["channel=uma,rma"]


@pytest.mark.parametrize(
    ("name", "added", "advice"),
    [
        ("train", "logger", "Did you mean loggers?"),
        ("train", "trainer.accumulate_grad_batches", "Did you mean accumulate_grad_batches?"),
        ("train", "lr", "Set learning_rate"),
        ("train", "trainer.precision", "Training always runs in float32"),
        ("evaluate", "L", "Did you mean T?"),
        ("evaluate", "plot.colour", ""),
        ("detect", "snr", ""),
    ],
)
def test_a_key_that_nothing_reads_is_named(command, name, added, advice):
    message = command.refusal(name, f"{added}=4")
    assert f"no key {added}" in message and advice in message and "+" not in message
    command.refusal(name, f"+{added}=4", "accelerator=mps")
    assert (
        f"warning: Nothing reads the key {added}, so it has no effect. {advice}"
        in command.capsys.readouterr().err
    )


def test_added_keys_that_are_read_get_no_warning(command):
    keys = ["+mine.level=3", "snr_db=${mine.level}", "+sweep.M=[1]", "+options.oracle.threshold=0.4"]
    command.refusal("evaluate", *keys, "+budgets.own.frames=1", "accelerator=mps")
    assert "Nothing reads" not in command.capsys.readouterr().err
    assert "use +sweep.M" in command.refusal("evaluate", "sweep.M=[1,2]")


def test_an_option_needs_no_plus(command):
    command("evaluate", *TINY, "receiver=turbo_mp_em", "options.turbo_mp_em.threshold=0", "output_dir=a")
    assert float(rows_of("a/results.csv")[0]["pe"]) > 0.5


@pytest.mark.parametrize("name", ["train", "evaluate", "detect", "export"])
def test_help_is_short_and_its_keys_exist(command, name):
    def printed(*arguments):
        with suppress(SystemExit):
            return command(name, *arguments).out
        return command.capsys.readouterr().out

    short, whole = printed("--help"), printed("--help-all")
    assert len(short.splitlines()) <= 70 and "--help-all" in short and "${" not in whole
    examples = re.findall(rf"^  turbomp-{name} (.*)", short, re.MULTILINE)
    assert len(examples) == 3
    for example in examples:  # Hydra refuses a key or a name that it does not have
        keys = [re.sub(r"=(\d+),\d+", r"=\1", word) for word in shlex.split(example) if word != "-m"]
        assert "accelerator: auto" in printed("--cfg", "job", *keys), example
    for key in re.findall(r"^  (?!turbomp-|launcher|experiment|hardware)([A-Za-z_]+)", short, re.MULTILINE):
        assert re.search(f"^'?{key}'?:", whole, re.MULTILINE), key


def test_a_file_gets_occasional_lines_and_a_terminal_a_bar(command, monkeypatch):
    keys = ["K=60", "M=2", "T=2", "frames=3", "batch_size=1", "receiver=oracle", "overwrite=true"]
    assert command("evaluate", *keys).err == ""
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    lines = command("evaluate", *keys).err
    assert "\r" not in lines and "|" not in lines and re.search(r"^2 of 3 \w+ done", lines, re.MULTILINE)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "\r100%|" in command("evaluate", *keys).err


def test_the_commands_import_no_radio_code_file_reader_or_receiver():
    loaded = python("-c", "import sys, turbomp_nn.cli.train, turbomp_nn.cli.evaluate; print(*sys.modules)")
    assert "turbomp_nn.cli.jobs" in loaded.stdout, loaded.stderr
    assert not re.findall(r"turbomp_nn\.(?:radio|files|receivers)\S*", loaded.stdout)


def test_a_job_takes_its_sizes_from_the_pilots_and_follows_their_content(command):
    keys = ["M=2", "frames=1", "receiver=oracle", "pilots_file=p.npy", "output_dir=run"]
    np.save("p.npy", make_pilots("qpsk", 30, 2, 24).dense())
    assert "K=40" in command.refusal("evaluate", *keys, "K=40")
    assert "Leave one out" in command.refusal("evaluate", *keys, "pilots=dft")
    command("evaluate", *keys)
    assert [rows_of("run/results.csv")[0][key] for key in "KTN"] == ["30", "2", "24"]
    np.save("p.npy", make_pilots("qpsk", 30, 2, 24, seed=1).dense())
    assert "other settings" in command.refusal("evaluate", *keys)


def test_a_fit_that_the_receiver_does_not_make_is_named(command):
    keys = [*TINY, "frames=0", "fit.draws=300", "fit.components=4"]
    assert "does not read fit.draws, fit.components" in command("train", *keys).err
    assert "does not read fit.components:" in command("train", *keys, "receiver=turbo_mp_subspace").err


WAIT_POLICY = """
import os, sys, turbomp_commands

class Watch:
    def find_spec(self, name, *arguments):
        if name == "torch":
            sys.exit(os.environ.get("OMP_WAIT_POLICY", "unset"))

sys.meta_path.insert(0, Watch())
"""


def test_commands_set_the_wait_policy_before_pytorch_and_the_library_does_not(monkeypatch):
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    assert python("-c", f"{WAIT_POLICY}turbomp_commands.detect()").stderr == "PASSIVE\n"
    assert (
        python("-c", f"{WAIT_POLICY}turbomp_commands.train()", OMP_WAIT_POLICY="ACTIVE").stderr == "ACTIVE\n"
    )
    assert python("-c", f"{WAIT_POLICY}import turbomp_nn.cli.train").stderr == "unset\n"


def test_a_notebooks_backend_and_a_narrow_console(tmp_path):
    frames = simulate(Scenario(K=60, M=2, T=2))
    np.savez(tmp_path / "in.npz", y=frames.y, pilots=frames.pilots.dense())
    result = python(
        *("-c", "from turbomp_nn.cli.detect import main; main()", "receiver=turbo_mp_em"),
        *("input=in.npz", "output=λ.npz", "figure=λ.png"),
        cwd=tmp_path,
        MPLBACKEND="a_backend_that_is_not_installed",
        PYTHONIOENCODING="ascii",
    )
    assert "Plot: \\u03bb.png" in result.stdout and (tmp_path / "λ.png").exists(), result.stderr


@pytest.mark.parametrize(
    ("name", "keys", "cure"),
    [
        ("train", [], "batch_size"),
        ("evaluate", ["-m"], "batch_size"),
        ("detect", ["input=a.npz", "output=b.npz"], "chunk_frames"),
    ],
)
def test_gpus_that_cannot_serve_get_a_short_message(command, monkeypatch, name, keys, cure):
    assert "Apple" in command.refusal(name, *keys, "accelerator=mps")

    def run_out():
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 GiB.")

    monkeypatch.setattr(torch.cuda, "device_count", run_out)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    message = command.refusal(name, *keys)
    assert "ran out of memory" in message and cure in message and "GiB" not in message


PROBE = """
import json, os, time, pathlib, torch, turbomp_nn

def make():
    seen = [os.environ["CUDA_VISIBLE_DEVICES"], torch.get_num_threads()]
    pathlib.Path(f"{os.getpid()}.seen").write_text(json.dumps(seen))
    for _ in range(1200):  # until the other job runs too, so that no worker gets both
        if len(list(pathlib.Path().glob("*.seen"))) < 2:
            time.sleep(0.1)
    raise turbomp_nn.TurboMPError("seen enough")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("launcher", "extra"), [("local", "submitit"), ("joblib", "joblib")])
def test_jobs_on_one_machine_share_its_visible_gpus_and_cores(
    command, tmp_path, monkeypatch, launcher, extra
):
    pytest.importorskip(f"hydra_plugins.hydra_{extra}_launcher")
    (tmp_path / "probe.py").write_text(PROBE)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    start = (
        "import torch; torch.get_num_threads = lambda: 6; from turbomp_nn.cli.evaluate import main; main()"
    )
    result = python(
        *("-c", start, "-m", f"launcher={launcher}", "seed=0,1", "receiver={_target_:probe.make}", *TINY),
        "accelerator=cpu",
        cwd=tmp_path,
        CUDA_VISIBLE_DEVICES="3,GPU-5f,7",
        PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)]),
    )
    seen = sorted(json.loads(path.read_text()) for path in tmp_path.glob("*.seen"))
    assert seen == [["3", 3], ["GPU-5f", 3]], result.stderr


def test_a_checkpoint_of_another_grid_names_that_grid_first(command):
    command("train", *TINY, "frames=0", "receiver=turbo_mp_subspace", "fit.draws=200", "N=48", "output_dir=a")
    message = command.refusal("evaluate", *TINY, "checkpoint=a/checkpoints/best.ckpt")
    assert "set N=48" in message.partition("turbomp-train")[0]
