# @package _global_
# NMSE after each layer, with the prediction of state evolution.
defaults:
  - base/nmse

measure: layers
layers: 20
# Every layer's estimate is held at once.
batch_size: 4
