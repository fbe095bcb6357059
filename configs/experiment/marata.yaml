# @package _global_
# Marata et al., "Activity detection for massive random access using covariance-based matching pursuit".
defaults:
  - base/flat
  - override /channel: rayleigh

channel:
  gain_db: [-15, 0]
K: 1000
M: 40
T: 64
snr_db: -5.52  # the mean, so that the devices have -15 to 0 dB
fixed_count: true
pilots: qpsk
baseline: [covariance_ml, {name: covariance_ml, known_gains: false}, mmv_amp, somp, group_lasso]
budgets:
  quick: {frames: 32}
sweep:
  T: [32, 48, 64, 80]
