# @package _global_
# Channels that no receiver was trained on. Needs the extra `sionna`.
receiver: [turbo_mp_nn, turbo_mp_em, turbo_mp_subspace, turbo_mp_mixture]
baseline: oracle
sweep:
  channel: [uma, cdl]
