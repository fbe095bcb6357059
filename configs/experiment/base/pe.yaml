# @package _global_
# The oracle is told the active set, so it has no error rate to draw.
receiver: [turbo_mp_nn, turbo_mp_em, turbo_mp_subspace, turbo_mp_mixture]
baseline: [fd_gmmv_amp, td_gturbo_mmv, td_gturbo_mmv_flat, td_vector_amp, td_vector_amp_flat, covariance_ml]
budgets:
  quick: {frames: 192, errors: 100}
  paper: {frames: 1000000, errors: 1000}
plot:
  y: pe
