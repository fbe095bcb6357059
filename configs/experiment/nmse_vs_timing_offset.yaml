# @package _global_
# Mismatch: the trained receivers keep their checkpoints, while the baselines are told each channel.
defaults:
  - base/nmse

sweep:
  channel:
    timing_offset_us: [0, 0.25, 0.5, 1, 2]
