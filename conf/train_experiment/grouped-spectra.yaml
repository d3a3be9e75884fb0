# @package _global_
# Spectrum layers for a beyond-diagonal surface, whose elements are wired in groups of four.
defaults:
  - override /data: rich

data: {irs_shape: [8, 8], bs_shape: 8, K_I: 24, group_size: 4}
model: {kind: spectra, layers: 10, learnable: true}
trainer: {precision: 32-true}
fit:
  batch_size: 6
  learning_rate: 0.007
  tail: 0.0
  withhold_noise: 0.8
  held_out: 48
