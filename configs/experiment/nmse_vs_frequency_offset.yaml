# @package _global_
# NMSE against the range of the devices' carrier offsets.
defaults:
  - base/uplink

sweep:
  channel:
    frequency_offset_hz: [0, [-100, 100], [-200, 200], [-350, 350], [-700, 700], [-1000, 1000]]
