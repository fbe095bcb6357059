# @package _global_
# NMSE against the number of pilot symbols.
defaults:
  - base/nmse

sweep:
  M: [4, 8]
  T: [2, 3, 5, 8, 10, 12]
