# What the shipped turbo_mp_adaptive is trained on.
_target_: turbomp_nn.link.TdlChannel
profile: [A, B, C, D, E]
delay_spread_ns: [20, 1000]
timing_offset_us: [-3, 4]
gain_db: [-10, 10]
synchronised_share: 0.3
antenna_correlation: 0
frequency_offset_hz: [-700, 700]
doppler_hz: [0, 300]
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
