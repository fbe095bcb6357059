#!/usr/bin/env bash
# Wrote the files in 0.2/. It needs release 0.2 (commit a644cdc) and that release's tests/ on the PYTHONPATH.
# The files are never written again. 0.2/names.json lists the names that the release documented.
set -euo pipefail
mkdir "$(dirname "$0")/0.2"
cd "$(dirname "$0")/0.2"
export TURBOMP_FUSED=0 OMP_NUM_THREADS=1
python - <<'PYTHON'
import json, sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import own_receivers
import torch
import turbomp_nn
from turbomp_nn.cli import detect, evaluate, train
from turbomp_nn.training.module import UnfoldedTraining

assert turbomp_nn.__version__ == "0.2.0"
size = "K=60 M=2 T=2 N=24 progress=false"
tiny = f"{size} layers=3 frames=48 batch_size=4 save_every=2 validation_frames=8"
scenario = turbomp_nn.Scenario(K=60, M=2, T=2, N=24)
trainings = {
    "turbo_mp_adaptive": f"{tiny} receiver=turbo_mp_adaptive T_range=[2,3]",
    "turbo_mp_spatial": f"{tiny} receiver=turbo_mp_spatial T_range=[2,3] fit.draws=300 fit.steps=3",
    "own": f"{tiny} receiver={{_target_:own_receivers.Scaled,sharpness:2}} loss={{nmse:1,activity:10}}",
    "untied": f"{tiny} untied=true learn_pilots=power optimizer=adamw snr_db_range=[0,20] M_range=[1,3]",
}
commands = {}


def run(name, app, line):
    commands[name] = line
    sys.argv = [app.__name__, *line.split()]
    app.main()


def train_in_python(folder):
    torch.manual_seed(0)
    keys = {"frames": 48, "layers": 3, "save_every": 2, "validation_frames": 8, "progress": False}
    turbomp_nn.train(own_receivers.Scaled(), scenario, loss=own_receivers.estimate_power, output_dir=folder, **keys)


for name, line in trainings.items():
    run(name, train, f"{line} output_dir={name}")
train_in_python("python")
receivers = "receiver=turbo_mp_adaptive baseline=oracle"
run("sweep", evaluate, f"-m {size} {receivers} channel=uplink frames=4 snr_db=0,10 output_dir=sweep")

frames = turbomp_nn.simulate(scenario, 2, seed=3)
np.savez("frames.npz", y=frames.y.numpy(), pilots=frames.pilots.dense().numpy())
answers = {}
for name in trainings:
    factory = own_receivers.Scaled if name == "own" else None
    receiver = turbomp_nn.load(f"{name}/checkpoints/best.ckpt", factory=factory)
    quiet = {} if factory else {"diagnose": False}
    answers[name] = receiver(frames.y, frames.pilots.dense(), layers=5, **quiet).channel.numpy()
np.savez("channels_after_5_layers.npz", **answers)
for suffix in ("npz", "mat"):
    run(f"detected.{suffix}", detect, f"input=frames.npz output=detected.{suffix} symbols=[0,3] progress=false")

step = UnfoldedTraining.training_step


def interrupted_at_step_seven(self, *arguments):
    if self.global_step == 7:
        raise KeyboardInterrupt
    return step(self, *arguments)


UnfoldedTraining.training_step = interrupted_at_step_seven
with suppress(SystemExit):
    run("killed", train, f"{trainings['untied']} output_dir=killed")
with suppress(KeyboardInterrupt):
    train_in_python("python_killed")
Path("commands.json").write_text(json.dumps(commands, indent=1) + "\n")
PYTHON
# Logs carry the host's name, and pictures can be drawn again.
rm -r ./*/tensorboard sweep/*/results.p??
rm -f sweep/multirun.yaml
