# Shared by train and evaluate. The values are the reference setting.
defaults:
  - command
  - _self_

K: 1000  # devices
M: 8  # antennas
T: 8  # pilot symbols
N: 72  # subcarriers
Q: 4  # sub-blocks of turbo_mp_nn and turbo_mp_em
snr_db: 10
activity_rate: 0.05
subcarrier_spacing: 15000  # Hz
pilots: dft  # dft, gaussian, qpsk, hadamard or zadoff_chu
seed: 0

output_dir: null  # by default outputs/<command>/<overrides>
overwrite: false  # discard what the directory holds

hydra:
  sweep:
    dir: ${turbomp.either:${output_dir},outputs/${hydra.job.name}}
  callbacks:
    announce:
      _target_: turbomp_nn.cli.jobs.AnnounceSweep
