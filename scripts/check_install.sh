#!/usr/bin/env bash
# Installs the committed tree into clean environments, from a wheel and from a git URL, and uses it elsewhere.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$repo" source
python3 -m pip wheel --quiet --no-deps --wheel-dir dist ./source

for source in "$work"/dist/*.whl "git+file://$repo"; do
    rm -rf env outputs
    python3 -m venv env
    env/bin/pip install --quiet --constraint "$repo/constraints.txt" "$source"
    env/bin/turbomp-train frames=40 progress=false output_dir=outputs/run
    env/bin/turbomp-evaluate checkpoint=outputs/run/checkpoints/last.ckpt baseline=turbo_mp_mixture frames=8 progress=false
    env/bin/python -c "import turbomp_nn as t; print(t.load('turbo_mp_nn').on_frames(t.simulate()).active.sum())"
    echo "OK: $source"
done
