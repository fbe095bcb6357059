# @package _global_
receiver: [turbo_mp_nn, turbo_mp_em, turbo_mp_subspace, turbo_mp_mixture]
baseline:
  - fd_gmmv_amp
  - td_gturbo_mmv
  - td_gturbo_mmv_flat
  - td_vector_amp
  - td_vector_amp_flat
  - covariance_ml
  - oracle
budgets:
  quick: {frames: 48}
