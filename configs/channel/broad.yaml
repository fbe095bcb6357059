# What the shipped turbo_mp_mixture is trained on. C is listed twice, so a third of the devices have it.
_target_: turbomp_nn.link.TdlChannel
profile: [A, B, C, C, D, E]
delay_spread_ns: [20, 1200]
timing_offset_us: [0, 2.2]
gain_db: [-12, 12]
synchronised_share: 0.3
antenna_correlation: 0
frequency_offset_hz: 0
doppler_hz: 0
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
