# @package _global_
# NMSE against SNR.
defaults:
  - base/nmse

sweep:
  M: [4, 8]
  snr_db: [-20, -10, 0, 10, 20, 30]
