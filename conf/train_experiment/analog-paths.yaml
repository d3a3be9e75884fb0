# @package _global_
# Path layers for analog arrays at both ends, which draw new random beams for each setting.
defaults:
  - override /data: clustered

data:
  irs_shape: [8, 8]
  bs_shape: 8
  K_I: 128
  K_P: 1
  rf_chains: 1
  x_as: per_setting
  combiner_as: per_setting
model: {kind: paths, layers: 11, learnable: true}
trainer: {precision: 32-true}
fit:
  batch_size: 8
  learning_rate: 0.006
  tail: 0.0
  withhold_noise: 0.8
  held_out: 48
