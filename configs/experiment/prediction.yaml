# @package _global_
# NMSE at each pilot symbol, and at the six symbols that follow.
defaults:
  - base/uplink
  - override /channel: uplink

measure: symbols
budgets:
  quick: {frames: 48}
sweep:
  channel:
    doppler_hz: [0, 100]
plot:
  x: symbol
