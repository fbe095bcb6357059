# @package _global_
# The paper's receivers and baselines.
receiver: [turbo_mp_nn, turbo_mp_em]
baseline: [fd_gmmv_amp, td_gturbo_mmv, td_gturbo_mmv_flat, td_vector_amp, td_vector_amp_flat]
budgets:
  quick: {frames: 48}
