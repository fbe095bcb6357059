# Needs the extra `sionna`.
_target_: turbomp_nn.link.sionna.UmaChannel
carrier_frequency: 3.5e9
speed_kmh: 0
array: null  # [rows, columns, polarisations]; null is a linear array of M antennas
pool: null  # draw this many devices once and reuse them
timing_offset_us: 0
gain_db: 0
synchronised_share: 0
frequency_offset_hz: 0
doppler_hz: 0
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
