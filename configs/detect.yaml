defaults:
  - command
  - _self_

input: null  # .npz, .mat or HDF5
output: null  # .npz or .mat
figure: null  # .png, .pdf or .svg
pilots_file: null  # if the pilots are not in the input
truth_file: null  # if the true `channel` or `active` are not in the input

receiver: null  # a name, or {_target_: ...}; null takes the default, which the command prints
checkpoint: null  # takes a named receiver's place, or holds the weights of a _target_
threshold: null  # by default 0.5
Q: null  # for turbo_mp_nn and turbo_mp_em
array: null  # for turbo_mp_spatial: the shape of the antenna array
options: {}  # for the receiver: +options.max_layers=100

# Each is taken from here, else from the files; the first three are otherwise estimated.
noise_var: null
channel_gain: null
activity_rate: null
subcarrier_spacing: null  # Hz; 15000 if nothing gives it
symbol_duration: null  # s, with the cyclic prefix; (15/14)/subcarrier_spacing if nothing gives it
N: null  # N or T splits the stacked layout
T: null

subcarrier_order: rising  # or fft, with DC first: of y, the pilots and the result
symbols: null  # also write the channels at these symbols, the pilots' counted from 0: [0, 7, 9.5]

# Variable names, where they are not these in some letter case; false ignores the file's.
names:
  "y": null
  pilots: null
  "N": null
  T: null
  noise_var: null
  channel_gain: null
  activity_rate: null
  subcarrier_spacing: null
  symbol_duration: null
  channel: null
  active: null

# Axis orders in the file, such as [N, T, M, frames].
y_axes: null
pilots_axes: null
channel_axes: null

chunk_frames: 16
max_input_gb: 4  # no more is loaded from one file
max_dense_mb: 256  # above this, only the detected devices' channels are written

hydra:
  job:
    name: detect
