# @package _global_
# Packet error rate against the share of active devices.
defaults:
  - base/packets
  - override /channel: uplink

sweep:
  activity_rate: [0.01, 0.025, 0.05, 0.065, 0.08, 0.095, 0.11]
