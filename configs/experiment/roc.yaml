# @package _global_
# Misses against false alarms, as the threshold varies.
defaults:
  - base/pe

T: 10
snr_db: -15
measure: roc
budgets:
  quick: {frames: 400, errors: null}
  paper: {frames: 50000, errors: null}
sweep:
  M: [2, 4]  # with 8, few thresholds see 20 errors of both kinds in the quick budget
  Q: [2, 4, 6]
plot:
  x: false_alarm_per_inactive
  y: miss_per_active
