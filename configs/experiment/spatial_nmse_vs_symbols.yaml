# @package _global_
# NMSE against the number of pilot symbols, on a linear array of 32 antennas.
defaults:
  - base/spatial
  - override /channel: clustered

M: 32
sweep:
  T: [2, 3, 4, 6, 8]
