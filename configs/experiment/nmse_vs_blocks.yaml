# @package _global_
# NMSE against the number of sub-blocks, with θ trained for each.
defaults:
  - base/nmse

T: 10
baseline: null
sweep:
  snr_db: [-10, 5, 20]
  Q: [2, 3, 4, 6, 8]
