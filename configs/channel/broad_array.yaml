# What the shipped turbo_mp_spatial is trained on. Needs the extra `sionna`.
# CDL and RMa are not used here, so that they can serve as unseen test channels.
_target_: turbomp_nn.link.BlendedChannel
sources:
  - {_target_: turbomp_nn.link.ClusteredChannel}
  - {_target_: turbomp_nn.link.sionna.UmaChannel}
  - {_target_: turbomp_nn.link.sionna.UmiChannel}
  - {_target_: turbomp_nn.link.TdlChannel, profile: [A, B, C, D, E], delay_spread_ns: [20, 1000]}
weights: [0.45, 0.35, 0.15, 0.05]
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
