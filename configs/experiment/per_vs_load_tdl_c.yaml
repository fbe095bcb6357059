# @package _global_
# Packet error rate against the share of active devices, which all have the same power.
defaults:
  - base/packets
  - override /channel: tdl_c

budgets:
  quick: {frames: 24}
sweep:
  activity_rate: [0.03, 0.035, 0.04, 0.045, 0.05]
