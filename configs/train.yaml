defaults:
  - simulation
  - recipes  # each receiver's defaults, from its class's `recipe`
  - _self_
  - channel: tdl_c
  - launcher: null

receiver: turbo_mp_nn  # a name under `recipes`, or {_target_: my_module.make, ...}
checkpoint: null  # fine-tune this file, or the shipped receiver of this name
frames: ${turbomp.recipe:frames}  # 0 runs only the initial fit (see `fit`)
layers: ${turbomp.recipe:layers}
first_depth: ${turbomp.recipe:first_depth}  # layers in the first stage; null: 1, or all when fine-tuning
untied: false  # true: each layer has its own parameters, trained layer by layer and then together
undamped: ${turbomp.recipe:undamped}  # train without damping, infer with it
learn_pilots: null  # to learn them, name the constraint: power (per device) or modulus (per resource element)
batch_size: ${turbomp.recipe:batch_size}  # per GPU or CPU process
accumulate_grad_batches: ${turbomp.recipe:accumulate_grad_batches,1}  # batches per step
devices: 1  # GPUs or CPU processes per node
num_nodes: 1
validation_frames: ${turbomp.recipe:validation_frames,64}
save_every: ${turbomp.recipe:save_every,50}  # steps between validations and checkpoints

# Each batch draws its setting from these. If one is null, T, M, snr_db, activity_rate or pilots is used.
T_range: ${turbomp.recipe:T_range}
M_range: ${turbomp.recipe:M_range}
snr_db_range: ${turbomp.recipe:snr_db_range}
activity_rate_range: ${turbomp.recipe:activity_rate_range}  # may start at 0
pilot_families: ${turbomp.recipe:pilot_families}  # a list, such as [dft, qpsk]

loss: ${turbomp.recipe:loss}  # nmse, activity, bits, a dict of their weights, or {_target_: ...}
loss_layers: ${turbomp.recipe:loss_layers,last}  # last or all
optimizer: ${turbomp.recipe:optimizer,adam}  # adam, adamw, rmsprop, sgd, or {_target_: ...}
scheduler: ${turbomp.recipe:scheduler,cosine}  # cosine, constant, or {_target_: ...}
gradient_clip_val: ${turbomp.recipe:gradient_clip_val,1.0}  # null turns clipping off
gradient_clip_algorithm: norm  # norm or value
early_stopping: null  # validations without improvement, or the arguments of Lightning's EarlyStopping
callbacks: null  # {_target_: ...}, or a list or dict of them
loggers: null  # in addition to TensorBoard: csv or {_target_: ...}, or a list or dict of them
freeze: []  # names of parameters or submodules; * stands for anything
learning_rate:
  theta: ${turbomp.recipe:learning_rate}
  damping: ${turbomp.recipe:damping_learning_rate,0.1}
  basis: ${turbomp.recipe:basis_learning_rate,1.0e-6}
  pilots: 0.03

# These options are stored with the receiver. null keeps the receiver's default.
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
