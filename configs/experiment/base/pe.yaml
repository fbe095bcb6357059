# @package _global_
# The paper's receivers and baselines, each run until it has made enough errors.
receiver: [turbo_mp_nn, turbo_mp_em]
baseline: [fd_gmmv_amp, td_gturbo_mmv, td_gturbo_mmv_flat, td_vector_amp, td_vector_amp_flat]
budgets:
  quick: {frames: 1536, errors: 60}
  paper: {frames: 1000000, errors: 1000}
plot:
  y: pe
