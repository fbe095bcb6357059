# @package _global_
# submitit without Slurm: all jobs start at once on this machine. Needs the extra `slurm`.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 1440
