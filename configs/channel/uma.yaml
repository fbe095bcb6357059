# Needs the extra `sionna`.
_target_: turbomp_nn.link.sionna.UmaChannel
carrier_frequency: 3.5e9
