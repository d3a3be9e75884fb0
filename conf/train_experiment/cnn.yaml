# @package _global_
# A convolutional denoiser on small arrays with rich scattering. `cnn-rival` trains spectrum layers
# on the same data.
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
  mix:   # K_I = L, as the published denoiser CDRN assumes, and K_I = L/2
    - {K_I: 64, settings: dft}
    - {K_I: 32}
  held_out: 48
  validate_every: 500
