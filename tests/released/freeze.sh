#!/usr/bin/env bash
# Wrote the files in 0.1/. It needs release 0.1 (commit c5b25a4) on the PYTHONPATH; they are never written again.
set -euo pipefail
mkdir "$(dirname "$0")/0.1"
cd "$(dirname "$0")/0.1"
export TURBOMP_FUSED=0 OMP_NUM_THREADS=1
python - <<'PYTHON'
import json, os, shutil, sys
from pathlib import Path

import numpy as np
import turbomp_nn
from turbomp_nn.cli import detect, evaluate, train
from turbomp_nn.training.module import UnfoldedTraining

assert turbomp_nn.__version__ == "0.1.0"
size = "K=60 M=2 T=2 N=24 progress=false"
tiny = f"{size} layers=3 frames=48 save_every=2 validation_frames=8 fit.draws=300 fit.components=4 fit.steps=3"
kinds = ["turbo_mp_nn", "turbo_mp_subspace", "turbo_mp_mixture"]
commands = {}


def run(name, app, line):
    commands[name] = line
    sys.argv = [app.__name__, *line.split()]
    app.main()


for kind in kinds:
    run(kind, train, f"{tiny} receiver={kind} output_dir={kind}")
run("sweep", evaluate, f"-m {size} receiver=turbo_mp_em baseline=oracle frames=4 snr_db=0,10 output_dir=sweep")

frames = turbomp_nn.simulate(turbomp_nn.Scenario(K=60, M=2, T=2, N=24), 2, seed=3)
np.savez("frames.npz", y=frames.y.numpy(), pilots=frames.pilots.dense().numpy())
answers = {}
for kind in kinds:
    estimate = turbomp_nn.load(f"{kind}/checkpoints/best.ckpt")(frames.y, frames.pilots, layers=5, diagnose=False)
    answers[kind] = estimate.channel.numpy()
np.savez("channels_after_5_layers.npz", **answers)
for suffix in ("npz", "mat"):
    line = f"input=frames.npz output=detected.{suffix} checkpoint=turbo_mp_nn/checkpoints/best.ckpt progress=false"
    run(f"detected.{suffix}", detect, line)

step = UnfoldedTraining.training_step


def killed_at_step_seven(self, *arguments):
    if self.global_step == 7:
        Path("commands.json").write_text(json.dumps(commands, indent=1) + "\n")
        os._exit(0)
    return step(self, *arguments)


UnfoldedTraining.training_step = killed_at_step_seven
run("killed", train, f"{tiny} receiver=turbo_mp_subspace output_dir=killed")
PYTHON
# Logs carry the host's name, and pictures can be drawn again.
rm -r ./*/tensorboard sweep/*/results.p??
rm -f sweep/multirun.yaml
