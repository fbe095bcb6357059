#!/usr/bin/env bash
# Makes the figures and tables of the manual, in outputs/figures. It needs the extras `sionna` and `export`.
# The other tables name their own benchmark. An interrupted evaluation resumes.
# With names, as in `scripts/figures.sh headline roc`, only those run.
set -euf -o pipefail +B # lists and dicts go to Hydra as written
cd "$(dirname "$0")/.."
export OMP_NUM_THREADS=1
out=outputs/figures chosen=" $* " ran=0 running=0 jobs=${JOBS:-$(getconf _NPROCESSORS_ONLN)}
mkdir -p $out

finish_one() {
    wait -n
    running=$((running - 1))
}
# run NAME COMMAND...: what it prints goes to NAME.txt. Each run has one thread, and JOBS run at once.
run() {
    [[ $chosen == "  " || $chosen == *" $1 "* ]] || return 0
    ((running < jobs)) || finish_one
    echo "$out/$1.txt"
    "${@:2}" > "$out/$1.txt" &
    ran=$((ran + 1)) running=$((running + 1))
}
evaluate() { python evaluate.py progress=false "${@:2}" output_dir="$out/$1"; }
draw() {
    evaluate "$1" experiment="$1" "${@:2}"
    cp "$out/$1/results.png" "docs/figures/$1.png"
}
# The prior's fit alone, beside the shipped receiver.
fit_and_compare() {
    python train.py progress=false frames=0 receiver="$2" $3 output_dir="$out/fit_$2"
    evaluate "$1" "checkpoint=[$out/fit_$2/checkpoints/best.ckpt,checkpoints/$2.ckpt]" "${@:4}"
}
# A lite network that is trained for one site, beside the shipped one.
site() {
    python train.py progress=false receiver=turbo_mp_lite channel="$1" "${@:2}" frames=800 first_depth=10 T_range=null \
        snr_db_range=[5,15] activity_rate_range=[0.03,0.07] output_dir="$out/site_$1"
    python -m benchmarks.lite site --channel "$1" --checkpoint "$out/site_$1/checkpoints/last.ckpt"
}
# A small training with the recipe's batches, and with those for a GPU.
both_batches() {
    local small="progress=false K=100 M=2 N=24 save_every=25 validation_frames=64 seed=1"
    python train.py $small "${@:2}" output_dir="$out/$1/recipe"
    python train.py $small "${@:2}" hardware=gpu output_dir="$out/$1/gpu"
}
table() { run "$1" evaluate "$@"; }
figure() { run "$1" draw "$@"; }

nn=turbo_mp_nn em=turbo_mp_em subspace=turbo_mp_subspace mixture=turbo_mp_mixture
ours=turbo_mp_adaptive,turbo_mp_lite,turbo_mp_spatial,$mixture,$subspace
baselines=oracle,covariance_ml,td_gturbo_mmv,td_vector_amp,td_gturbo_mmv_flat,td_vector_amp_flat,fd_gmmv_amp
untrained=_target_:turbomp_nn.receivers.paper.TurboMPNN,name:untrained bare=damping:1,residual_rule:false
depths="frames=64 +sweep.T=[4,8] +sweep.layers=[4,10,30]"

table channels receiver=[$ours,$nn,$em] baseline=oracle frames=64 +sweep.channel=[tdl_c,uplink,uma]
table other_channels receiver=[$ours,$nn,$em] baseline=oracle frames=32 +sweep.channel=[mixed,cdl]
table reference receiver=[$nn,$em] baseline=[$baselines] frames=128
table detection receiver=[turbo_mp_adaptive,$mixture,$subspace,$nn,$em] baseline=[${baselines#oracle,}] \
    M=4 snr_db=-15 frames=128
table antennas experiment=pe_vs_snr receiver=$nn baseline=null snr_db=-12.5
table noise_update receiver=$em snr_db=-15 frames=128 +sweep.options.$em.noise_update=[residual,printed]
table pilots receiver=$subspace baseline=oracle frames=32 +sweep.pilots=[gaussian,qpsk]
table calibration receiver=[$subspace,$mixture,$nn] frames=128 +sweep.channel=[tdl_c,mixed] +sweep.blind=[false,true]
table guarded receiver=[$nn,{$untrained}] $depths
table bare receiver=[$nn,{$untrained,$bare}] +options.$nn={$bare} $depths
table gain_adaptive "receiver=[turbo_mp_adaptive,{_target_:turbomp_nn.receivers.AdaptiveReceiver,name:untrained}]" \
    channel=uplink frames=32
table gain_spatial "receiver=[turbo_mp_spatial,{_target_:turbomp_nn.receivers.SpatialReceiver,name:untrained}]" \
    channel=clustered M=32 T=4 snr_db=0 frames=8
run gain_subspace fit_and_compare gain_subspace $subspace channel=tdl_c frames=64 +sweep.layers=[4,8,30]
run gain_mixture fit_and_compare gain_mixture $mixture "channel=broad fit.rank=14" \
    channel=mixed frames=64 +sweep.layers=[4,8,30]
run ke_mse evaluate ke_mse experiment=ke receiver=fd_gmmv_amp baseline=null blind=true frames=48 sweep.T=[44,50,60]
run site_tdl_c site tdl_c
run site_uma site uma channel.speed_kmh=30 channel.pool=3000
run batches_paper both_batches batches_paper T=2 layers=3 first_depth=3 recipes.$nn.frames=1600
run batches_lite both_batches batches_lite receiver=turbo_mp_lite channel=uplink options.capacity=16 fit.steps=30 \
    layers=10 first_depth=10 recipes.turbo_mp_lite.frames=400

run nmse_vs_time python -m benchmarks.lite figure
figure headline
figure nmse_vs_frequency_offset
figure nmse_vs_doppler
figure nmse_vs_timing_offset
figure nmse_vs_power_spread
figure nmse_vs_interference
figure prediction
figure spatial_nmse_vs_antennas
run angle_delay python scripts/angle_delay.py docs/figures/angle_delay.png
figure learned_nmse_vs_snr
figure learned_pe_vs_snr
figure nmse_vs_load plot.y=above_oracle_db
figure nmse_vs_delay_spread plot.y=above_oracle_db
figure channel_model
figure nmse_vs_iteration
figure nmse_vs_snr
figure nmse_vs_symbols
figure nmse_vs_blocks
figure pe_vs_snr frames=512
figure pe_vs_symbols frames=512
figure roc

# For docs/packets.md.
for name in per_vs_snr per_vs_load per_vs_load_tdl_c per_vs_symbols; do figure $name frames=50; done
run per_reference evaluate per_reference measure=packets channel=uplink receiver=turbo_mp_adaptive baseline=oracle \
    frames=100 +sweep.T=[8,4,2]

run stress python -m benchmarks.stress 300
run uplink python -m benchmarks.uplink
run array python -m benchmarks.array
while ((running)); do finish_one; done

if ((ran < $#)); then
    echo "Not all of${chosen}name a run of $0." >&2
    exit 1
fi
