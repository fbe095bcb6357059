# @package _global_
# Packets of 20 bytes in a slot of 14 symbols. Here the oracle is the true channel.
measure: packets
receiver: [turbo_mp_nn, turbo_mp_adaptive, turbo_mp_lite]
baseline: oracle
budgets:
  quick: {frames: 12}
sweep:
  packets:
    data_aided: [false, true]
