# @package _global_
# NMSE against the range of the devices' timing offsets.
defaults:
  - base/uplink

sweep:
  channel:
    timing_offset_us: [0, [-0.25, 0.25], [-0.5, 0.5], [-1, 1], [-2, 2]]
