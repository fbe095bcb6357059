# @package _global_
# NMSE against SNR.
defaults:
  - base/learned

sweep:
  snr_db: [-20, -10, 0, 10, 20, 30]
