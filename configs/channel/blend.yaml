# Each device comes from one of the sources. A key below that is not null replaces that of every source.
_target_: turbomp_nn.link.BlendedChannel
sources:
  - {_target_: turbomp_nn.link.ClusteredChannel}
  - {_target_: turbomp_nn.link.TdlChannel, profile: [A, B, C, D, E], delay_spread_ns: [20, 1200]}
weights: null  # equal
array: null
timing_offset_us: null
gain_db: null
synchronised_share: null
frequency_offset_hz: null
doppler_hz: null
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
