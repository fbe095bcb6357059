"""Reads the manual's pages, and runs their code blocks as a reader would, with the commands shrunk."""

import re
import shlex
import shutil
import subprocess
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

import pytest
from conftest import ROOT
from scipy.io import savemat

PAGES = [
    path.relative_to(ROOT).as_posix()
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
    if path.parent.name != "site"
]
FENCE = re.compile(r"^ *```(\S*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)

# A size that a command sets itself stays, since its files may depend on it. The effort is always cut.
SIZES = {"K": 60, "M": 2, "T": 2}
EFFORT = {
    "train": ["frames=8", "layers=2", "first_depth=2", "validation_frames=2", "fit.draws=400", "fit.steps=2"],
    "evaluate": ["frames=2", "batch_size=1"],
}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """The language and the code of each block."""
    return FENCE.findall(text_of(page))


def shell_lines(code):
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def recipe(target):
    """The shell lines of a target in the Makefile."""
    found = re.search(rf"^{target}:.*\n((?:\t.*\n)*)", text_of("Makefile"), re.MULTILINE)
    assert found, f"the Makefile has no target {target}"
    return shell_lines(found[1].replace("$(BIN)/", ""))


def shrunk(name, arguments):
    given = {word.lstrip("+").partition("=")[0].removeprefix("sweep.") for word in arguments}
    sizes = SIZES | ({"snr_db": 0} if "experiment" in given else {})
    if name == "train" and "receiver=turbo_mp_flat" in arguments:  # it draws sizes of its own
        sizes = {}
    keys = [f"{key}={value}" for key, value in sizes.items() if key not in given] + EFFORT[name]
    if "receiver=turbo_mp_mixture" in arguments and name == "train":
        keys.append("fit.components=4")
    if "shards" in given:
        arguments = [word for word in arguments if not word.startswith("shard")]
        keys += ["shards=2", "shard=range(2)"]
    return [*arguments, *keys, "progress=false"]


class Reader:
    """Works in the directory of the `command` fixture. A page's Python blocks share `names`."""

    def __init__(self, command):
        self.command, self.names = command, {"__name__": "__main__"}

    def follow(self, page):
        self.save_files(page)
        for language, code in blocks(page):
            if language == "python":
                sys.path.insert(0, "")  # as in an interpreter; an installed command has no such entry
                exec(compile(code, page, "exec"), self.names)
                sys.path.remove("")
            elif language == "sh":
                for words in shell_lines(code):
                    self.shell(*words)
        return self.names

    def save_files(self, page):
        """The modules that any page has the reader save, and this page's experiment."""
        for language, code in (block for other in PAGES for block in blocks(other)):
            if language == "python" and (name := re.match(r"# (\w+\.py)\n", code)):
                Path(name[1]).write_text(code, encoding="utf-8")
        for language, code in blocks(page):
            if language == "yaml":
                Path("conf/experiment").mkdir(parents=True)
                Path("conf/experiment/mine.yaml").write_text(code, encoding="utf-8")

    def shell(self, *words):
        match words:
            case ["python", "train.py" | "evaluate.py" as script, *arguments]:
                self.turbomp(script.removesuffix(".py"), arguments)
            case [program, *arguments] if program.startswith("turbomp-"):
                self.turbomp(program.removeprefix("turbomp-"), arguments)
            case ["python", "-m", "venv", folder]:
                venv.create(folder, symlinks=True)
            case [pip, "install", *packages] if pip.endswith("/bin/pip"):
                # The tests use no network, so the new environment gets links to the installed packages.
                (site,) = Path(pip).parent.parent.glob("lib/python*/site-packages")
                for package in packages:
                    source = Path(pytest.importorskip(package).__file__).parent
                    for folder in source.parent.glob(f"{package}*"):
                        (site / folder.name).symlink_to(folder)
            case [python, script] if python.endswith("/bin/python"):
                subprocess.run([python, "-I", script], check=True)
            case ["make", target]:  # CI runs these, and the demo has a test of its own
                assert recipe(target)
            case _:
                pytest.fail(f"Teach tests/manual.py to run: {shlex.join(words)}")

    def turbomp(self, name, arguments):
        if "hydra/sweeper=optuna" in arguments:
            if find_spec("hydra_plugins") is None or find_spec("hydra_plugins.hydra_optuna_sweeper") is None:
                return
            arguments = [*arguments, "hydra.sweeper.n_trials=2"]
        if "launcher=slurm" in arguments:
            # Hydra checks the launcher's keys, and the jobs then run here. check_slurm.sh submits some.
            pytest.importorskip("submitit")
            cluster = [word for word in arguments if word.startswith(("launcher=", "hydra.launcher."))]
            assert "SlurmLauncher" in self.command(name, *cluster, "--cfg", "hydra").out
            arguments = [word for word in arguments if word not in cluster]
        self.command(name, *(shrunk(name, arguments) if name in EFFORT else arguments))

    def octave(self, page, **workspace):
        """Run the page's MATLAB blocks on these variables, and save the workspace as after.mat."""
        if not shutil.which("octave-cli"):
            pytest.skip("needs Octave")
        savemat("before.mat", workspace)
        code = "".join(code for language, code in blocks(page) if language == "matlab")
        path = f"setenv('PATH', ['{Path(sys.executable).parent}' pathsep getenv('PATH')]);"
        script = f"{path} load('before.mat');\n{code}save('-v7', 'after.mat');"
        result = subprocess.run(["octave-cli", "--eval", script], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
