# @package _global_
# NMSE against the largest Doppler shift. At 3.5 GHz, 390 Hz is 120 km/h.
defaults:
  - base/uplink

sweep:
  channel:
    doppler_hz: [0, 50, 100, 200, 390]
