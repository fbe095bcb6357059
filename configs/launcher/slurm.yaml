# @package _global_
# Needs the extra `slurm`.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    partition: null
    timeout_min: 240
    nodes: ${oc.select:num_nodes,1}
    gpus_per_node: ${oc.select:devices,1}
    # Lightning expects one task per device.
    tasks_per_node: ${oc.select:devices,1}
    cpus_per_task: 2
    mem_gb: 8
    # At the default of 0, a job that reaches its time limit is not requeued.
    max_num_timeout: 100
