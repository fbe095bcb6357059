accelerator: auto
progress: false
K: 60
M: 2
T: 2
'N': 24
Q: 4
snr_db: 10
activity_rate: 0.05
subcarrier_spacing: 15000
pilots: dft
seed: 0
output_dir: killed
overwrite: false
receiver: turbo_mp_subspace
frames: 48
layers: 3
undamped: false
batch_size: 4
devices: 1
validation_frames: 8
save_every: 2
T_range:
- 2
- 12
snr_db_range:
- -15
- 30
learning_rate:
  theta: 0.001
  damping: 0.1
  basis: 1.0e-06
options:
  damping: 0.7
  residual_rule: true
fit:
  draws: 300
  rank: null
  max_snr_db: 30
  components: 4
  steps: 3
channel:
  _target_: turbomp_nn.link.TdlChannel
  profile: C
  delay_spread_ns: 300
  timing_offset_us: 0
  gain_db: 0
  synchronised_share: 0
  antenna_correlation: 0
