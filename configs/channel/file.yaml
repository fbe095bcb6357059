# Recorded channels [samples, M, N] in .npy, .npz, .mat or HDF5.
_target_: turbomp_nn.files.channels.read_channels
path: ???
variable: null  # needed if the file holds several arrays
axes: null  # the file's axis order, such as [N, M, samples]
validation_share: 0.1  # held out of training: half for validation, half for the test
# Samples with the same label in this variable are never split between training, validation and test.
group: null  # null: the variable `group` or `link`, if the file has one; false: no labels
max_input_gb: 4
timing_offset_us: 0
gain_db: 0
synchronised_share: 0
frequency_offset_hz: 0
doppler_hz: 0
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
