# @package _global_
# NMSE against the number of pilot symbols.
defaults:
  - base/learned

sweep:
  T: [2, 3, 5, 8, 12]
