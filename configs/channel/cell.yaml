# One cell with path loss. snr_db is the SNR at its edge.
_target_: turbomp_nn.link.CellChannel
fading: null  # flat Rayleigh fading; for another: +channel@channel.fading=tdl_c
distance_m: [50, 1000]
uniform_in: area  # or distance
path_loss_exponent: 3.67
shadowing_db: 0
power_control: false  # true: each device arrives with snr_db, or stays silent if it cannot
