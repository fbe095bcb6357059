# @package _global_
# Detection errors against SNR.
defaults:
  - base/pe

sweep:
  M: [4, 8]
  snr_db: [-22.5, -20, -17.5, -15]
