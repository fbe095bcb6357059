accelerator: auto
progress: false
output_dir: own
overwrite: false
K: 60
M: 2
T: 2
'N': 24
Q: 4
snr_db: 10
activity_rate: 0.05
subcarrier_spacing: 15000
symbol_duration: null
pilots: dft
seed: 0
receiver:
  _target_: own_receivers.Scaled
  sharpness: 2
checkpoint: null
frames: 48
layers: 3
first_depth: null
untied: false
undamped: false
learn_pilots: null
batch_size: 4
devices: 1
validation_frames: 8
save_every: 2
T_range: null
M_range: null
snr_db_range: null
loss:
  nmse: 1
  activity: 10
loss_layers: last
optimizer: adam
freeze: []
learning_rate:
  theta: 0.001
  damping: 0.1
  basis: 1.0e-06
  pilots: 0.03
options:
  damping: null
  residual_rule: null
fit:
  draws: 40000
  rank: null
  max_snr_db: null
  components: 160
  steps: 40
channel:
  _target_: turbomp_nn.link.TdlChannel
  profile: C
  delay_spread_ns: 300
  timing_offset_us: 0
  gain_db: 0
  synchronised_share: 0
  antenna_correlation: 0
  frequency_offset_hz: 0
  doppler_hz: 0
  interferers: null
  interference_db: null
  jammed_subcarriers: null
  random_phases: false
