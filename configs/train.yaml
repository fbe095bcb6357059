# A key that reads ${turbomp.recipe:…} takes its default from the receiver's recipe. docs/training.md lists them.
defaults:
  - simulation
  - recipes  # recipes.<receiver>.<key>=… replaces a default for one receiver of a sweep
  - _self_
  - channel: tdl_c
  - hardware: null  # gpu: larger batches and rates
  - launcher: null

receiver: turbo_mp_nn  # a trainable receiver's name, or {_target_: my_module.make, ...}
checkpoint: null  # fine-tune this file, or the shipped receiver of this name
frames: ${turbomp.recipe:frames}  # 0 runs only the initial fit (see `fit`)
layers: ${turbomp.recipe:layers}
first_depth: ${turbomp.recipe:first_depth}  # layers in the first stage; null: 1, or all when fine-tuning
untied: ${turbomp.recipe:untied}  # true: each layer has its own parameters
undamped: ${turbomp.recipe:undamped}  # train without damping, infer with it
learn_pilots: ${turbomp.recipe:learn_pilots}  # learn them at fixed power (per device) or modulus (per element)
batch_size: ${turbomp.recipe:batch_size}  # per GPU or CPU process
accumulate_grad_batches: ${turbomp.recipe:accumulate_grad_batches}  # batches per step
devices: 1  # GPUs or CPU processes per node
num_nodes: 1
validation_frames: ${turbomp.recipe:validation_frames}
save_every: ${turbomp.recipe:save_every}  # steps between validations and checkpoints

# Each batch draws its setting from these. If one is null, T, M, snr_db, activity_rate or pilots is used.
T_range: ${turbomp.recipe:T_range}
M_range: ${turbomp.recipe:M_range}
snr_db_range: ${turbomp.recipe:snr_db_range}
activity_rate_range: ${turbomp.recipe:activity_rate_range}  # may start at 0
pilot_families: ${turbomp.recipe:pilot_families}  # a list, such as [dft, qpsk]

loss: ${turbomp.recipe:loss}  # nmse, activity, activity_llr, bits, a dict of their weights, or {_target_: ...}
loss_layers: ${turbomp.recipe:loss_layers}  # last or all
optimizer: ${turbomp.recipe:optimizer}  # adam, adamw, rmsprop, sgd, or {_target_: ...}
scheduler: ${turbomp.recipe:scheduler}  # cosine, constant, or {_target_: ...}
gradient_clip_val: ${turbomp.recipe:gradient_clip_val}  # null turns clipping off
gradient_clip_algorithm: ${turbomp.recipe:gradient_clip_algorithm}  # norm or value
early_stopping: ${turbomp.recipe:early_stopping}  # validations without improvement, or EarlyStopping's arguments
callbacks: null  # {_target_: ...}, or a list or dict of them
loggers: null  # in addition to TensorBoard: csv or {_target_: ...}, or a list or dict of them
freeze: ${turbomp.recipe:freeze}  # names of parameters or submodules; * stands for anything
learning_rate:
  theta: ${turbomp.recipe:learning_rate}
  damping: ${turbomp.recipe:damping_learning_rate}
  basis: ${turbomp.recipe:basis_learning_rate}
  pilots: ${turbomp.recipe:pilots_learning_rate}

# The receiver's constructor arguments. null keeps the receiver's default.
options:
  damping: ${turbomp.recipe:damping}  # 1 turns it off
  residual_rule: ${turbomp.recipe:residual_rule}

# The fit that a receiver with a learned prior starts from.
fit:
  draws: ${turbomp.recipe:draws}
  rank: ${turbomp.recipe:rank}  # null: the lowest rank that is accurate enough at max_snr_db
  max_snr_db: ${turbomp.recipe:max_snr_db}
  components: ${turbomp.recipe:components}
  steps: ${turbomp.recipe:steps}

hydra:
  job:
    name: train
