# @package _global_
# NMSE against the share of active devices.
defaults:
  - base/learned

sweep:
  activity_rate: [0.01, 0.05, 0.1, 0.15, 0.2, 0.3]
