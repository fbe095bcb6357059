# Devices that differ in delay spread, timing and power.
_target_: turbomp_nn.link.TdlChannel
profile: C
delay_spread_ns: [30, 1000]
timing_offset_us: [0, 2]
gain_db: [-10, 10]
synchronised_share: 0
antenna_correlation: 0
frequency_offset_hz: 0
doppler_hz: 0
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
