# @package _global_
# Ke et al., "Compressive sensing-based adaptive active user detection and channel estimation", scheme 1.
defaults:
  - base/flat
  - override /channel: beam_sparse

K: 500
M: 16
T: 50
snr_db: 30
total_snr: true
activity_rate: 0.1
fixed_count: true
pilots: gaussian
baseline: [covariance_ml, {name: covariance_ml, known_gains: false}, mmv_amp, fd_gmmv_amp, somp, group_lasso, oracle]
budgets:
  quick: {frames: 24}
sweep:
  T: [30, 40, 44, 50, 60, 80]
plot:
  y: nmse_db
