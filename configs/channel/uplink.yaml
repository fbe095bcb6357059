# `mixed` with the impairments of a real uplink: early and late devices, carrier offsets, and motion.
# The offsets are within 0.1 ppm of 3.5 GHz.
_target_: turbomp_nn.link.TdlChannel
profile: C
delay_spread_ns: [30, 1000]
timing_offset_us: [-1, 4]
gain_db: [-10, 10]
synchronised_share: 0
antenna_correlation: 0
frequency_offset_hz: [-350, 350]
doppler_hz: 100
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
