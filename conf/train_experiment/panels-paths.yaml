# @package _global_
# Path layers for a surface of two panels, each with its own paths.
defaults:
  - override /data: clustered

data: {irs_panels: [[6, 6], [4, 8]], bs_shape: 8, K_I: 24}
model: {kind: paths, layers: 11, learnable: true}
trainer: {precision: 32-true}
fit:
  batch_size: 8
  learning_rate: 0.006
  tail: 0.0
  withhold_noise: 0.8
  held_out: 48
