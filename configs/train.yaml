defaults:
  - simulation
  - _self_
  - channel: tdl_c
  - launcher: null

receiver: turbo_mp_nn  # turbo_mp_nn, turbo_mp_subspace or turbo_mp_mixture
frames: ${recipes.${receiver}.frames}  # 0 keeps the fit alone
layers: 10
undamped: ${recipes.${receiver}.undamped}  # train without damping, infer with it
batch_size: 4  # per device
devices: 1
validation_frames: 64
save_every: 50  # steps between validations and checkpoints

# Each batch draws its T and SNR from these ranges; null trains at T and snr_db.
T_range: ${recipes.${receiver}.T_range}
snr_db_range: ${recipes.${receiver}.snr_db_range}

learning_rate:
  theta: ${recipes.${receiver}.learning_rate}
  damping: 0.1
  basis: 1.0e-6

# Stored with the receiver.
options:
  damping: 0.7  # 1 turns it off
  residual_rule: true

# The fit that the two learned receivers start from.
fit:
  draws: 40000
  rank: null  # null: the least that serves max_snr_db
  max_snr_db: ${recipes.${receiver}.max_snr_db}
  components: 160
  steps: 40

recipes:
  turbo_mp_nn:
    frames: 10000
    learning_rate: 0.03
    undamped: true
    T_range: null
    snr_db_range: null
    max_snr_db: null
  turbo_mp_subspace:
    frames: 4000
    learning_rate: 1.0e-3
    undamped: false
    T_range: [2, 12]
    snr_db_range: [-15, 30]
    max_snr_db: 30
  turbo_mp_mixture:
    frames: 4000
    learning_rate: 1.0e-3
    undamped: false
    T_range: [2, 12]
    snr_db_range: [-10, 20]
    max_snr_db: 20

hydra:
  job:
    name: train
