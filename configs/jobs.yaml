# Where a training or an evaluation keeps its files, and what it returns.
output_dir: null  # by default outputs/<command>/<overrides>
overwrite: false  # discard what the directory holds
objective: null  # the column of results.csv that a job returns to a sweeper; by default nmse_db

hydra:
  sweep:
    dir: ${turbomp.either:${output_dir},outputs/${hydra.job.name}}
  callbacks:
    announce:
      _target_: turbomp_nn.cli.jobs.AnnounceSweep
