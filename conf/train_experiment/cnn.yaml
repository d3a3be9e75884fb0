# @package _global_
# A convolutional denoiser on small rich links. `cnn-rival` trains our layers on the same ones.
defaults:
  - override /data: rich

data: {irs_shape: [8, 8], bs_shape: 8, ms_shape: 2, K_P: 2}
model: {kind: cnn, layers: 3}
trainer: {precision: 32-true}
fit:
  steps: 2000
  batch_size: 4
  learning_rate: 0.002   # the best of 0.0007, 0.002 and 0.006 in 400 steps with seed=1
  tail: 0.0
  mix:   # a setting for each element, which CDRN assumes, and half as many
    - {K_I: 64, settings: dft}
    - {K_I: 32}
  held_out: 48
  validate_every: 500
