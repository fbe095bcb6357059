# @package _global_
# NMSE against the power of one interferer, on the whole band and on two subcarriers.
defaults:
  - base/uplink

sweep:
  channel:
    jammed_subcarriers: ['${N}', 2]
    interference_db: [0, 10, 20, 30, 40]
