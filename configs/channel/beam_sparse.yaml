# Flat fading on a few adjacent DFT beams.
_target_: turbomp_nn.link.BeamSparseChannel
beams: [8, 14]
timing_offset_us: 0
gain_db: 0
synchronised_share: 0
frequency_offset_hz: 0
doppler_hz: 0
interferers: null
interference_db: null
jammed_subcarriers: null
random_phases: false
