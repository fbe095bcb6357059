# Needs the extra `sionna`.
_target_: turbomp_nn.link.sionna.CdlChannel
profile: B
delay_spread_ns: 600
carrier_frequency: 3.5e9
