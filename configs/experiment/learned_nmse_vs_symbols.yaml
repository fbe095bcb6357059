# @package _global_
# Distance from the oracle against the number of pilot symbols.
defaults:
  - base/learned

receiver: [turbo_mp_subspace, turbo_mp_mixture, turbo_mp_adaptive]
sweep:
  T: [2, 3, 5, 8, 12]
plot:
  y: above_oracle_db
