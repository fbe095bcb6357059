defaults:
  - command
  - _self_

input: null  # a grid in .npz, .mat or HDF5; or IQ samples, in one file or as [rx0.cf32,rx1.cf32]
output: null  # .npz or .mat
annotations: null  # .sigmf-meta: the results on IQ samples, as SigMF annotations
figure: null  # .png, .pdf or .svg
pilots_file: null  # if the pilots are not in the input
truth_file: null  # if the true `channel` or `active` are not in the input

receiver: null  # a name, or {_target_: ...}; null takes the default, which the command prints
checkpoint: null  # replaces a named receiver, or holds the weights of a _target_
threshold: null  # by default 0.5
Q: null  # for turbo_mp_nn and turbo_mp_em
array: null  # for turbo_mp_spatial: the shape of the antenna array
options: {}  # for the receiver: +options.max_layers=100

# For IQ samples. With any of these keys the input is demodulated first; see docs/iq-samples.md.
ofdm:
  preset: null  # nr, wifi, prach_0 to prach_3, or prach_a1 to prach_c2
  standard: null  # with a PRACH preset: nr or lte
  carrier_frequency: null  # Hz, for NR's phase of each symbol; with preset=nr by default core:frequency
  fft_size: null
  cyclic_prefix: null  # in samples: one length, or a list that repeats
  sample_rate: null  # Hz, if the recording does not give it
  first_subcarrier: null  # the bin of the lowest subcarrier; by default -floor(N/2)
  null_subcarriers: null  # bins that carry nothing, such as [0]
  window_advance: null  # samples; by default 0 with `start`, and otherwise half a prefix
  first_symbol: null  # with preset=nr or standard=nr: the number of the frame's first symbol in its subframe
  training_fields: null  # with preset=wifi: the number of long training fields
  start: null  # the sample at which the first frame starts; if null, the command searches for frames
  period: null  # samples from the start of one frame to the next
  carrier_offset: null  # Hz; by default it is estimated
  max_offset: null  # Hz, the limit of that estimate; by default 8 subcarriers
  data_symbols: null  # also write the grid y, with this many symbols after the pilots
sample_format: null  # of a raw file: cf32, cs16, cu8, another complex type, or text
channels: null  # of a raw file: the number of antennas whose samples alternate in it

# With any of these keys, the packets after the pilots are decoded; see docs/packets.md for the defaults.
packets:
  payload_bytes: null
  symbols: null
  modulation: null
  crc_bits: null
  data_aided: null
  rounds: null

# A value given here replaces the one in the files. The first three are estimated if they are given nowhere.
noise_var: null
channel_gain: null
activity_rate: null
device_gains: null  # each device's large-scale gain: a list, or a file with [K], [frames, K] or [frames, K, M]
subcarrier_spacing: null  # Hz; 15000 if nothing gives it
symbol_duration: null  # s, with the cyclic prefix; (15/14)/subcarrier_spacing if nothing gives it
symbol_times: null  # s, one for each pilot symbol, if the symbols are not consecutive
N: null  # give N or T if the file holds both in one axis of length N·T
T: null

subcarrier_order: rising  # or fft, with DC first. It applies to y, the pilots and the result.
symbols: null  # also write the channels at these symbols, such as [0, 7, 9.5]; the first pilot is 0

# Other names for these variables. Letter case does not matter. false ignores the variable.
names:
  "y": null
  pilots: null
  "N": null
  T: null
  noise_var: null
  channel_gain: null
  activity_rate: null
  device_gains: null
  subcarrier_spacing: null
  symbol_duration: null
  channel: null
  active: null

# Axis orders in the file, such as [N, T, M, frames].
y_axes: null
pilots_axes: null
channel_axes: null

chunk_frames: 16
max_input_gb: 4  # the most data that is loaded from one file
max_dense_mb: 256  # above this, only the detected devices' channels are written

hydra:
  job:
    name: detect
