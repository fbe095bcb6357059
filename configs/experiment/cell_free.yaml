# @package _global_
# Ganesan et al., "Clustering based activity detection algorithms for grant-free random access in cell-free
# massive MIMO": 20 access points with 2 antennas each, and power control.
defaults:
  - base/flat
  - override /channel: cell_free

K: 400
M: 40
T: 40
snr_db: 6
activity_rate: 0.1
pilots: gaussian
measure: roc
budgets:
  quick: {frames: 64}
sweep:
  T: [20, 40]
plot:
  x: false_alarm_per_inactive
  y: miss_per_active
