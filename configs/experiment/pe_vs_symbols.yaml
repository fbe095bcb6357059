# @package _global_
# Detection errors against the number of pilot symbols.
defaults:
  - base/pe

snr_db: -15
sweep:
  M: [4, 8]
  T: [2, 4, 6, 8]
