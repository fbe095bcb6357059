# Access points on a square that wraps around. M counts the antennas of all of them.
_target_: turbomp_nn.link.CellFreeChannel
fading: null  # flat Rayleigh fading; for another: +channel@channel.fading=tdl_c
access_points: 20
side_m: 2000
edge_m: 400  # from this distance, a device at full power arrives with snr_db
path_loss_exponent: 3.67
shadowing_db: 4
power_control: true  # each device arrives with snr_db at its best access point, or stays silent if it cannot
