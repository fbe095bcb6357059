accelerator: auto
progress: false
output_dir: turbo_mp_adaptive
overwrite: false
objective: null
K: 60
M: 2
T: 4
'N': 24
Q: 4
snr_db: 10
activity_rate: 0.05
subcarrier_spacing: 15000
symbol_duration: null
pilots: dft
seed: 0
receiver: turbo_mp_adaptive
checkpoint: null
frames: 24
layers: 3
first_depth: null
untied: false
undamped: false
learn_pilots: null
batch_size: 2
accumulate_grad_batches: 1
devices: 1
num_nodes: 1
validation_frames: 4
save_every: 2
T_range:
- 3
- 4
M_range: null
snr_db_range:
- -15
- 25
activity_rate_range: null
pilot_families: null
loss: nmse
loss_layers: last
optimizer: adam
scheduler: cosine
gradient_clip_val: 1.0
gradient_clip_algorithm: norm
early_stopping: null
callbacks: null
loggers: null
freeze: []
learning_rate:
  theta: 0.01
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
  delay_spread_ns:
  - 30
  - 1000
  timing_offset_us:
  - -1
  - 4
  gain_db:
  - -10
  - 10
  synchronised_share: 0
  antenna_correlation: 0
  frequency_offset_hz:
  - -350
  - 350
  doppler_hz: 100
  interferers: null
  interference_db: null
  jammed_subcarriers: null
  random_phases: false
