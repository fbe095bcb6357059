# Where a training or an evaluation keeps its files.
output_dir: null  # by default outputs/<command>/<overrides>
overwrite: false  # discard what the directory holds

hydra:
  sweep:
    dir: ${turbomp.either:${output_dir},outputs/${hydra.job.name}}
  callbacks:
    announce:
      _target_: turbomp_nn.cli.jobs.AnnounceSweep
