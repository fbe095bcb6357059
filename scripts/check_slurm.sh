#!/usr/bin/env bash
# Runs a training sweep through a private one-node Slurm on loopback, and requeues one job mid-training.
# The requeued job must end with the parameters of an uninterrupted run.
# Needs root, Debian's slurm-wlm, munge and iproute2, and the package with the extra `slurm` on PATH.
set -euo pipefail

# Network and host name of its own: the daemons listen on loopback alone and meet no real cluster.
if [ "${1:-}" != --inside ]; then
    exec unshare --net --uts bash "$0" --inside
fi
ip link set lo up
hostname localhost
# Slurm resolves names with AI_ADDRCONFIG, which wants one address other than 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
mkdir state spool
export SLURM_CONF=$work/slurm.conf OMP_NUM_THREADS=1
cat > slurm.conf <<CONF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
KillWait=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=check Nodes=localhost Default=YES State=UP
CONF

cleanup() {
    scancel --user=root 2>/dev/null || true
    # shellcheck disable=SC2046
    kill $(jobs -p) 2>/dev/null || true
    echo "Logs and outputs: $work"
}
trap cleanup EXIT
await() {
    for _ in $(seq 600); do eval "$1" && return; sleep 0.5; done
    echo "Timed out waiting for: $1" >&2
    return 1
}

mungekey --create --keyfile=munge.key
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munged.pid" --seed-file="$work/munged.seed" 2> munged.log &
await '[ -S munge.socket ]'
slurmctld -D > slurmctld.log 2>&1 &
slurmd -D -N localhost > slurmd.log 2>&1 &
await 'sinfo --noheader --format=%T 2>/dev/null | grep -qx idle'

keys=(K=200 M=4 T=4 layers=4 frames=1600 save_every=20 progress=false)
cluster=(-m launcher=slurm hydra.launcher.partition=check hydra.launcher.timeout_min=20
    hydra.launcher.gpus_per_node=null hydra.launcher.cpus_per_task=1)
turbomp-train "${cluster[@]}" "${keys[@]}" Q=2,4 output_dir=sweep &
sweep=$!
await 'compgen -G "sweep/*Q=2*/checkpoints/last.ckpt" > /dev/null'
job=$(squeue --noheader --array --format=%i | grep '_0$')
scontrol requeue "$job"
# Slurm would hold a requeued job back for two minutes.
await "squeue --noheader --jobs=$job --format=%T | grep -qx PENDING"
scontrol update JobId="$job" StartTime=now
wait "$sweep"
grep -r "Resuming from step" sweep/.submitit

turbomp-evaluate "${cluster[@]}" K=200 frames=32 shards=2 shard=0,1 progress=false output_dir=shards
turbomp-train "${cluster[@]}" hydra.launcher.mem_gb=4 "${keys[@]}" frames=160 devices=2 output_dir=ranks
# In an interactive shell, only the first of the two tasks runs the command. `script` provides the terminal.
script --quiet --return --command "srun -n 2 --pty bash --norc" /dev/null \
    <<< "turbomp-train ${keys[*]} frames=32 devices=2 output_dir=shell; exit" | tail -n 3
for directory in sweep shards ranks shell; do turbomp-report "$directory"; done

turbomp-train "${keys[@]}" Q=2 output_dir=whole
python - whole/checkpoints/last.ckpt sweep/*Q=2*/checkpoints/last.ckpt <<'PYTHON'
import sys, torch, turbomp_nn
torch.testing.assert_close(*(turbomp_nn.load(path).state_dict() for path in sys.argv[1:]), rtol=0, atol=0)
print("OK: the requeued job ended with the parameters of an uninterrupted run.")
PYTHON
