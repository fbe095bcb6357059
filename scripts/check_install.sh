#!/usr/bin/env bash
# Installs the committed tree into new environments, from a wheel and from a git URL, and uses it elsewhere.
# With --reuse it borrows the dependencies of $PYTHON, and so needs no network; otherwise it installs them too.
set -euo pipefail
unset PYTHONPATH
repo=$(cd "$(dirname "$0")/.." && pwd)
python=$("${PYTHON:-python3}" -c "import sys; print(sys.executable)")
site_packages() { "$1" -c "import sysconfig; print(sysconfig.get_path('purelib'))"; }
case "$*" in
    "") borrowed="" options=(--constraint "$repo/constraints.txt") ;;
    --reuse) borrowed=$(site_packages "$python") options=(--no-deps --no-build-isolation --no-index) ;;
    *) echo "Usage: $0 [--reuse]" >&2 && exit 2 ;;
esac
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$repo" source
"$python" -m pip wheel --quiet --no-deps "${options[@]}" --wheel-dir dist ./source

small=(K=100 M=4 T=4 progress=false)
for source in "$work"/dist/*.whl "git+file://$repo"; do
    cd "$(mktemp -d -p "$work")"
    "$python" -m venv env
    echo "$borrowed" > "$(site_packages env/bin/python)/borrowed.pth"
    env/bin/pip install --quiet --disable-pip-version-check --ignore-installed "${options[@]}" "$source"

    env/bin/python - <<'PYTHON'
import sys

import numpy as np
import turbomp_nn

assert turbomp_nn.__file__.startswith(sys.prefix), turbomp_nn.__file__
frames = turbomp_nn.simulate(turbomp_nn.Scenario(K=100, M=4, T=4), 2)
for name in ("turbo_mp_adaptive", "turbo_mp_spatial"):
    assert turbomp_nn.load(name)(frames.y, frames.pilots).active.equal(frames.active), name
np.savez("frames.npz", y=frames.y.numpy(), pilots=frames.pilots.dense().numpy(), active=frames.active.numpy())
PYTHON
    env/bin/turbomp-detect input=frames.npz output=estimate.npz progress=false | grep "0 misses, 0 false alarms"
    env/bin/turbomp-train "${small[@]}" frames=16 layers=2 validation_frames=2 output_dir=run
    env/bin/turbomp-evaluate "${small[@]}" frames=2 channel=uplink checkpoint=run/checkpoints/best.ckpt \
        'baseline=[turbo_mp_adaptive,turbo_mp_spatial]' output_dir=scores
    env/bin/turbomp-report scores
    echo "OK: $source"
done
