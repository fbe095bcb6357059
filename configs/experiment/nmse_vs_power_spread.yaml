# @package _global_
# NMSE against the spread of the devices' powers, at a mean SNR of 30 dB.
defaults:
  - base/uplink

snr_db: 30
sweep:
  channel:
    gain_db: [0, [-10, 10], [-20, 20], [-30, 30]]
