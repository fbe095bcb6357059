# Recorded channels [samples, M, N] in .npy, .npz, .mat or HDF5.
_target_: turbomp_nn.files.channels.read_channels
path: ???
variable: null  # needed if the file holds several arrays
axes: null  # the file's axis order, such as [N, M, samples]
validation_share: 0.1
max_input_gb: 4
