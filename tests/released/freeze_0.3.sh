#!/usr/bin/env bash
# Wrote the files in 0.3/. It needs release 0.3 (commit 5cb06ca) on the PYTHONPATH, with the extras `sigmf` and
# `packets`. The files are never written again. 0.3/names.json lists the names that the release documented, and
# 0.3/signatures.json their arguments: "=" marks one that is keyword-only.
set -euo pipefail
mkdir "$(dirname "$0")/0.3"
cd "$(dirname "$0")/0.3"
export TURBOMP_FUSED=0 OMP_NUM_THREADS=1
python - <<'PYTHON'
import json, sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import turbomp_nn
from turbomp_nn.cli import detect, evaluate, train
from turbomp_nn.files.simulated import simulate_recording
from turbomp_nn.link import TdlChannel
from turbomp_nn.training.module import UnfoldedTraining

assert turbomp_nn.__version__ == "0.3.0"
size = "K=60 M=2 T=4 N=24 progress=false"
tiny = f"{size} layers=3 frames=24 batch_size=2 save_every=2 validation_frames=4 T_range=[3,4]"
trainings = {
    "turbo_mp_lite": f"{tiny} receiver=turbo_mp_lite channel=uplink fit.draws=200 fit.steps=3",
    "turbo_mp_adaptive": f"{tiny} receiver=turbo_mp_adaptive channel=uplink",
    "shortlist": f"{tiny} receiver=turbo_mp_subspace fit.draws=300 +options.shortlist=true",
}
commands = {}


def run(name, app, line):
    commands[name] = line
    sys.argv = [app.__name__, *line.split()]
    app.main()


for name, line in trainings.items():
    run(name, train, f"{line} output_dir={name}")
packets = "measure=packets packets.payload_bytes=4 receiver=turbo_mp_adaptive baseline=oracle"
run("sweep", evaluate, f"-m {size} {packets} channel=uplink frames=2 snr_db=0,10 output_dir=sweep")

moving = TdlChannel("C", 100, timing_offset_us=[0, 1], frequency_offset_hz=[-300, 300], doppler_hz=[0, 100])
inputs, answers = {}, {}
for family in ("dft", "dmrs1"):  # the adaptive receiver runs AMP on the first, and the exact step on the second
    K, rate = (60, 0.08) if family == "dft" else (16, 0.25)
    scenario = turbomp_nn.Scenario(K=K, M=2, T=4, N=24, activity_rate=rate, pilots=family)
    frames = turbomp_nn.simulate(scenario, 2, moving, seed=3)
    y, pilots = frames.y.numpy(), frames.pilots.dense().numpy()
    inputs |= {f"y_{family}": y, f"pilots_{family}": pilots}
    for name in trainings if family == "dft" else ["turbo_mp_adaptive"]:
        estimate = turbomp_nn.load(f"{name}/checkpoints/best.ckpt")(y, pilots, diagnose=False)
        answers[f"{name}/{family}/{estimate.linear_step}"] = estimate.channel_at([0, 3]).numpy()
print(list(answers))
np.savez_compressed("frames.npz", **inputs)
np.savez_compressed("channels.npz", **answers)

ofdm = turbomp_nn.Ofdm(fft_size=32, cyclic_prefix=4, sample_rate=4.8e5)
cell = turbomp_nn.Scenario(K=60, M=2, T=4, N=24, pilots="qpsk", snr_db=15)
sent = turbomp_nn.Packets(payload_bytes=4, symbols=10)
simulate_recording("capture", ofdm, cell, frames=2, channel=moving, packets=sent, carrier_offset=2e3)
files = "input=capture.sigmf-meta pilots_file=capture.truth.npz truth_file=capture.truth.npz"
layout = "ofdm.fft_size=32 ofdm.cyclic_prefix=4 packets.payload_bytes=4"
run("recording", detect, f"{files} {layout} output=found.npz annotations=found.sigmf-meta progress=false")

step = UnfoldedTraining.training_step


def interrupted_at_step_seven(self, *arguments):
    if self.global_step == 7:
        raise KeyboardInterrupt
    return step(self, *arguments)


UnfoldedTraining.training_step = interrupted_at_step_seven
with suppress(SystemExit):
    run("killed", train, f"{trainings['turbo_mp_lite']} output_dir=killed")
Path("commands.json").write_text(json.dumps(commands, indent=1) + "\n")
PYTHON
# Logs carry the host's name, and pictures can be drawn again.
rm -r ./*/tensorboard
rm -f sweep/multirun.yaml sweep/*/results.p??
