# @package _global_
# The block-wise linear fit of one channel, and its leakage in the time domain.
measure: channel_model
budgets:
  quick: {frames: 2000}
