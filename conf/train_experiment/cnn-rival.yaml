# @package _global_
# Spectrum layers, trained on the data of experiment=cnn and for about the same CPU time.
defaults:
  - cnn
  - _self_

model: {kind: spectra, layers: 10}
fit: {steps: 200, learning_rate: 0.007, validate_every: 100}
