# Shared by all commands. They keep their own directories, so Hydra writes no files and sets up no logs.
defaults:
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

accelerator: auto  # auto, cpu or gpu
progress: true

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/${hydra.job.name}
    subdir: .
  job:
    chdir: false
