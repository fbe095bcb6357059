# @package _global_
# One impairment at a time. The receivers get only y and the pilots.
receiver: [turbo_mp_nn, turbo_mp_mixture, turbo_mp_adaptive]
baseline: oracle
blind: true
budgets:
  quick: {frames: 24}
