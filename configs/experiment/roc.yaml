# @package _global_
# Misses against false alarms, as the threshold varies.
defaults:
  - base/pe

T: 10
snr_db: -15
baseline: null
measure: thresholds
budgets:
  quick: {frames: 800, errors: null}
  paper: {frames: 50000, errors: null}
sweep:
  M: [4, 8]
  Q: [2, 4, 6]
plot:
  x: false_alarm_per_inactive
  y: miss_per_active
