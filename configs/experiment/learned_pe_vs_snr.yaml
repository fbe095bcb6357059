# @package _global_
# Detection errors against SNR. The oracle is told the active set, so it has no error rate.
defaults:
  - base/pe

receiver: [turbo_mp_nn, turbo_mp_subspace, turbo_mp_mixture, turbo_mp_adaptive]
baseline: [td_gturbo_mmv, covariance_ml]
M: 4
budgets:
  quick: {frames: 256}
sweep:
  snr_db: [-20, -17.5, -15, -12.5]
