# @package _global_
# The learned receivers, compared with the paper's network and the strongest baselines.
receiver: [turbo_mp_nn, turbo_mp_subspace, turbo_mp_mixture, turbo_mp_adaptive]
baseline: [covariance_ml, oracle]
budgets:
  quick: {frames: 24}
