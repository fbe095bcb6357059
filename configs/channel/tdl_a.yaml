_target_: turbomp_nn.link.TdlChannel
profile: A
delay_spread_ns: 300
timing_offset_us: 0
gain_db: 0
synchronised_share: 0
antenna_correlation: 0
