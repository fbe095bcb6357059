# @package _global_
# Packet error rate against the number of pilot symbols. The data fill the rest of the slot.
defaults:
  - base/packets
  - override /channel: uplink

budgets:
  quick: {frames: 8}
sweep:
  T: [2, 4, 8, 11]
