# @package _global_
# The paper's network, the adaptive receiver and the oracle, on the paper's channel and on a real uplink.
# The legend says what each receiver was trained on.
receiver: [turbo_mp_nn, turbo_mp_adaptive]
baseline: oracle
budgets:
  quick: {frames: 32}
sweep:
  channel: [tdl_c, uplink]
  snr_db: [-15, -5, 5, 10, 20, 30]
