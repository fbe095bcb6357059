defaults:
  - command
  - _self_

input: null  # .npz, .mat or HDF5
output: null  # .npz or .mat
figure: null  # .png, .pdf or .svg
pilots_file: null  # if the pilots are not in the input
truth_file: null  # if the true `channel` or `active` are not in the input

receiver: turbo_mp_mixture
checkpoint: null  # takes the receiver's place
threshold: null  # by default 0.5
Q: null  # for turbo_mp_nn and turbo_mp_em
options: {}  # for the receiver: +options.max_layers=100

# Each is taken from here, else from the files; the first three are otherwise estimated.
noise_var: null
channel_gain: null
activity_rate: null
subcarrier_spacing: null  # Hz, checked against the checkpoint
N: null  # N or T splits the stacked layout
T: null

# Variable names, where they are not these in some letter case.
names:
  "y": null
  pilots: null
  "N": null
  T: null
  noise_var: null
  channel_gain: null
  activity_rate: null
  subcarrier_spacing: null
  channel: null
  active: null

# Axis orders in the file, such as [N, T, M, frames].
y_axes: null
pilots_axes: null
channel_axes: null

chunk_frames: 16
max_input_gb: 4  # a file that declares more is refused
max_dense_mb: 256  # above this, only the detected devices' channels are written

hydra:
  job:
    name: detect
