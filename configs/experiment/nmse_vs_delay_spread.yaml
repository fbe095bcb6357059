# @package _global_
# Mismatch: the trained receivers keep their checkpoints, while the baselines are told each channel.
defaults:
  - base/learned

sweep:
  channel:
    delay_spread_ns: [30, 100, 300, 600, 1000]
