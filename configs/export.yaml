defaults:
  - command
  - _self_

output: null  # .onnx or .pt2
pilots_file: null  # .npy, .npz, .mat or HDF5; null takes the pilots that the receiver has learned
M: null  # antennas

receiver: turbo_mp_lite  # a name, or {_target_: ...}
checkpoint: null  # replaces a named receiver, or holds the weights of a _target_
options: {}  # for the receiver: +options.capacity=40

layers: null  # null is the depth of turbo_mp_lite, and 10 for other receivers
symbols: null  # where the output channel_at is given, such as [0, 7, 9.5]; null is the pilot symbols 0 to T-1
frames: null  # fixes the number of frames per call; null leaves it free
subcarrier_spacing: null  # Hz; null is the receiver's own, or 15000
symbol_duration: null  # s, with the cyclic prefix; null is (15/14)/subcarrier_spacing

# How to read pilots_file, as for turbomp-detect.
names:
  pilots: null
pilots_axes: null
N: null
T: null

hydra:
  job:
    name: export
