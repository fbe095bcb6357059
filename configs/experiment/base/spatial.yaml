# @package _global_
# Channels with directions. The oracle is told each device's paths, and the receivers nothing.
receiver: [turbo_mp_mixture, turbo_mp_adaptive, turbo_mp_spatial]
baseline: oracle
blind: true
snr_db: 0
batch_size: 4
budgets:
  quick: {frames: 16}
