# Clusters of rays with directions. Each device draws its own value from every range.
_target_: turbomp_nn.link.ClusteredChannel
delay_spread_ns: [20, 1000]
angular_spread_deg: [2, 50]
clusters: [1, 20]
line_of_sight_share: 0.3
k_factor_db: [0, 15]
array: null  # [rows, columns, polarisations]; null is a linear array of M antennas
timing_offset_us: 0
gain_db: 0
synchronised_share: 0
frequency_offset_hz: 0
doppler_hz: 0
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
