# @package _global_
# Channels with directions. The oracle knows each device's paths. The receivers get no side information.
receiver: [turbo_mp_mixture, turbo_mp_adaptive, turbo_mp_spatial]
baseline: oracle
blind: true
snr_db: 0
batch_size: 4
budgets:
  quick: {frames: 16}
