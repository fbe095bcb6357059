# @package _global_
# Sionna's channels. Needs the extra `sionna`.
receiver: [turbo_mp_nn, turbo_mp_subspace, turbo_mp_mixture, turbo_mp_adaptive, turbo_mp_spatial]
baseline: oracle
budgets:
  quick: {frames: 32}
sweep:
  channel: [uma, cdl]
