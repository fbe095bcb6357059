# @package _global_
# NMSE against the number of antennas.
defaults:
  - base/spatial
  - override /channel: clustered

T: 4
sweep:
  M: [4, 8, 16, 32, 64]
