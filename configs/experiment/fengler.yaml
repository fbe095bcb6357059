# @package _global_
# Fengler et al., "Non-Bayesian activity detection, ...", Fig. 2: 300 active devices on 100 pilot symbols.
defaults:
  - base/flat
  - override /channel: rayleigh

K: 2000
M: 200
T: 100
snr_db: 0
activity_rate: 0.15
fixed_count: true
pilots: random_phase
budgets:
  quick: {frames: 4}
sweep:
  M: [50, 100, 150, 200]
