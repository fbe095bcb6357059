# @package _global_
# Liu and Yu, "Massive connectivity with massive MIMO, Part I": one cell without power control.
defaults:
  - base/flat
  - override /channel: cell

channel:
  uniform_in: distance
K: 2000
M: 16
T: 110
snr_db: 3.9  # at 1 km: 23 dBm, a loss of 128.1 dB, and noise of -109 dBm
pilots: gaussian
budgets:
  quick: {frames: 12}
sweep:
  T: [70, 80, 90, 110]
