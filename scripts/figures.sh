#!/usr/bin/env bash
# Every run behind docs/results.md, into outputs/figures. It resumes if interrupted.
# JOBS runs (2 by default) go at a time, on one thread each.
set -euo pipefail
cd "$(dirname "$0")/.."
export OMP_NUM_THREADS=1
out=outputs/figures
mkdir -p $out
nn=turbo_mp_nn em=turbo_mp_em subspace=turbo_mp_subspace mixture=turbo_mp_mixture

python train.py frames=0 receiver=$subspace output_dir=$out/fit_subspace
python train.py frames=0 receiver=$mixture channel=broad fit.rank=14 output_dir=$out/fit_mixture
both() { echo "checkpoint=[$out/fit_$1/checkpoints/best.ckpt,checkpoints/turbo_mp_$1.ckpt]"; }

# A directory name, then the overrides.
xargs -L 1 -P "${JOBS:-2}" bash -fc 'python evaluate.py progress=false "${@:2}" output_dir=$0/$1 > $0/$1.txt' $out <<RUNS
detection experiment=pe_vs_snr M=4 snr_db=-15 frames=512 errors=null
symbols receiver=[$nn,$subspace,oracle] frames=512 +sweep.T=[2,3,4,5,6,10,12]
snr receiver=[$nn,$subspace,oracle] frames=512 +sweep.snr_db=[-15,-10,0,20,30,40]
layers receiver=[$nn,$em,$subspace] frames=512 measure=layers layers=20 batch_size=4
mixed receiver=[$nn,$em,$mixture,oracle] channel=mixed frames=512 +sweep.T=[4,8]
reference experiment=nmse_vs_snr M=8 snr_db=10 frames=512
generalisation experiment=generalisation frames=512
blind receiver=[$subspace,$mixture] frames=512 blind=true
blind_mixed receiver=$mixture channel=mixed frames=512 blind=true
noise_update receiver=$em snr_db=-15 frames=512 +sweep.options.$em.noise_update=[residual,printed]
pilots receiver=[$subspace,oracle] frames=64 +sweep.pilots=[gaussian,qpsk]
long_pilots receiver=[$subspace,oracle] frames=64 +sweep.T=[14,20]
gain_subspace $(both subspace) frames=256 +sweep.layers=[4,8,30]
gain_mixture $(both mixture) channel=mixed frames=128 +sweep.layers=[4,8,30]
headline experiment=headline frames=96
pe_vs_snr experiment=pe_vs_snr
pe_vs_symbols experiment=pe_vs_symbols
nmse_vs_snr experiment=nmse_vs_snr
roc experiment=roc
nmse_vs_symbols experiment=nmse_vs_symbols
nmse_vs_load experiment=nmse_vs_load
nmse_vs_blocks experiment=nmse_vs_blocks
nmse_vs_delay_spread experiment=nmse_vs_delay_spread
nmse_vs_timing_offset experiment=nmse_vs_timing_offset
nmse_vs_iteration experiment=nmse_vs_iteration
channel_model experiment=channel_model
RUNS

for folder in $out/{headline,channel_model,roc,*_vs_*}/; do
    cp "$folder/results.png" "docs/figures/$(basename "$folder").png"
done
echo "Tables: $out/*.txt"
