# Shared by all commands. They write their own files, so Hydra sets up no logs and saves no config.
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
  callbacks:
    note:
      _target_: turbomp_nn.cli.sweep.NoteSweep
