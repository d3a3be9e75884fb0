# @package _global_
# Spectrum layers with the data of `cnn`, and about its CPU time.
defaults:
  - cnn
  - _self_

model: {kind: spectra, layers: 10}
fit: {steps: 200, learning_rate: 0.007, validate_every: 100}
