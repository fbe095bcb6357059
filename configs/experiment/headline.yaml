# @package _global_
# The paper's receiver, the learned ones and the oracle, on the paper's channel and on a mixed population.
receiver: [turbo_mp_nn, turbo_mp_subspace, turbo_mp_mixture]
baseline: oracle
sweep:
  channel: [tdl_c, mixed]
  snr_db: [-15, -5, 5, 10, 20, 30]
