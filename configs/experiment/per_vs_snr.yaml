# @package _global_
# Packet error rate against SNR.
defaults:
  - base/packets
  - override /channel: uplink

budgets:
  quick: {frames: 8}
sweep:
  snr_db: [-10, -5, 0, 10]
