# @package _global_
# Distance from the oracle against SNR.
defaults:
  - base/learned

receiver: [turbo_mp_subspace, turbo_mp_mixture, turbo_mp_adaptive]
sweep:
  snr_db: [-20, -10, 0, 10, 20, 30]
plot:
  y: above_oracle_db
